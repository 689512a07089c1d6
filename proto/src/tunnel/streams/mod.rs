//! The streams of one session: their table, and their life cycle.

mod claim;
mod classes;
mod entry;
mod flow_control;
mod handle;
mod inbound;
mod open;
mod outbound;
mod reader_window;
mod receive;
mod rotation;
mod scheduler;

use std::collections::VecDeque;

use claim::BudgetClaim;
use entry::{Entry, Owner};
use flow_control::FlowControl;
pub(super) use flow_control::{FIRST_BYTES, MIN_WINDOW};
pub use handle::StreamHandle;
use inbound::{Held, Inbound};
use outbound::Outbound;
use rand::SeedableRng;
use rand::rngs::SmallRng;
pub(super) use reader_window::Flight;
pub(super) use receive::Refusal;
use rustc_hash::FxHashMap;
use scheduler::Scheduler;
pub(super) use scheduler::{Content, MAX_STREAM_READ_AHEAD};
use tracing::debug;

use super::class::Class;
use super::event::Event;
use super::usage::{PeerUsage, Usage, ample_for};
use super::wire::{FrameKind, StreamId, StreamOffset, emit_class};
use crate::congestion::SharedRate;
use crate::range_set::RangeSet;
use crate::{Buffer, Ending, Failure, Instant};

/// Streams that may be open at once, counting both directions and all lanes of the peer.
const MAX_STREAMS: usize = 1 << 16;
/// The most that a frame's offset holds. Only a peer that misbehaves gets there.
const MAX_CLASS_VERSION: u64 = (1 << 56) - 1;
/// Shares that add up to one may fall short of it by rounding.
const NEARLY_ALL: f64 = 0.9999;
/// However the peer weighs its classes, no lane is due less.
const MIN_FRACTION: f64 = 1e-4;

pub(super) struct Streams<B> {
    table: FxHashMap<StreamId, Box<Entry<B>>>,
    next_id: StreamId,
    /// Whether the session has extensible frames.
    is_extensible: bool,
    /// Picks reserved values. They need no secrecy, and draw nothing from the session's own generator.
    grease: SmallRng,
    /// The indices of every stream that the peer has ever opened, to tell late frames from early ones.
    seen: RangeSet,
    unopened: usize,
    /// What the peer's other lanes hold.
    pub(super) others: Usage,
    flow_control: FlowControl,
    scheduler: Scheduler<B>,
    held: Held,
    /// The most stream bytes in one packet.
    per_packet: usize,
    events: VecDeque<Event>,
    /// Streams whose class the peer has changed. They are reported last, when the host has claimed them.
    reclassified: VecDeque<StreamId>,
}

