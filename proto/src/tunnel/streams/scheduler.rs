//! Decides what goes into the next packet: control frames first, and then the data of the stream whose turn it is.

use std::collections::VecDeque;
use std::time::Duration;

use super::Streams;
use super::entry::Entry;
use super::outbound::Outbound;
use super::rotation::Rotation;
use crate::tunnel::usage::trim;
use crate::tunnel::wire::{
    FRAME_HEADER_LEN, FrameHeader, FrameKind, StreamId, StreamOffset, TAG_LEN, frames, reset_code,
};
use crate::wire::HEADER_LEN;
use crate::{Buffer, Ending, Instant, Packet, PacketSink, earliest};

/// Packets to take from writers before they can be sent: for all streams together, and for each.
const READ_AHEAD: usize = 48 * 1024;
const MIN_STREAM_READ_AHEAD: usize = 6;
pub(in crate::tunnel) const MAX_STREAM_READ_AHEAD: usize = 192;
/// Credit waits for a packet that goes anyway: long while little has built up, briefly once a good part of the
/// smallest usual window has, and not at all beyond that.
const SLOW_CREDIT_DELAY: Duration = Duration::from_millis(50);
const CREDIT_DELAY: Duration = Duration::from_millis(4);
const USEFUL_CREDIT: u64 = 16 * 1024;
const PROMPT_CREDIT: u64 = 512 * 1024;
/// The processor follows on from these bytes of a packet by itself, as fast as the cipher goes.
const PREFETCH: usize = 256;

/// What a packet holds, in rising order of how much its loss would be felt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::tunnel) enum Content {
    /// Only credit, which the next credit replaces.
    Credit,
    Bulk,
    /// Something that an application is likely waiting for.
    Sparse,
}

pub(super) struct Scheduler<B> {
    /// Control frames, and frames taken out of packets that no longer fit the path.
    urgent: VecDeque<(FrameHeader, Option<Packet<B>>)>,
    /// Packets in the queues of all streams.
    pub(super) queued: usize,
    /// The host's buffers that they may take.
    queue_buffers: usize,
    /// Counts the lane's turns to send. The host can refill a queue between two of them.
    batch: u64,
    pub(super) rotation: Rotation,
    /// Streams whose readers have made progress that the peer has not heard of, and when it must hear.
    owing: Vec<StreamId>,
    credit_at: Option<Instant>,
    owes_much: bool,
}

impl<B> Default for Scheduler<B> {
    fn default() -> Self {
        Self {
            urgent: VecDeque::new(),
            queued: 0,
            queue_buffers: usize::MAX,
            batch: 0,
            rotation: Rotation::default(),
            owing: Vec::new(),
            credit_at: None,
            owes_much: false,
        }
    }
}

impl<B: Buffer> Scheduler<B> {
    pub(super) fn backlog(&self) -> usize {
        self.urgent.len()
    }

    pub(super) fn trim(&mut self) {
        trim(&mut self.urgent);
        self.rotation.trim();
    }

    /// Some of the host's `spare` buffers stay free for streams that have little to send.
    pub(super) fn set_spare_buffers(&mut self, spare: usize) {
        self.queue_buffers = spare - spare / 4;
    }

    /// Busy streams may send from `busy_at`, if at all.
    pub(super) fn ready_at(&self, busy_at: Option<Instant>) -> Option<Instant> {
        if !self.urgent.is_empty() || self.rotation.has_new() {
            return Some(Instant::ZERO);
        }
        earliest([self.credit_at, busy_at.filter(|_| self.rotation.len() > 0)])
    }

    /// How many more packets a stream should take from its writer: many at once, or none. One that is due more than
    /// the others needs more at hand, or it would run dry within a batch and lose its turn.
    pub(super) fn wanted(&self, outbound: &Outbound<B>) -> usize {
        let ahead = self.read_ahead(outbound);
        let queued = outbound.queue.len();
        if queued > ahead / 3 { 0 } else { ahead - queued }
    }

    /// The queues leave buffers free if they can. Otherwise the order of the host's reads would decide who sends.
    fn read_ahead(&self, outbound: &Outbound<B>) -> usize {
        let classes = &self.rotation.classes;
        let parts = (self.rotation.len() + classes.extra_parts).max(1);
        let share = self.queue_buffers.min(READ_AHEAD) * classes.advantage(outbound.turn.class) / parts;
        if share >= MIN_STREAM_READ_AHEAD {
            return share.min(MAX_STREAM_READ_AHEAD);
        }
        (self.queue_buffers / parts).clamp(1, MIN_STREAM_READ_AHEAD).max(share)
    }

