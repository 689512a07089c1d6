//! What a session sends, in order of urgency: control packets, repairs, retransmissions, new data.

use std::ops::Range;
use std::time::Duration;

use tracing::trace;

use super::path::MAX_SPAN;
use super::{Limit, Session, log};
use crate::sink::{copy_of, unshare};
use crate::tunnel::event::{CloseReason, SteeringProbe};
use crate::tunnel::streams::Content;
use crate::tunnel::wire::{
    Ack, Close, Control, FrameError, MtuProbe, PacketNumber, RepairHeader, TAG_LEN, in_kib,
};
use crate::wire::{HEADER_LEN, append_words};
use crate::{Buffer, Instant, Packet, PacketSink, Router, earliest};

/// A close is never acknowledged.
const CLOSE_COPIES: usize = 3;
/// Each packet has a record until all before it are acknowledged, so a peer that withholds one ACK piles them up.
/// Its lanes may have one for every so many bytes of budget, which is about seven times the frames there are.
const BUDGET_PER_RECORD: usize = 256;
const MIN_SHARED_SPAN: usize = 1 << 16;
/// A lane with fewer records goes on whatever the others have. Otherwise nothing might wake it.
const MIN_SPAN: usize = 256;
/// Busy streams may have this many packets under way whatever their share, so that ACKs keep waking their lane.
const MIN_BUSY_BUFFERS: usize = 4;
/// A lost retransmission costs another round trip. So while a lane has a stream of high priority it sends each twice,
/// unless that would take more than this share of the link.
const MAX_DOUBLED_LOSS: f64 = 0.02;
/// The packets of padding that a new controller gets. Its first measurement takes about 60.
pub(super) const MAX_PADDING: u32 = 128;

impl<B: Buffer> Session<B> {
    pub(in crate::tunnel) fn transmit(&mut self, now: Instant, router: &mut impl Router<B>) {
        self.update_usage(now);
        self.protection.rotate_if_due(now, self.path.sent.span());
        if let Some((path, number)) = self.path.validation.take_challenge() {
            self.protection.send_number(Control::Challenge, number, &mut router.sink(path));
        }
        let sink = &mut router.sink(self.addresses());
        if self.path.received.ack_at().is_some_and(|at| at <= now) {
            self.send_ack(now, sink);
        }
        self.streams.tick(now);
        self.decoder.tick(now, self.others.decoders);
        if self.tail_at().is_some_and(|at| at <= now) {
            self.protect_tail(now);
        }
        if self.send_at().is_some_and(|at| at <= now) {
            self.send_batch(now, sink);
        }
        self.update_stream_limits(now);
        self.limits.enter(now, self.limit(now));
        if self.path.ping_at() <= now {
            self.send_ping(now, sink);
        }
        for size in self.path.mtu.take_probes(now, &self.path.rtt) {
            self.send_mtu_probe(MtuProbe { sent_at: now, size }, sink);
        }
    }

    pub(in crate::tunnel) fn deadline(&self) -> Instant {
        let path = self.path.deadline();
        earliest([self.send_at(), self.tail_at()]).map_or(path, |at| at.min(path))
    }

    /// Tells the peer that the session is over, and why if one of its frames is the cause.
    pub(in crate::tunnel) fn close(mut self: Box<Self>, router: &mut impl Router<B>) {
        self.path.congestion.close();
        let close = match self.close_reason {
            Some(CloseReason::UnknownFrame(kind)) => Close::Frame(FrameError::Unknown(kind)),
            Some(CloseReason::MalformedFrame(kind)) => Close::Frame(FrameError::Malformed(kind)),
            _ => Close::Plain,
        };
        debug_assert!(close == Close::Plain || self.negotiated.has_extensible_frames());
        let sink = &mut router.sink(self.addresses());
        for _ in 0..CLOSE_COPIES {
            self.protection.send_number(Control::Close, close.number(), sink);
        }
    }

    pub(in crate::tunnel) fn send_steering_probe(
        &mut self,
        probe: SteeringProbe,
        sink: &mut impl PacketSink<B>,
    ) {
        self.protection.send_number(Control::SteeringProbe, probe as u64, sink);
    }

    /// Why nothing more is sent now.
    fn limit(&self, now: Instant) -> Limit {
        if !self.streams.is_ready() {
            return if self.streams.lacks_credit() { Limit::Receiver } else { Limit::Application };
        }
        if self.send_at().is_some_and(|at| at <= now) {
            Limit::Cpu
        } else if self.path.congestion.is_capped() {
            Limit::Cap
        } else {
            Limit::Path
        }
    }