impl<B: Buffer> Streams<B> {
    pub(super) fn new(is_dialler: bool, is_extensible: bool, grease_seed: u32, peer: &PeerUsage) -> Self {
        let mut scheduler = Scheduler::default();
        scheduler.rotation.classes.claim = BudgetClaim::new(peer.receivers.clone());
        Self {
            table: FxHashMap::default(),
            next_id: StreamId::first(is_dialler),
            is_extensible,
            grease: SmallRng::seed_from_u64(grease_seed.into()),
            seen: RangeSet::default(),
            unopened: 0,
            others: Usage::default(),
            flow_control: FlowControl::default(),
            scheduler,
            held: Held::default(),
            per_packet: 0,
            events: VecDeque::new(),
            reclassified: VecDeque::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.table.len()
    }

    pub(super) fn held(&self) -> Held {
        self.held
    }

    pub(super) fn queued(&self) -> usize {
        self.scheduler.queued
    }

    pub(super) fn usage(&self) -> Usage {
        debug_assert!(self.unopened <= self.table.len());
        debug_assert!(
            !self.table.is_empty() || (self.held.total() == 0 && self.queued() == 0),
            "accounts have leaked"
        );
        Usage {
            streams: self.table.len(),
            unopened: self.unopened,
            backlog: self.scheduler.backlog(),
            busy_share: (self.busy_share() * 1e6).ceil() as usize,
            ..Usage::default()
        }
    }

    pub(super) fn trim(&mut self) {
        self.table.shrink_to(ample_for(self.table.len()));
        self.scheduler.trim();
    }

    fn is_full(&self) -> bool {
        self.table.len() + self.others.streams >= MAX_STREAMS
    }

    pub(super) fn next_event(&mut self) -> Option<Event> {
        if let Some(event) = self.events.pop_front() {
            return Some(event);
        }
        while let Some(id) = self.reclassified.pop_front() {
            if let Some(entry) = self.table.get(&id)
                && let Owner::Host(tag) = entry.owner
            {
                return Some(Event::ClassChanged { tag, class: entry.class.clone() });
            }
        }
        None
    }

    /// Follows the peer's budget, the path, and how many more buffers the host has for what is not yet sent.
    pub(super) fn set_limits(
        &mut self,
        budget: u64,
        flight: Flight,
        per_packet: usize,
        spare_buffers: usize,
    ) {
        self.per_packet = per_packet;
        self.flow_control.budget = budget;
        self.flow_control.follow_path(flight, per_packet);
        self.scheduler.set_spare_buffers(spare_buffers);
    }

    /// Shares by class with the other lanes that have `rate`.
    pub(super) fn set_rate(&mut self, rate: &SharedRate) {
        self.scheduler.rotation.classes.set_rate(Some(rate.clone()));
    }

    /// The part of the peer's receive budget on this worker that the streams are due.
    pub(super) fn budget_share(&self) -> f64 {
        self.scheduler.rotation.classes.claim.share()
    }

    fn busy_share(&self) -> f64 {
        self.scheduler.rotation.classes.shares.iter().sum()
    }

    /// The part of the peer's rate that the busy streams are due. A lane that has none is not held back.
    pub(super) fn rate_fraction(&self) -> f64 {
        let fraction = self.busy_share();
        if fraction > 0.0 && fraction < NEARLY_ALL { fraction.max(MIN_FRACTION) } else { 1.0 }
    }

    pub(super) fn has_high_priority(&self) -> bool {
        self.scheduler.rotation.classes.has_high_priority()
    }

    pub(super) fn set_class(&mut self, id: StreamId, class: &Class) {
        let Some(entry) = self.table.get_mut(&id).filter(|entry| entry.class != *class) else { return };
        debug!(stream = id.0, ?class, "class changed");
        entry.set_class(class.clone(), true, &mut self.scheduler);
        // The opener's versions are odd, so it wins if both sides change the class at once.
        let version = (entry.class_version / 2 + 1) * 2 + u64::from(id.has_same_opener(self.next_id));
        entry.class_version = version.min(MAX_CLASS_VERSION);
        if self.is_extensible {
            let offset = StreamOffset(entry.class_version);
            self.scheduler.queue_control(FrameKind::Class, id, offset, &emit_class(class));
        }
    }

    pub(super) fn handle(&mut self, id: StreamId) -> Option<StreamHandle<'_, B>> {
        let Self { table, flow_control, scheduler, held, per_packet, .. } = self;
        let entry = table.get_mut(&id)?;
        let Outbound { reader, sent, consumed, .. } = &mut entry.outbound;
        reader.update(&flow_control.flight, *sent, (*consumed).min(*sent));
        Some(StreamHandle { id, entry, flow_control, scheduler, held, per_packet: *per_packet })
    }

    /// The host is done with a stream: cleanly, or for `failure`.
    pub(super) fn release(&mut self, id: StreamId, failure: Option<Failure>) {
        let Some(entry) = self.table.get_mut(&id) else { return };
        self.held.replace(entry.inbound.held(), Held::default());
        if let Some(failure) = failure {
            entry.owner = Owner::Reset;
            if !entry.outbound.is_reset {
                debug!(stream = id.0, offset = entry.outbound.written.0, reason = ?failure, "stream reset");
                self.scheduler.end(id, &mut entry.outbound, Ending::Cut(failure));
            }
        } else {
            entry.owner = Owner::Finished;
            self.scheduler.queue_credit(id, entry);
        }
        entry.inbound = Inbound::default();
        self.retire(id);
    }

    /// Forgets a released stream if nothing more is to be done for it.
    fn retire(&mut self, id: StreamId) {
        let Some(Entry { owner, outbound, .. }) = self.table.get_mut(&id).map(Box::as_mut) else { return };
        let is_done = match owner {
            Owner::Finished => outbound.outstanding() == 0,
            Owner::Reset => true,
            _ => false,
        };
        if is_done && outbound.queue.is_empty() {
            self.flow_control.on_consumed(outbound, outbound.written);
            self.scheduler.rotation.leave(&mut outbound.turn);
            debug!(stream = id.0, sent = outbound.sent.0, "stream closed");
            self.table.remove(&id);
        }
    }

    pub(super) fn lacks_credit(&self) -> bool {
        self.flow_control.has_run_out.get() && self.flow_control.outstanding > 0
    }

    /// Whether there is something to put into a packet now.
    pub(super) fn is_ready(&self) -> bool {
        self.ready_at(Some(Instant::ZERO)) == Some(Instant::ZERO)
    }

    /// When there will next be something to put into a packet, if busy streams may send from `busy_at`.
    pub(super) fn ready_at(&self, busy_at: Option<Instant>) -> Option<Instant> {
        self.scheduler.ready_at(busy_at)
    }
}
