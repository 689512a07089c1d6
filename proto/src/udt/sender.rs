//! The sending half: windows, pacing, the sender's loss list and the retransmission timer.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use tracing::{debug, trace};

use super::arrival_rate::starts_pair;
use super::message_ttl::MessageTtls;
use super::outcomes::Outcomes;
use super::timeouts::Timeouts;
use super::{AnyController, Counts, DataPacket, Delivery, Event, Gauges, Negotiated};
use crate::congestion::{self, Loss, SYN};
use crate::pacer::Pacer;
use crate::range_set::RangeSet;
use crate::rtt::Rtt;
use crate::sink::unshare;
use crate::wire::{Ack, ControlKind, DataHeader, HEADER_LEN, Label, SeqNo, control_packet, nak};
use crate::{Buffer, Discard, Instant, Packet, PacketSink, WriteRoom, earliest};

/// Packets to take from the writer before they can be sent: enough to batch, and no more.
const READ_AHEAD: u64 = 192;
/// A stock receiver may sit on the ACK for a burst this long.
const STOCK_ACK_DELAY: Duration = Duration::from_millis(110);
const MIN_TIMEOUT: Duration = Duration::from_millis(1);

struct Outgoing<B> {
    datagram: Packet<B>,
    sent_at: Instant,
    /// `None` in a stream.
    label: Option<Label>,
}

pub(super) struct Sender<B> {
    pub(super) controller: AnyController,
    /// Packets from `acked` on, sent or not.
    queue: VecDeque<Outgoing<B>>,
    /// Their payload. It outlasts `close`, to tell whether anything was lost.
    queued_bytes: usize,
    /// The first packet that no ACK covers, and the first that no full ACK covers.
    acked: u64,
    fully_acked: u64,
    /// The first packet that was never sent.
    next: u64,
    /// The first packet for which the receiver has no room.
    flow_limit: u64,
    /// The serial of the ACK that set it.
    window_serial: u32,
    lost: RangeSet,
    /// Packets that were reported lost, and may be resent a second time if the sender has nothing else to do.
    second_copies: RangeSet,
    /// One past the highest packet that was ever lost.
    repairing_until: u64,
    outcomes: Outcomes,
    pacer: Pacer,
    started: Instant,
    timeouts: Timeouts,
    ttls: MessageTtls,
    pub(super) min_period: Duration,
    pub(super) counts: Counts,
    busy_since: Option<Instant>,
    /// The receiver's reports, smoothed.
    arrival_speed: u32,
    capacity: u32,
}

/// Zero means unknown.
fn smooth(average: &mut u32, report: u32) {
    *average = match (*average, report) {
        (known, 0) | (0, known) => known,
        _ => *average - *average / 8 + report / 8,
    };
}

impl<B: Buffer> Sender<B> {
    pub(super) fn new(now: Instant, negotiated: &Negotiated, controller: AnyController) -> Self {
        Self {
            controller,
            queue: VecDeque::new(),
            queued_bytes: 0,
            acked: 0,
            fully_acked: 0,
            next: 0,
            flow_limit: negotiated.peer_window.into(),
            window_serial: 0,
            lost: RangeSet::default(),
            second_copies: RangeSet::default(),
            repairing_until: 0,
            outcomes: Outcomes::default(),
            pacer: Pacer::default(),
            started: now,
            timeouts: Timeouts::default(),
            ttls: MessageTtls::default(),
            min_period: Duration::ZERO,
            counts: Counts::default(),
            busy_since: None,
            arrival_speed: 0,
            capacity: 0,
        }
    }

    /// One past the last packet written.
    pub(super) fn end(&self) -> u64 {
        self.acked + self.queue.len() as u64
    }

    pub(super) fn acked(&self) -> u64 {
        self.acked
    }

    pub(super) fn fully_acked(&self) -> u64 {
        self.fully_acked
    }

    pub(super) fn unacknowledged(&self) -> usize {
        self.queued_bytes
    }

    /// Whether the peer has all that was written.
    pub(super) fn is_delivered(&self) -> bool {
        self.queue.is_empty()
    }

    /// Whether a stock peer's application can read all that was written, which takes a full ACK.
    pub(super) fn is_readable_by_peer(&self) -> bool {
        self.fully_acked == self.end()
    }