    /// Whether a stream that has just sent all that it had would have had more, but for a lack of buffers. A writer
    /// that has no more nearly always ends with a packet that is not full.
    fn has_run_dry(&self, outbound: &Outbound<B>, was_full: bool) -> bool {
        was_full && self.queue_buffers < READ_AHEAD && self.read_ahead(outbound) < MAX_STREAM_READ_AHEAD
    }

    /// Queues a frame that goes before any stream's data.
    pub(super) fn queue_control(
        &mut self,
        kind: FrameKind,
        stream: StreamId,
        offset: StreamOffset,
        body: &[u8],
    ) {
        let body = (!body.is_empty()).then(|| Packet::on_heap(body));
        self.urgent.push_back((FrameHeader { kind, stream, offset }, body));
    }

    pub(super) fn queue_end(&mut self, id: StreamId, offset: StreamOffset, ending: Ending) {
        match ending {
            Ending::Finished => self.queue_control(FrameKind::Finish, id, offset, &[]),
            Ending::Cut(failure) => self.queue_control(FrameKind::Reset, id, offset, &[reset_code(failure)]),
        }
    }

    /// Ends a stream after what it has queued.
    pub(super) fn end(&mut self, id: StreamId, outbound: &mut Outbound<B>, ending: Ending) {
        if outbound.queue.is_empty() {
            self.queue_end(id, outbound.sent, ending);
        } else {
            outbound.end = Some(ending);
        }
    }

    pub(super) fn on_read(&mut self, id: StreamId, entry: &mut Entry<B>) {
        let unreported = entry.inbound.consumed() - entry.reported;
        if unreported >= PROMPT_CREDIT {
            self.queue_credit(id, entry);
        } else if unreported > 0 {
            self.owes_much |= unreported >= USEFUL_CREDIT;
            if !entry.owes_credit {
                entry.owes_credit = true;
                self.owing.push(id);
            }
        }
    }

    pub(super) fn queue_credit(&mut self, id: StreamId, entry: &mut Entry<B>) {
        if entry.inbound.consumed() > entry.reported {
            entry.reported = entry.inbound.consumed();
            self.queue_control(FrameKind::Credit, id, entry.reported, &[]);
        }
    }
}

/// A payload in the making.
struct PacketBuilder<'a, B, O> {
    sink: &'a mut O,
    capacity: usize,
    packet: Option<(Packet<B>, Content)>,
}

impl<B: Buffer, O: PacketSink<B>> PacketBuilder<'_, B, O> {
    /// The longest body that still fits; `None` if not even a header does.
    fn room(&self) -> Option<usize> {
        self.capacity
            .checked_sub(self.packet.as_ref().map_or(0, |(packet, _)| packet.len()) + FRAME_HEADER_LEN)
    }

    /// Whether to add a body of `len` bytes, or the start of it. Only one that fits no packet is cut.
    fn takes(&self, len: usize) -> bool {
        self.packet.is_none() || self.room().is_some_and(|room| len <= room)
    }

    /// Adds a frame with as much of `body` as fits, by copying. Returns how much that was.
    fn copy(&mut self, frame: FrameHeader, body: &[u8], content: Content) -> usize {
        let len = body.len().min(self.room().unwrap_or(0));
        let (packet, held) = self.packet.get_or_insert_with(|| {
            let mut packet = self.sink.allocate_for(HEADER_LEN + self.capacity + TAG_LEN);
            packet.grow_back(HEADER_LEN);
            packet.advance(HEADER_LEN);
            (packet, content)
        });
        packet.append(&frame.emit(len));
        packet.append(&body[..len]);
        *held = content.max(*held);
        len
    }

    /// Moves the front of `queue` into the builder: in its own buffer if it starts the packet. Returns its length.
    fn take(&mut self, frame: FrameHeader, queue: &mut VecDeque<Packet<B>>, content: Content) -> usize {
        let Some(mut piece) = queue.pop_front() else { return 0 };
        let len = piece.len();
        if self.packet.is_none()
            && self.room() >= Some(len)
            && len + piece.tailroom() + FRAME_HEADER_LEN >= self.capacity + TAG_LEN
        {
            piece.prepend(&frame.emit(len));
            self.packet = Some((piece, content));
            return len;
        }
        let taken = self.copy(frame, &piece, content);
        if taken < len {
            piece.unshared().copy_within(taken.., 0);
            piece.truncate(len - taken);
            queue.push_front(piece);
        }
        taken
    }
}

