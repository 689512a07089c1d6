//! The streams of one session: their table, their life cycle, and the frames that arrive for them.
//!
//! Packets are delivered once each but in any order, so a loss holds up only the streams that had bytes in it.

mod credit;
mod handle;
mod inbound;
mod outbound;
mod scheduler;

use std::collections::VecDeque;
use std::ops::Range;

use credit::Credit;
pub use handle::StreamHandle;
use inbound::Inbound;
use outbound::Outbound;
use rustc_hash::FxHashMap;
pub(super) use scheduler::Content;
use scheduler::Scheduler;

use super::Event;
use super::holdings::{Holdings, ample_for};
use super::wire::{Frame, Kind, frames};
use crate::range_set::RangeSet;
use crate::{Buffer, Discard, Ending, Failure, Instant, Packet};

/// Streams that may be open at once, counting both directions and all lanes of the peer.
const MAX_STREAMS: usize = 1 << 16;
/// Streams whose open frame is missing. A lost packet leaves a few dozen.
const MAX_UNOPENED: usize = 4096;
/// Control frames that wait to be sent: an accept, credit and an end for each stream, and some to spare.
const MAX_BACKLOG: usize = 4 * MAX_STREAMS;
/// Gaps among the IDs that the peer has used, each of which is a lost packet.
const MAX_GAPS: usize = 8192;
const MAX_TARGET_LEN: usize = 300;

/// A reset's reasons, in the order of their codes. Any other code is a plain reset.
const REASONS: [Failure; 4] = [Failure::Reset, Failure::Refused, Failure::NotAllowed, Failure::Overloaded];

/// Names a stream within its session. Those that the dialling side opens are even.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct StreamId(pub(super) u64);

struct Entry<B> {
    inbound: Inbound<B>,
    outbound: Outbound<B>,
    owner: Owner,
    /// How far the peer has been told that we have read.
    reported: u64,
    owes_credit: bool,
    is_accepted: bool,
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
    next_id: u64,
    /// The halved IDs of every stream that the peer has ever opened, to tell late frames from early ones.
    seen: RangeSet,
    unopened: usize,
    /// What the peer's other lanes hold.
    pub(super) others: Holdings,
    credit: Credit,
    scheduler: Scheduler<B>,
    /// Bytes that wait for readers.
    held: usize,
    /// The most stream bytes in one packet.
    per_packet: usize,
    events: VecDeque<Event>,
}

impl<B: Buffer> Streams<B> {
    pub(super) fn new(dialled: bool) -> Self {
        Self {
            table: FxHashMap::default(),
            next_id: u64::from(!dialled),
            seen: RangeSet::default(),
            unopened: 0,
            others: Holdings::default(),
            credit: Credit::default(),
            scheduler: Scheduler::default(),
            held: 0,
            per_packet: 0,
            events: VecDeque::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.table.len()
    }

    pub(super) fn held(&self) -> usize {
        self.held
    }

    pub(super) fn queued(&self) -> usize {
        self.scheduler.queued
    }

    pub(super) fn holdings(&self) -> Holdings {
        let (streams, unopened, backlog) = (self.table.len(), self.unopened, self.scheduler.backlog());
        Holdings { streams, unopened, backlog, ..Holdings::default() }
    }

    pub(super) fn trim(&mut self) {
        self.table.shrink_to(ample_for(self.table.len()));
        self.scheduler.trim();
    }

    fn is_full(&self) -> bool {
        self.table.len() + self.others.streams >= MAX_STREAMS
    }

    pub(super) fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Follows the peer's budget and the path.
    pub(super) fn set_limits(&mut self, budget: u64, congestion_window: u64, loss: f64, per_packet: usize) {
        (self.credit.budget, self.per_packet) = (budget, per_packet);
        self.credit.follow_path(congestion_window, loss);
    }

    /// `tag` comes back in the stream's events.
    pub(super) fn open(&mut self, target: &str, tag: usize) -> Result<StreamId, Failure> {
        if self.is_full() || target.len() > MAX_TARGET_LEN {
            return Err(Failure::Overloaded);
        }
        let id = StreamId(self.next_id);
        self.next_id += 2;
        self.table.insert(id, Entry::new(Owner::Host(tag)));
        self.scheduler.announce(Kind::Open, id, 0, target.as_bytes());
        Ok(id)
    }

    pub(super) fn handle(&mut self, id: StreamId) -> Option<StreamHandle<'_, B>> {
        let Self { table, credit, scheduler, held, per_packet, .. } = self;
        Some(StreamHandle {
            id,
            entry: table.get_mut(&id)?,
            credit,
            scheduler,
            held,
            per_packet: *per_packet,
        })
    }