    pub(super) fn write_room(&self, negotiated: &Negotiated) -> WriteRoom {
        let unsent = self.end() - self.next;
        let ahead = READ_AHEAD.min(self.controller.window().max(1).saturating_mul(2));
        let wanted = if unsent > ahead / 3 { 0 } else { ahead - unsent };
        let packets = wanted.min(self.flow_limit.saturating_sub(self.end())) as usize;
        WriteRoom {
            bytes: packets * negotiated.payload(),
            per_packet: negotiated.payload(),
            headroom: HEADER_LEN,
        }
    }

    pub(super) fn write(&mut self, mut datagram: Packet<B>, label: Option<Label>) {
        self.queued_bytes += datagram.len();
        datagram.grow_front(HEADER_LEN);
        self.queue.push_back(Outgoing { datagram, sent_at: Instant::ZERO, label });
    }

    pub(super) fn write_message_part(&mut self, payload: Packet<B>, delivery: Delivery, is_last: bool) {
        let label = self.ttls.on_written(self.end(), delivery, is_last);
        self.write(payload, Some(label));
    }

    /// Gives back every buffer. Nothing can be sent afterwards.
    pub(super) fn close(&mut self) {
        self.queue = VecDeque::new();
        self.controller.close();
    }

    fn sent_number(&self, seq: SeqNo, negotiated: &Negotiated, limit: u64) -> Result<u64, Discard> {
        negotiated
            .initial_seq
            .packet_number(seq, self.acked)
            .filter(|&number| number < limit)
            .ok_or(Discard::Unexpected)
    }

    pub(super) fn on_ack(
        &mut self,
        now: Instant,
        ack: Ack,
        negotiated: &Negotiated,
        rtt: &mut Rtt,
    ) -> Result<(), Discard> {
        let number = self.sent_number(ack.next, negotiated, self.next + 1)?;
        let was_repairing = self.acked < self.repairing_until;
        if number > self.acked {
            let delivered = self.queue.drain(..(number - self.acked) as usize);
            self.queued_bytes -=
                delivered.map(|outgoing| outgoing.datagram.len() - HEADER_LEN).sum::<usize>();
            self.ttls.on_acked(number);
            self.lost.remove(0..number);
            self.second_copies.remove(0..number);
            self.acked = number;
            self.timeouts.on_progress();
        }
        let frontier = match ack.report.and_then(|report| report.frontier) {
            Some(frontier) => self.sent_number(frontier, negotiated, self.next + 1).unwrap_or(number),
            None => number,
        };
        // If the ACK has jumped over a filled hole, its last packet may have arrived long ago.
        let is_prompt = frontier > number || !was_repairing;
        let timing =
            self.outcomes.settle(now, frontier, &(0..0), &mut *self.controller).filter(|_| is_prompt);
        let mut feedback = congestion::Ack { timing, ..self.bare_ack(now, rtt) };

        if let Some(report) = ack.report {
            self.counts.acks_received += 1;
            // Serials have 31 bits. An overtaken ACK must not close a window that a later one has opened.
            let is_latest = (report.serial.wrapping_sub(self.window_serial) << 1).cast_signed() > 0;
            if number == self.acked && is_latest {
                self.window_serial = report.serial;
                self.flow_limit = number + u64::from(report.window.min(negotiated.peer_window));
            }
            if number > self.fully_acked {
                // The first report is the receiver's initial guess: it has had no ACK2 to time yet.
                if self.fully_acked > 0 {
                    rtt.sample(report.rtt);
                }
                self.fully_acked = number;
                smooth(&mut self.arrival_speed, report.arrival_speed);
                smooth(&mut self.capacity, report.capacity);
                let known = |rate| (rate > 0).then(|| f64::from(rate));
                let (arrival_speed, capacity) = (known(report.arrival_speed), known(report.capacity));
                feedback = congestion::Ack { arrival_speed, capacity, timing, ..self.bare_ack(now, rtt) };
            }
        }
        self.controller.on_ack(&feedback);
        Ok(())
    }

    fn bare_ack(&self, now: Instant, rtt: &Rtt) -> congestion::Ack {
        congestion::Ack {
            now,
            delivered: self.fully_acked,
            rtt: rtt.smoothed(),
            arrival_speed: None,
            capacity: None,
            timing: None,
            marked: 0,
        }
    }

