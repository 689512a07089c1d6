//! The streams of one session: their table, their life cycle, and the frames that arrive for them.
//!
//! Packets are delivered once each but in any order, so a loss holds up only the streams that had bytes in it.

mod classes;
mod flow_control;
mod handle;
mod inbound;
mod outbound;
mod reader_window;
mod rotation;
mod scheduler;

use std::collections::VecDeque;
use std::ops::Range;

use classes::ClassId;
use flow_control::FlowControl;
pub(super) use flow_control::{FIRST_BYTES, MIN_WINDOW};
pub use handle::StreamHandle;
use inbound::{Held, Inbound};
use outbound::Outbound;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
pub(super) use reader_window::Flight;
use rustc_hash::FxHashMap;
use scheduler::Scheduler;
pub(super) use scheduler::{Content, MAX_STREAM_READ_AHEAD};
use tracing::{debug, trace};

use super::class::Class;
use super::event::Event;
use super::usage::{Usage, ample_for};
use super::wire::{
    FrameError, FrameHeader, FrameKind, MAX_TARGET_LEN, Open, OpenOption, StreamId, StreamOffset, emit_class,
    frames, parse_class, reset_reason,
};
use crate::congestion::SharedRate;
use crate::range_set::RangeSet;
use crate::{Buffer, Ending, Failure, Instant, Packet};

/// Streams that may be open at once, counting both directions and all lanes of the peer.
const MAX_STREAMS: usize = 1 << 16;
/// Streams whose open frame is missing. A lost packet leaves a few dozen.
const MAX_UNOPENED: usize = 4096;
/// Control frames that wait to be sent: an accept, credit and an end for each stream, and some to spare.
const MAX_BACKLOG: usize = 4 * MAX_STREAMS;
/// Gaps among the IDs that the peer has used, each of which is a lost packet.
const MAX_GAPS: usize = 8192;
/// One in this many of our streams opens with a reserved option and a reserved frame. That is often enough to
/// find a peer that cannot take them, and costs about three bytes a stream.
const GREASE_INTERVAL: u64 = 8;
/// The most that a frame's offset holds. Only a peer that misbehaves gets there.
const MAX_CLASS_VERSION: u64 = (1 << 56) - 1;
/// Shares that add up to one may fall short of it by rounding.
const NEARLY_ALL: f64 = 0.9999;
/// However the peer weighs its classes, no lane is due less.
const MIN_FRACTION: f64 = 1e-4;

/// Why a payload is not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    NoRoom,
    Frame(FrameError),
}

impl From<FrameError> for Refusal {
    fn from(error: FrameError) -> Self {
        Self::Frame(error)
    }
}