    /// The host is done with a stream: cleanly, or for `failure`.
    pub(super) fn release(&mut self, id: StreamId, failure: Option<Failure>) {
        let Some(entry) = self.table.get_mut(&id) else { return };
        self.held -= entry.inbound.held();
        if let Some(failure) = failure {
            entry.owner = Owner::Reset;
            if !entry.outbound.is_refused {
                self.scheduler.end(id, &mut entry.outbound, Ending::Cut(failure));
            }
        } else {
            entry.owner = Owner::Finished;
            self.scheduler.report(id, entry);
        }
        entry.inbound = Inbound::default();
        self.retire(id);
    }

    /// Forgets a released stream if nothing more is to be done for it.
    fn retire(&mut self, id: StreamId) {
        let Some(Entry { owner, outbound, .. }) = self.table.get(&id).map(Box::as_ref) else { return };
        let is_done = match owner {
            Owner::Finished => outbound.outstanding() == 0,
            Owner::Reset => true,
            _ => false,
        };
        if is_done && outbound.queue.is_empty() {
            self.credit.outstanding -= outbound.outstanding();
            self.table.remove(&id);
        }
    }

    /// Checks a payload before it is acknowledged, and returns the bytes that it would add to our memory.
    #[inline(always)]
    pub(super) fn vet(&self, payload: &[u8]) -> Result<usize, Discard> {
        // These grow only if the peer opens streams wildly or never acknowledges our answers.
        let has_too_many_gaps = self.seen.ranges() > MAX_GAPS && self.adds_a_gap(payload);
        if has_too_many_gaps || self.scheduler.backlog() + self.others.backlog > MAX_BACKLOG {
            return Err(Discard::NoRoom);
        }
        frames(payload).try_fold(0, |bytes, frame| {
            frame.map(|(frame, body)| bytes + if frame.kind == Kind::Data { body.len() } else { 0 })
        })
    }

    #[cold]
    fn adds_a_gap(&self, payload: &[u8]) -> bool {
        let has = |index| self.seen.containing(index).is_some();
        frames(payload).flatten().any(|(Frame { stream: StreamId(id), .. }, _)| {
            id % 2 != self.next_id % 2 && id > 1 && !has(id / 2) && !has(id / 2 - 1)
        })
    }

    /// Takes a payload that [`vet`](Self::vet) has passed.
    #[inline(always)]
    pub(super) fn on_payload(&mut self, mut payload: Packet<B>) {
        // Bulk is one frame, whose body can take over the packet's reference to its buffer.
        let (first, len) = (frames(&payload).next(), payload.len());
        if let Some(Ok((Frame { kind: Kind::Data, stream, offset }, body))) = first
            && body.end == len
            && let Some(entry) = self.table.get_mut(&stream)
            && matches!(entry.owner, Owner::Host(_))
        {
            let held = entry.inbound.held();
            payload.advance(body.start);
            entry.inbound.on_data(offset, payload, len);
            (entry.is_accepted, self.held) = (true, self.held - held + entry.inbound.held());
            entry.owner.notify(&mut self.events);
        } else {
            self.on_frames(payload);
        }
    }

    #[inline(never)]
    fn on_frames(&mut self, payload: Packet<B>) {
        frames(&payload).flatten().for_each(|(frame, body)| self.on_frame(frame, &payload, body));
    }