    pub(super) fn on_nak(
        &mut self,
        now: Instant,
        body: &[u8],
        negotiated: &Negotiated,
        rtt: &Rtt,
    ) -> Result<(), Discard> {
        // Check the whole list first, so that a bad one changes nothing.
        let mut first = None;
        for entry in nak::entries(body) {
            first.get_or_insert(self.lost_range(entry?, negotiated)?.start);
        }
        let (first, mut timing) = (first.ok_or(Discard::Malformed)?, None);
        for entry in nak::entries(body) {
            let range = self.lost_range(entry?, negotiated)?;
            trace!(packets = ?range, "loss reported");
            // The gap was noticed when the packet after it arrived.
            timing = self.outcomes.settle(now, range.end + 1, &range, &mut *self.controller);
            let unacked = range.start.max(self.acked)..range.end;
            self.mark_lost(unacked.clone());
            self.second_copies.insert(unacked);
            self.repairing_until = self.repairing_until.max(range.end);
        }
        let feedback = congestion::Ack { timing, ..self.bare_ack(now, rtt) };
        self.controller.on_ack(&feedback);
        self.counts.naks_received += 1;
        self.controller.on_loss(&Loss { first, next: self.next });
        Ok(())
    }

    fn lost_range(
        &self,
        (first, last): (SeqNo, SeqNo),
        negotiated: &Negotiated,
    ) -> Result<Range<u64>, Discard> {
        let last = self.sent_number(last, negotiated, self.next)?;
        Ok(self.sent_number(first, negotiated, last + 1)?..last + 1)
    }

    /// Whether the receiver is there and waits for a repair. The timer then stands for a NAK or a retransmission
    /// that was lost, and says nothing about the packets behind the hole.
    fn is_held_at_hole(&self) -> bool {
        self.acked < self.repairing_until && !self.timeouts.is_backing_off()
    }

    fn timeout_at(&self, negotiated: &Negotiated, rtt: &Rtt) -> Option<Instant> {
        let oldest = self.queue.front().filter(|_| self.acked < self.next)?;
        let timeout = match self.controller.timers().timeout {
            Some(timeout) => timeout.max(MIN_TIMEOUT),
            // Stock never repeats a NAK, and a needless copy costs less than waiting for its slowest ACK.
            None if negotiated.extended || self.is_held_at_hole() => rtt.bound() + 3 * SYN,
            None => rtt.bound() + STOCK_ACK_DELAY,
        };
        Some(self.timeouts.due(oldest.sent_at, timeout))
    }

    /// Acts on the retransmission timer, and says whether it had expired.
    pub(super) fn time_out(&mut self, now: Instant, negotiated: &Negotiated, rtt: &Rtt) -> bool {
        if self.timeout_at(negotiated, rtt).is_none_or(|at| at > now) {
            return false;
        }
        if !self.is_held_at_hole() {
            self.outcomes.write_off(now - 2 * rtt.bound() - STOCK_ACK_DELAY, &mut *self.controller);
            self.controller.on_timeout(now);
        }
        debug!(oldest = self.acked, next = self.next, "retransmission timeout");
        for range in self.timeouts.expire(now, self.acked..self.next) {
            self.mark_lost(range);
        }
        self.repairing_until = self.repairing_until.max(self.acked + 1);
        true
    }

    fn mark_lost(&mut self, range: Range<u64>) {
        let known: u64 = self.lost.within(range.clone()).map(|known| known.end - known.start).sum();
        self.counts.send_losses += range.end.saturating_sub(range.start) - known;
        self.lost.insert(range);
    }

    fn period(&self) -> Duration {
        self.controller.period().max(self.min_period)
    }

    fn has_congestion_room(&self) -> bool {
        let under_way =
            if self.controller.window_spans_holes() { self.next - self.acked } else { self.outcomes.len() };
        under_way < self.controller.window()
    }

    fn has_new(&self) -> bool {
        self.next < self.end().min(self.flow_limit)
    }

    /// Once holes have tied up the buffers, the path idles, and each lost retransmission adds a round trip to that.
    /// The writer's buffer is often as large as the receiver's, so it may run out a little earlier.
    fn wants_second_copy(&self) -> bool {
        let (flight, flow_window) = (self.next - self.acked, self.flow_limit.saturating_sub(self.acked));
        !self.second_copies.is_empty() && !self.has_new() && 4 * flight >= 3 * flow_window
    }