    pub(super) fn send_ack(&mut self, now: Instant, sink: &mut impl PacketSink<B>) {
        let (ack, ranges) = self.path.received.take_ack(now);
        let ack = Ack {
            budget: in_kib(self.promise.announce()),
            epoch: self.protection.opened_epoch(),
            is_draining: self.is_draining,
            ect: ack.ect.filter(|_| self.negotiated.has_ecn_counts()),
            ..ack
        };
        self.protection.send_control(Control::Ack, sink, |packet| ack.emit(ranges, packet));
    }

    /// Its number is the time, which loss recovery gets back in the ACK.
    fn send_ping(&mut self, now: Instant, sink: &mut impl PacketSink<B>) {
        trace!(unacknowledged = self.path.sent.span_len(), "ping sent");
        self.protection.send_number(Control::Ping, (now - Instant::ZERO).as_nanos() as u64, sink);
        self.path.liveness.on_ping_sent(now);
    }

    /// A probe is padding and carries no data, so its loss costs nothing (RFC 8899, section 4.1).
    fn send_mtu_probe(&mut self, probe: MtuProbe, sink: &mut impl PacketSink<B>) {
        let unsealed_len = probe.size.saturating_sub(self.addresses().overhead() + TAG_LEN);
        self.protection.send_control(Control::Challenge, sink, |packet| {
            packet.append(&probe.number().to_be_bytes());
            packet.append(&vec![0; unsealed_len.saturating_sub(packet.len())]);
        });
    }

    /// Some of the buffers are left for data that waits to be sent, so that the scheduler, and not the order of the
    /// host's reads, decides who gets the rest.
    fn has_buffers(&self, limit: usize) -> bool {
        self.path.sent.buffers() < limit - limit / 8
    }

    fn has_buffers_for_busy(&self) -> bool {
        self.has_buffers(self.busy_buffers.max(MIN_BUSY_BUFFERS))
    }

    /// When busy streams may next send, unless they must wait for an ACK.
    pub(super) fn busy_at(&self) -> Option<Instant> {
        self.has_buffers_for_busy().then(|| self.path.congestion.next_busy_batch_at())
    }

    /// Whether there is room to record another packet.
    fn may_send_new(&self) -> bool {
        let span = self.path.sent.span_len();
        let affordable = (self.promised() / BUDGET_PER_RECORD).max(MIN_SHARED_SPAN);
        let has_buffers = self.has_buffers(self.max_buffers);
        span < MIN_SPAN || (has_buffers && (span as u64) < MAX_SPAN && span + self.others.span < affordable)
    }

    /// When the next batch is to leave.
    fn send_at(&self) -> Option<Instant> {
        let ready_at =
            if self.encoder.has_repairs() || (self.path.sent.has_lost() && self.path.is_window_open()) {
                Instant::ZERO
            } else {
                let padding_at = self.wants_padding().then_some(Instant::ZERO);
                padding_at
                    .or_else(|| self.streams.ready_at(self.busy_at()))
                    .filter(|_| self.path.is_window_open() && self.may_send_new())?
            };
        Some(ready_at.max(self.path.congestion.next_batch_at()))
    }

    fn send_batch(&mut self, now: Instant, sink: &mut impl PacketSink<B>) {
        self.path.check_ecn_timers(now);
        let mut batch = self.path.congestion.begin_batch(now, self.streams.rate_fraction());
        let is_repairing = self.encoder.planner.is_active(self.path.rtt.min());
        if !is_repairing {
            self.encoder.planner.reset();
        }
        let repairing = is_repairing.then_some(batch.period);
        for _ in 0..sink.room() {
            if !self.path.congestion.allows(now) {
                break;
            }
            let bytes = if let Some((header, shard)) = self.encoder.next_repair() {
                self.send_repair(header, &shard, sink)
            } else if !self.path.is_window_open() {
                break;
            } else if let Some(number) = self.path.sent.next_lost() {
                self.resend(now, number, sink)
            } else if let Some(bytes) =
                self.send_new(now, repairing, self.path.congestion.allows_busy(now, &batch), sink)
            {
                bytes
            } else {
                break;
            };
            self.path.congestion.charge(now, &mut batch, bytes);
        }
        self.path.congestion.end_batch(now, batch);
    }

    /// Returns the bytes sent. `repairing` holds the send period if repairs are being planned.
    fn send_new(
        &mut self,
        now: Instant,
        repairing: Option<Duration>,
        takes_busy: bool,
        sink: &mut impl PacketSink<B>,
    ) -> Option<usize> {
        if !self.may_send_new() {
            return None;
        }
        let takes_busy = takes_busy && self.has_buffers_for_busy();
        let assembled = self.streams.assemble(self.capacity(), takes_busy, sink);
        let is_padding = assembled.is_none();
        let (mut packet, content) = assembled.or_else(|| Some((self.pad(sink)?, Content::Credit)))?;
        if let Some(skipped) = self.path.skip_number_if_due(now)
            && let Some(period) = repairing
        {
            // No run reaches across it, so it ends a sparse one as bulk would.
            self.plan_repairs(now, skipped, Content::Bulk, period);
        }
        let number = self.path.sent.next_number();
        log::payload("sent", number, &packet);
        self.protection.seal_data(number, repairing.is_some(), &mut packet);
        debug_assert!(packet.len() <= self.path.max_datagram());
        let is_ect = self.path.ecn.on_new_packet(number);
        if is_ect {
            sink.send_ect(&mut packet);
        } else {
            sink.send(&mut packet);
        }
        let bytes = self.path.on_sent(now, packet, is_ect, is_padding || content != Content::Credit);
        if is_padding {
            // If it is lost, a skip takes its place.
            self.path.sent.withdraw(number);
        }
        if let Some(period) = repairing {
            self.plan_repairs(now, number, content, period);
        }
        Some(bytes)
    }