struct Entry<B> {
    inbound: Inbound<B>,
    outbound: Outbound<B>,
    owner: Owner,
    /// How far the peer has been told that we have read.
    reported: StreamOffset,
    owes_credit: bool,
    is_accepted: bool,
    class: Class,
    /// That of the last class frame, whichever side sent it; or zero.
    class_version: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Owner {
    /// Its open frame has yet to arrive.
    Unopened,
    /// The host has been told, and has not yet claimed it.
    Announced,
    /// The host's name for it.
    Host(usize),
    /// The host is done with it. It stays until its data and its end are on their way, and, unless it was
    /// reset, until the far reader has taken everything.
    Finished,
    Reset,
}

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
    pub(super) fn new(is_dialler: bool, is_extensible: bool, grease_seed: u32) -> Self {
        Self {
            table: FxHashMap::default(),
            next_id: StreamId::first(is_dialler),
            is_extensible,
            grease: SmallRng::seed_from_u64(grease_seed.into()),
            seen: RangeSet::default(),
            unopened: 0,
            others: Usage::default(),
            flow_control: FlowControl::default(),
            scheduler: Scheduler::default(),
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

    /// The part of the peer's rate that the busy streams are due. A lane that has none is not held back.
    pub(super) fn rate_fraction(&self) -> f64 {
        let fraction: f64 = self.scheduler.rotation.classes.shares.iter().sum();
        if fraction > 0.0 && fraction < NEARLY_ALL { fraction.max(MIN_FRACTION) } else { 1.0 }
    }

    /// `tag` comes back in the stream's events.
    pub(super) fn open(
        &mut self,
        target: &str,
        class: &Class,
        hops: u8,
        tag: usize,
    ) -> Result<StreamId, Failure> {
        if self.is_full() || target.len() > MAX_TARGET_LEN {
            return Err(Failure::Overloaded);
        }
        let id = self.next_id;
        self.next_id = id.next();
        let mut entry = Entry::new(Owner::Host(tag), self.scheduler.rotation.classes.join(class, true));
        entry.class = class.clone();
        self.table.insert(id, entry);
        debug!(stream = id.0, to = ?target, "stream opened");
        self.queue_open(id, target, class, hops);
        Ok(id)
    }

    fn queue_open(&mut self, id: StreamId, target: &str, class: &Class, hops: u8) {
        let class = (*class != Class::default()).then(|| emit_class(class));
        let mut options = Vec::new();
        // Any other peer would take options for part of the target.
        if self.is_extensible {
            options.extend(class.as_deref().map(|value| OpenOption { kind: OpenOption::CLASS, value }));
            if hops > 0 {
                options.push(OpenOption { kind: OpenOption::HOPS, value: std::slice::from_ref(&hops) });
            }
        }
        // Codes and lengths vary, so that a peer cannot get by with knowing a few of them (RFC 8701).
        let is_greased = self.is_extensible && (id.index() + 1).is_multiple_of(GREASE_INTERVAL);
        let filler: Option<[u8; 7]> = is_greased.then(|| self.grease.random());
        if let Some(filler) = &filler {
            let value = &filler[..self.grease.random_range(0..=filler.len())];
            options.push(OpenOption::reserved(self.grease.random(), value));
        }
        let (header, body) = Open::emit(id, target, &options);
        self.scheduler.queue_control(header.kind, id, header.offset, &body);
        if let Some(filler) = &filler {
            let body = &filler[..self.grease.random_range(0..=filler.len())];
            self.scheduler.queue_control(
                FrameKind::reserved(self.grease.random()),
                id,
                StreamOffset::ZERO,
                body,
            );
        }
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

    /// Checks a payload before it is acknowledged, and returns the bytes that it would add to our memory.
    #[inline(always)]
    pub(super) fn validate(&self, payload: &[u8]) -> Result<usize, Refusal> {
        // These grow only if the peer opens streams wildly or never acknowledges our answers.
        let has_too_many_gaps = self.seen.ranges() > MAX_GAPS && self.adds_a_gap(payload);
        if has_too_many_gaps || self.scheduler.backlog() + self.others.backlog > MAX_BACKLOG {
            return Err(Refusal::NoRoom);
        }
        let mut bytes = 0;
        for frame in frames(payload) {
            let (header, body) = frame?;
            if header.kind == FrameKind::Data {
                bytes += body.len();
            } else {
                self.validate_control(header, &payload[body])?;
            }
        }
        Ok(bytes)
    }

    #[inline(never)]
    fn validate_control(&self, header: FrameHeader, body: &[u8]) -> Result<(), FrameError> {
        match header.kind {
            FrameKind::Open => Open::parse(&header, body, self.is_extensible).map(drop),
            FrameKind::Unknown(_) if self.is_extensible && header.kind.is_ignorable() => Ok(()),
            FrameKind::Class if !self.is_extensible => Err(FrameError::Unknown(header.kind.code())),
            FrameKind::Unknown(code) => Err(FrameError::Unknown(code)),
            _ => Ok(()),
        }
    }

    #[cold]
    fn adds_a_gap(&self, payload: &[u8]) -> bool {
        let has = |index| self.seen.containing(index).is_some();
        frames(payload).flatten().any(|(FrameHeader { kind, stream: id, .. }, _)| {
            let is_theirs = kind.is_known() && !id.has_same_opener(self.next_id);
            is_theirs && id.index() > 0 && !has(id.index()) && !has(id.index() - 1)
        })
    }

    /// Whether all data in a valid payload is next in its stream, so that none of it would wait at a hole. With
    /// `must_be_awaited`, each stream's reader must also be waiting for just that.
    #[cold]
    pub(super) fn is_in_order(&self, payload: &[u8], must_be_awaited: bool) -> bool {
        let mut previous_end = None;
        frames(payload).flatten().filter(|(header, _)| header.kind == FrameKind::Data).all(
            |(header, body)| {
                let FrameHeader { stream, offset, .. } = header;
                let follows_on = previous_end == Some((stream, offset));
                previous_end = Some((stream, offset + body.len() as u64));
                match self.table.get(&stream) {
                    _ if follows_on => true,
                    Some(entry) if entry.owner.is_released() => true,
                    Some(entry) => {
                        entry.inbound.is_next(offset) && (!must_be_awaited || entry.inbound.waits_at_hole())
                    }
                    None => !self.is_new(stream) || (offset == StreamOffset::ZERO && !must_be_awaited),
                }
            },
        )
    }

    /// Whether a stream that is not in the table has yet to begin, and has not ended.
    fn is_new(&self, id: StreamId) -> bool {
        !id.has_same_opener(self.next_id) && self.seen.containing(id.index()).is_none()
    }

    /// Takes a payload that [`validate`](Self::validate) has passed.
    #[inline(always)]
    pub(super) fn on_payload(&mut self, mut payload: Packet<B>) {
        // Bulk is one frame, whose body can take over the packet's reference to its buffer.
        let (first, len) = (frames(&payload).next(), payload.len());
        if let Some(Ok((FrameHeader { kind: FrameKind::Data, stream, offset }, body))) = first
            && body.end == len
            && let Some(entry) = self.table.get_mut(&stream)
            && matches!(entry.owner, Owner::Host(_))
        {
            let held_before = entry.inbound.held();
            payload.advance(body.start);
            entry.inbound.on_data(offset, payload, len);
            entry.is_accepted = true;
            self.held.replace(held_before, entry.inbound.held());
            entry.owner.notify(&mut self.events);
        } else {
            self.on_frames(payload);
        }
    }

    #[inline(never)]
    fn on_frames(&mut self, payload: Packet<B>) {
        for (header, body) in frames(&payload).flatten() {
            if header.kind.is_known() {
                self.on_frame(header, &payload, body);
            } else {
                trace!(kind = header.kind.code(), len = body.len(), "unknown frame ignored");
            }
        }
    }

    fn on_frame(&mut self, header: FrameHeader, payload: &Packet<B>, body: Range<usize>) {
        let FrameHeader { kind, stream: id, offset } = header;
        if !self.table.contains_key(&id) {
            self.admit(id, kind);
        }
        let Some(entry) = self.table.get_mut(&id) else { return };
        let held_before = entry.inbound.held();
        let is_released = entry.owner.is_released();
        match kind {
            FrameKind::Credit => {
                let was_blocked = entry.outbound.is_blocked.take();
                if was_blocked {
                    debug!(stream = id.0, consumed = offset.0, "blocked stream got credit");
                }
                let classes = &mut self.scheduler.rotation.classes;
                self.flow_control.on_credit(&mut entry.outbound, offset, was_blocked, classes);
            }
            FrameKind::Reset => {
                let failure = reset_reason(&payload[body]);
                debug!(stream = id.0, offset = offset.0, reason = ?failure, "stream reset by the peer");
                entry.inbound.on_end(offset, Ending::Cut(failure));
                let written = entry.outbound.written;
                self.flow_control.on_consumed(&mut entry.outbound, written);
                self.scheduler.queued -= std::mem::take(&mut entry.outbound.queue).len();
                entry.outbound.is_reset = true;
            }
            _ if is_released => {}
            // It may wait for ever, with no host to spill it.
            FrameKind::Data if entry.owner == Owner::Unopened => {
                entry.inbound.on_data(offset, Packet::on_heap(&payload[body.clone()]), body.len());
            }
            FrameKind::Data => entry.inbound.on_data(offset, payload.slice(body), payload.len()),
            FrameKind::Finish => {
                debug!(stream = id.0, offset = offset.0, "stream finished by the peer");
                entry.inbound.on_end(offset, Ending::Finished);
            }
            FrameKind::Open if entry.owner == Owner::Unopened => {
                let Ok(open) = Open::parse(&header, &payload[body], self.is_extensible) else { return };
                let target = open.target();
                debug!(stream = id.0, to = ?target, "stream opened by the peer");
                let (class, hops) = read_options(id, &open);
                // A later class may have overtaken the open frame.
                if entry.class_version == 0 {
                    entry.set_class(class, false, &mut self.scheduler);
                }
                entry.owner = Owner::Announced;
                self.unopened -= 1;
                self.events.push_back(Event::Opened { stream: id, target, class: entry.class.clone(), hops });
            }
            FrameKind::Class => {
                if let Some(class) = parse_class(&payload[body]).filter(|_| offset.0 > entry.class_version) {
                    debug!(stream = id.0, ?class, "class changed by the peer");
                    entry.class_version = offset.0;
                    entry.set_class(class, false, &mut self.scheduler);
                    if entry.owner != Owner::Unopened {
                        self.reclassified.push_back(id);
                    }
                }
            }
            FrameKind::Accept => debug!(stream = id.0, "stream accepted by the peer"),
            FrameKind::Open | FrameKind::Unknown(_) => {}
        }
        // Only a target that has taken the stream can cause these, and they may overtake the accept frame.
        entry.is_accepted |= matches!(kind, FrameKind::Accept | FrameKind::Data | FrameKind::Finish);
        self.held.replace(held_before, entry.inbound.held());
        if is_released {
            self.retire(id);
        } else {
            entry.owner.notify(&mut self.events);
        }
    }

    /// Adds a stream that is not in the table, if that is because it is new.
    fn admit(&mut self, id: StreamId, first: FrameKind) {
        if !self.is_new(id) {
            return;
        }
        self.seen.insert(id.index()..id.index() + 1);
        let has_too_many_unopened = self.unopened + self.others.unopened >= MAX_UNOPENED;
        if self.is_full() || (first != FrameKind::Open && has_too_many_unopened) {
            debug!(
                stream = id.0,
                streams = self.table.len(),
                unopened = self.unopened,
                "stream refused: no room"
            );
            self.scheduler.queue_end(id, StreamOffset::ZERO, Ending::Cut(Failure::Overloaded));
            return;
        }
        let class = self.scheduler.rotation.classes.join(&Class::default(), false);
        self.table.insert(id, Entry::new(Owner::Unopened, class));
        self.unopened += 1;
    }

    pub(super) fn lacks_credit(&self) -> bool {
        self.flow_control.has_run_out.get() && self.flow_control.outstanding > 0
    }

    /// Whether there is something to put into a packet now.
    pub(super) fn is_ready(&self) -> bool {
        self.ready_at(Instant::ZERO) == Some(Instant::ZERO)
    }

    /// When there will next be something to put into a packet, if busy streams may send from `busy_at`.
    pub(super) fn ready_at(&self, busy_at: Instant) -> Option<Instant> {
        self.scheduler.ready_at(busy_at)
    }
}

/// The class and the hops in an open frame.
fn read_options(id: StreamId, open: &Open<'_>) -> (Class, u8) {
    let (mut class, mut hops) = (Class::default(), 0);
    for OpenOption { kind, value } in open.options() {
        match kind {
            OpenOption::CLASS => class = parse_class(value).unwrap_or_default(),
            OpenOption::HOPS => hops = value.first().copied().unwrap_or(0),
            _ => trace!(stream = id.0, kind, len = value.len(), "unknown option skipped"),
        }
    }
    (class, hops)
}

impl<B> Entry<B> {
    fn new(owner: Owner, class: ClassId) -> Box<Self> {
        Box::new(Self {
            inbound: Inbound::default(),
            outbound: Outbound::new(class),
            owner,
            reported: StreamOffset::ZERO,
            owes_credit: false,
            is_accepted: false,
            class: Class::default(),
            class_version: 0,
        })
    }

    /// `is_ours` says which gateway has chosen it.
    fn set_class(&mut self, class: Class, is_ours: bool, scheduler: &mut Scheduler<B>) {
        if class != self.class {
            let id = scheduler.rotation.classes.join(&class, is_ours);
            scheduler.rotation.reclassify(&mut self.outbound.turn, id);
            self.class = class;
        }
    }
}

impl Owner {
    fn is_released(self) -> bool {
        matches!(self, Self::Finished | Self::Reset)
    }

    #[inline]
    fn notify(self, events: &mut VecDeque<Event>) {
        if let Self::Host(tag) = self
            && !matches!(events.back(), Some(Event::Ready(last)) if *last == tag)
        {
            events.push_back(Event::Ready(tag));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;

    fn take(streams: &mut Streams<Rc<[u8]>>, kind: FrameKind, id: usize) -> Result<(), Refusal> {
        let frame = FrameHeader { kind, stream: StreamId(id as u64), offset: StreamOffset::ZERO }.emit(1);
        let payload = Packet::on_heap(&[&frame[..], b"x"].concat());
        streams.validate(&payload).map(|_| streams.on_payload(payload))
    }

    #[test]
    fn streams_that_are_never_opened_are_limited_and_do_not_keep_out_those_that_are() {
        let mut streams = Streams::new(false, true, 0);
        (0..2 * MAX_UNOPENED).for_each(|index| take(&mut streams, FrameKind::Data, 2 * index).unwrap());
        assert_eq!(streams.len(), MAX_UNOPENED);
        take(&mut streams, FrameKind::Open, 4 * MAX_UNOPENED).unwrap();
        assert!(matches!(streams.next_event(), Some(Event::Opened { .. })));
    }

    #[test]
    fn gaps_among_stream_ids_are_limited_and_can_still_be_closed() {
        let mut streams = Streams::new(false, true, 0);
        (0..=MAX_GAPS).for_each(|index| take(&mut streams, FrameKind::Open, 4 * index).unwrap());
        assert_eq!(take(&mut streams, FrameKind::Open, 8 * MAX_GAPS), Err(Refusal::NoRoom));
        assert_eq!(take(&mut streams, FrameKind::reserved(0), 8 * MAX_GAPS), Ok(()), "it names no stream");
        assert_eq!(take(&mut streams, FrameKind::Open, 2), Ok(()));
        assert_eq!(take(&mut streams, FrameKind::Open, 8 * MAX_GAPS), Ok(()));
    }
}