    /// Takes the packet whose turn it is.
    fn pick(&mut self) -> Option<u64> {
        if !self.lost.is_empty() {
            self.lost.pop_first()
        } else if !self.has_congestion_room() {
            None
        } else if self.wants_second_copy() {
            self.second_copies.pop_first()
        } else {
            self.has_new().then_some(self.next)
        }
    }

    fn send_at(&self) -> Option<Instant> {
        let has_more = (self.has_new() || self.wants_second_copy()) && self.has_congestion_room();
        (!self.lost.is_empty() || has_more).then(|| self.pacer.next_batch(self.period()))
    }

    pub(super) fn deadline(&self, negotiated: &Negotiated, rtt: &Rtt) -> Option<Instant> {
        earliest([self.send_at(), self.timeout_at(negotiated, rtt)])
    }

    /// All but the round trip.
    pub(super) fn gauges(&self, negotiated: &Negotiated) -> Gauges {
        Gauges {
            period: self.period(),
            flow_window: self.flow_limit.saturating_sub(self.acked),
            congestion_window: self.controller.window(),
            max_window: negotiated.peer_window.into(),
            flight: self.next - self.acked,
            capacity: self.capacity,
            arrival_speed: self.arrival_speed,
            mss: negotiated.mss,
            payload: negotiated.payload(),
            last_sent: negotiated.initial_seq.of_packet(self.next.wrapping_sub(1)).word(),
            ..Gauges::default()
        }
    }

    /// Asks the receiver to give up on a message. If the request is lost, a NAK or a timeout leads here again.
    fn send_drop(
        &mut self,
        now: Instant,
        message: u32,
        packets: Range<u64>,
        negotiated: &Negotiated,
        sink: &mut impl PacketSink<B>,
    ) {
        let ends =
            [packets.start, packets.end - 1].map(|number| negotiated.initial_seq.of_packet(number).word());
        let mut request =
            control_packet(sink.allocate(), ControlKind::DropRequest, message, negotiated.peer_id, &ends);
        sink.send(&mut request);
        self.queue[packets.start.saturating_sub(self.acked) as usize].sent_at = now;
        self.lost.remove(packets.clone());
        self.second_copies.remove(packets);
    }

    pub(super) fn transmit(&mut self, now: Instant, negotiated: &Negotiated, sink: &mut impl PacketSink<B>) {
        if let Some(since) = std::mem::replace(&mut self.busy_since, (!self.queue.is_empty()).then_some(now))
        {
            self.counts.busy += now - since;
        }
        if self.send_at().is_none_or(|at| at > now) {
            return;
        }
        let (period, catch_up) = (self.period(), self.controller.catch_up());
        let timestamp = (now - self.started).as_micros() as u32;
        let mut mid_pair = false;
        for _ in 0..sink.room() {
            if !mid_pair && !self.pacer.allows(now) {
                break;
            }
            let Some(number) = self.pick() else { break };
            let (seq, is_new) = (negotiated.initial_seq.of_packet(number), number == self.next);
            if is_new {
                self.ttls.on_sent(now, number);
            } else if let Some((message, packets)) = self.ttls.expired(now, number, self.next) {
                self.send_drop(now, message, packets, negotiated, sink);
                continue;
            }
            let outgoing = &mut self.queue[(number - self.acked) as usize];
            outgoing.sent_at = now;
            let bytes = unshare(&mut outgoing.datagram, sink);
            DataHeader { seq, message: Label::message_number(number), timestamp }
                .emit(negotiated.peer_id, bytes);
            if let Some(label) = outgoing.label {
                label.emit(bytes);
            }
            if is_new {
                sink.send(&mut outgoing.datagram);
                self.next += 1;
            } else {
                sink.resend(&mut outgoing.datagram);
                self.counts.retransmitted += 1;
            }
            self.counts.sent += 1;
            self.controller.on_event(Event::Sent(DataPacket(&outgoing.datagram)));
            mid_pair = is_new && starts_pair(seq);
            self.pacer.charge(now, period, catch_up);
            // UDT's rates count packets, whatever their size.
            self.outcomes.on_sent(now, is_new.then_some(number), negotiated.mss as usize);
            self.controller.on_packet_sent(now, number, negotiated.mss as usize);
        }
    }
}