impl<B: Buffer> Streams<B> {
    /// Brings the shares up to date. Starts the clock on credit, and queues it when it is due or can ride along.
    pub(in crate::tunnel) fn tick(&mut self, now: Instant) {
        let scheduler = &mut self.scheduler;
        scheduler.batch += 1;
        scheduler.rotation.classes.tick(now, 2 * self.flow_control.flight.feedback_time());
        if scheduler.owing.is_empty() {
            return;
        }
        let rides_along = scheduler.rotation.has_new();
        let delay = if scheduler.owes_much { CREDIT_DELAY } else { SLOW_CREDIT_DELAY };
        scheduler.credit_at = earliest([scheduler.credit_at, Some(now + delay)]);
        if scheduler.credit_at <= Some(now) || rides_along {
            scheduler.credit_at = None;
            scheduler.owes_much = false;
            while let Some(id) = scheduler.owing.pop() {
                if let Some(entry) = self.table.get_mut(&id) {
                    entry.owes_credit = false;
                    scheduler.queue_credit(id, entry);
                }
            }
        }
    }

    /// The next payload of at most `capacity` bytes, with room around it for the header and the tag.
    /// Busy streams are left out unless it `takes_busy`.
    pub(in crate::tunnel) fn assemble(
        &mut self,
        capacity: usize,
        takes_busy: bool,
        sink: &mut impl PacketSink<B>,
    ) -> Option<(Packet<B>, Content)> {
        let mut builder = PacketBuilder { sink, capacity, packet: None };
        while builder.room().is_some()
            && (self.add_urgent(&mut builder) || self.add_data(&mut builder, takes_busy))
        {}
        builder.packet
    }

    fn add_urgent(&mut self, builder: &mut PacketBuilder<'_, B, impl PacketSink<B>>) -> bool {
        let Some((frame, body)) = self.scheduler.urgent.front_mut() else { return false };
        let bytes = body.as_deref().unwrap_or_default();
        if !builder.takes(bytes.len()) {
            return false;
        }
        let content = if frame.kind == FrameKind::Credit { Content::Credit } else { Content::Sparse };
        let taken = builder.copy(*frame, bytes, content);
        match body {
            Some(body) if taken < body.len() => {
                body.advance(taken);
                frame.offset += taken as u64;
            }
            _ => _ = self.scheduler.urgent.pop_front(),
        }
        true
    }

    /// Serves the stream whose turn it is. Returns whether to go on.
    fn add_data(&mut self, builder: &mut PacketBuilder<'_, B, impl PacketSink<B>>, takes_busy: bool) -> bool {
        let scheduler = &mut self.scheduler;
        let Some(pick) = scheduler.rotation.pick(takes_busy) else { return false };
        let id = pick.id;
        let Some(Entry { outbound, owner, .. }) = self.table.get_mut(&id).map(Box::as_mut) else {
            scheduler.rotation.remove(pick);
            return true;
        };

        // The batch ends here, so that the stream can be refilled before others take its turn.
        if outbound.dry_in == Some(scheduler.batch) && outbound.queue.is_empty() {
            return false;
        }
        let Some(piece) = outbound.queue.front().filter(|_| outbound.turn.deficit > 0) else {
            scheduler.rotation.end_turn(pick, &mut outbound.turn, !outbound.queue.is_empty());
            return true;
        };
        if !builder.takes(piece.len()) {
            return false;
        }
        let frame = FrameHeader { kind: FrameKind::Data, stream: id, offset: outbound.sent };
        // A stream that has more waiting than its turn allows is bulk, however new it is.
        let is_sparse = pick.is_new && outbound.written - outbound.sent <= outbound.turn.deficit as u64;
        scheduler.queued -= outbound.queue.len();
        let taken =
            builder.take(frame, &mut outbound.queue, if is_sparse { Content::Sparse } else { Content::Bulk });
        scheduler.queued += outbound.queue.len();
        // It has waited long enough to leave the cache, and can come back while this one is sealed.
        if let Some(next) = outbound.queue.front() {
            B::prefetch(next, PREFETCH);
        }
        outbound.sent += taken as u64;
        debug_assert!(outbound.sent <= outbound.written);
        scheduler.rotation.on_sent(pick, &mut outbound.turn, taken);

        if scheduler.wanted(outbound) > 0 {
            owner.notify(&mut self.events);
        }
        if outbound.queue.is_empty() {
            if let Some(ending) = outbound.end.take() {
                scheduler.queue_end(id, outbound.sent, ending);
            } else if scheduler.has_run_dry(outbound, taken >= self.per_packet) {
                outbound.dry_in = Some(scheduler.batch);
                scheduler.rotation.cut_turn(pick, &mut outbound.turn);
            }
            if owner.is_released() {
                self.retire(id);
            }
        }
        true
    }

    /// Takes back the frames of a packet that will not be sent again.
    pub(in crate::tunnel) fn requeue(&mut self, payload: &Packet<B>) {
        for (header, body) in frames(payload).flatten() {
            self.scheduler.urgent.push_back((header, Some(payload.slice(body))));
        }
    }
}