    fn on_frame(
        &mut self,
        Frame { kind, stream: id, offset }: Frame,
        payload: &Packet<B>,
        body: Range<usize>,
    ) {
        let entry = loop {
            if let Some(entry) = self.table.get_mut(&id) {
                break entry;
            } else if !self.admit(id, kind) {
                return;
            }
        };
        let (held, is_released) =
            (entry.inbound.held(), matches!(entry.owner, Owner::Finished | Owner::Reset));
        match kind {
            Kind::Credit => {
                self.credit.outstanding -= entry.outbound.on_consumed(offset);
                self.credit.has_run_out.set(false);
            }
            Kind::Reset => {
                let failure = payload[body]
                    .first()
                    .and_then(|&code| REASONS.get(usize::from(code)))
                    .unwrap_or(&Failure::Reset);
                entry.inbound.on_end(offset, Ending::Cut(*failure));
                self.credit.outstanding -= entry.outbound.on_consumed(u64::MAX);
                self.scheduler.queued -= std::mem::take(&mut entry.outbound.queue).len();
                entry.outbound.is_refused = true;
            }
            _ if is_released => {}
            // It may wait for ever, with no host to spill it.
            Kind::Data if entry.owner == Owner::Unopened => {
                entry.inbound.on_data(offset, Packet::on_heap(&payload[body.clone()]), body.len())
            }
            Kind::Data => entry.inbound.on_data(offset, payload.slice(body), payload.len()),
            Kind::Finish => entry.inbound.on_end(offset, Ending::Finished),
            Kind::Open if entry.owner == Owner::Unopened => {
                entry.owner = Owner::Announced;
                self.unopened -= 1;
                let target =
                    String::from_utf8_lossy(&payload[body.start..body.end.min(body.start + MAX_TARGET_LEN)])
                        .into();
                self.events.push_back(Event::Opened { stream: id, target });
            }
            Kind::Open | Kind::Accept => {}
        }
        // Only a target that has taken the stream can cause these, and they may overtake the accept frame.
        entry.is_accepted |= matches!(kind, Kind::Accept | Kind::Data | Kind::Finish);
        self.held = self.held - held + entry.inbound.held();
        if is_released {
            self.retire(id);
        } else {
            entry.owner.notify(&mut self.events);
        }
    }

    /// Adds a stream that is not in the table, if that is because it is new. Returns whether it has.
    fn admit(&mut self, id: StreamId, first: Kind) -> bool {
        let index = id.0 / 2;
        if id.0 % 2 == self.next_id % 2 || self.seen.containing(index).is_some() {
            return false;
        }
        self.seen.insert(index..index + 1);
        if self.is_full() || (first != Kind::Open && self.unopened + self.others.unopened >= MAX_UNOPENED) {
            self.scheduler.announce_end(id, 0, Ending::Cut(Failure::Overloaded));
            return false;
        }
        self.table.insert(id, Entry::new(Owner::Unopened));
        self.unopened += 1;
        true
    }

    pub(super) fn lacks_credit(&self) -> bool {
        self.credit.has_run_out.get() && self.credit.outstanding > 0
    }

    /// When there will next be something to put into a packet.
    pub(super) fn ready_at(&self) -> Option<Instant> {
        self.scheduler.ready_at()
    }
}

impl<B> Entry<B> {
    fn new(owner: Owner) -> Box<Self> {
        Box::new(Self {
            inbound: Inbound::default(),
            outbound: Outbound::default(),
            owner,
            reported: 0,
            owes_credit: false,
            is_accepted: false,
        })
    }
}

impl Owner {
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

    fn take(streams: &mut Streams<Rc<[u8]>>, kind: Kind, id: usize) -> Result<(), Discard> {
        let frame = Frame { kind, stream: StreamId(id as u64), offset: 0 }.emit(1);
        let payload = Packet::on_heap(&[&frame[..], b"x"].concat());
        streams.vet(&payload).map(|_| streams.on_payload(payload))
    }

    #[test]
    fn streams_that_are_never_opened_are_limited_and_do_not_keep_out_those_that_are() {
        let mut streams = Streams::new(false);
        (0..2 * MAX_UNOPENED).for_each(|index| take(&mut streams, Kind::Data, 2 * index).unwrap());
        assert_eq!(streams.len(), MAX_UNOPENED);
        take(&mut streams, Kind::Open, 4 * MAX_UNOPENED).unwrap();
        assert!(matches!(streams.next_event(), Some(Event::Opened { .. })));
    }

    #[test]
    fn gaps_among_stream_ids_are_limited_and_can_still_be_closed() {
        let mut streams = Streams::new(false);
        (0..=MAX_GAPS).for_each(|index| take(&mut streams, Kind::Open, 4 * index).unwrap());
        assert_eq!(take(&mut streams, Kind::Open, 8 * MAX_GAPS), Err(Discard::NoRoom));
        assert_eq!(take(&mut streams, Kind::Open, 2), Ok(()));
        assert_eq!(take(&mut streams, Kind::Open, 8 * MAX_GAPS), Ok(()));
    }
}