    fn wants_padding(&self) -> bool {
        self.padding_left > 0 && self.path.congestion.wants_padding()
    }

    /// A full payload without frames, if the controller asks for one.
    #[cold]
    fn pad(&mut self, sink: &mut impl PacketSink<B>) -> Option<Packet<B>> {
        if !self.wants_padding() {
            return None;
        }
        self.padding_left -= 1;
        let mut packet = sink.allocate();
        packet.grow_back(HEADER_LEN);
        packet.advance(HEADER_LEN);
        packet.append(&vec![0; self.capacity()]);
        Some(packet)
    }

    /// Returns the bytes sent.
    fn resend(&mut self, now: Instant, number: PacketNumber, sink: &mut impl PacketSink<B>) -> usize {
        let max_len = self.path.max_datagram();
        let is_doubled =
            self.encoder.planner.loss_rate() < MAX_DOUBLED_LOSS && self.streams.has_high_priority();
        let mut copies = 1;
        let len = match self.path.sent.datagram(number) {
            Some(datagram) if datagram.len() <= max_len => {
                log::sealed("retransmitted", number, datagram, &self.protection);
                if is_doubled {
                    let mut copy = copy_of(datagram, sink);
                    sink.resend(&mut copy);
                    copies += 1;
                }
                unshare(datagram, sink);
                sink.resend(datagram);
                datagram.len()
            }
            // Its nonce cannot seal anything else, so its frames move to new packets and the peer is told to skip
            // its number. The same goes for a number that never had a packet.
            _ => {
                if let Some(datagram) = self.path.sent.withdraw(number) {
                    log::sealed("requeued for a smaller packet", number, &datagram, &self.protection);
                    self.streams.requeue(&self.protection.unseal(number, &datagram));
                }
                self.protection.send_number(Control::Skip, number.0, sink)
            }
        };
        copies * self.path.on_resent(now, number, len)
    }

    fn plan_repairs(&mut self, now: Instant, number: PacketNumber, content: Content, period: Duration) {
        self.encoder.planner.on_new_packet(now, number, content, period);
        if let Some((run, repairs)) = self.encoder.planner.take_sparse() {
            self.protect(run, repairs);
        }
    }

    /// The tail is protected only while there is nothing else to send.
    fn tail_at(&self) -> Option<Instant> {
        if self.streams.is_ready() || self.encoder.has_repairs() {
            return None;
        }
        self.encoder.planner.tail_at(self.path.rtt.min(), self.path.congestion.period())
    }

    fn protect_tail(&mut self, now: Instant) {
        let skipped = self.path.skipped.outstanding();
        let period = self.path.congestion.period();
        let held_from = |tail: Range<PacketNumber>| {
            let is_gone = |&number: &_| self.path.sent.datagram(number).is_none() && Some(number) != skipped;
            PacketNumber::each(&tail).rfind(is_gone).map_or(tail.start, |gone| gone + 1)
        };
        if let Some((run, repairs)) = self.encoder.planner.take_tail(now, held_from, skipped, period) {
            self.protect(run, repairs);
        }
    }

    /// Queues repairs for a run, unless one of its packets is no longer at hand or no longer fits the path.
    fn protect(&mut self, run: Range<PacketNumber>, repairs: usize) {
        let mut payloads = Vec::new();
        for number in PacketNumber::each(&run) {
            let Some(datagram) = self.path.sent.datagram(number) else { return };
            let payload = self.protection.unseal::<B>(number, datagram);
            if payload.len() > self.capacity() {
                return;
            }
            payloads.push(payload.to_vec());
        }
        trace!(first = run.start.0, packets = payloads.len(), repairs, "repairs queued");
        self.encoder.protect(self.protection.truncate(run.start), payloads, repairs);
    }

    /// Returns the bytes sent.
    fn send_repair(&mut self, header: RepairHeader, shard: &[u8], sink: &mut impl PacketSink<B>) -> usize {
        let len = self.protection.send_control(Control::Repair, sink, |packet| {
            append_words(packet, &header.words());
            packet.append(shard);
        });
        self.path.link_bytes(len)
    }
}
