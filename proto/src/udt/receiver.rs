//! The receiving half: puts packets in order and acknowledges them.

use std::collections::VecDeque;
use std::ops::Range;

use super::arrival_rate::{ArrivalRate, starts_pair};
use super::assembly::Assembly;
use super::loss_reports::LossReports;
use super::{Counts, Kind, Negotiated, Timers};
use crate::congestion::SYN;
use crate::rtt::Rtt;
use crate::wire::{Ack, HEADER_LEN, Label, Report, SeqNo, words};
use crate::{Buffer, Discard, Inbox, Instant, Packet, PacketSink, earliest};

const PACKETS_PER_LIGHT_ACK: u32 = 64;
/// Full ACKs whose ACK2 can still be timed.
const REMEMBERED_ACKS: usize = 1024;
/// A stock sender stalls for good on a smaller window.
const MIN_STOCK_WINDOW: u64 = 2;
const SERIAL_MASK: u32 = (1 << 31) - 1;

enum Slot<B> {
    Missing,
    /// Part of a stream, which waits for the gaps before it.
    Held(Packet<B>),
    /// Part of a message: it has gone to the assembly, or was given up.
    Settled,
}

pub(super) struct Receiver<B> {
    /// Where a stream goes, and where messages go.
    pub(super) inbox: Inbox<B>,
    pub(super) assembly: Assembly<B>,
    /// The first packet that has not arrived.
    next: u64,
    /// The packets from `next` to the highest received.
    ahead: VecDeque<Slot<B>>,
    /// The most packets to hold, in the inbox and ahead of it.
    limit: u64,
    /// One past the highest packet that has reached us, even if there was no room for it.
    seen: u64,
    losses: LossReports,
    arrival_rate: ArrivalRate,
    pub(super) counts: Counts,
    pub(super) timers: Timers,

    /// When the next full ACK is due, and when the last one left.
    ack_at: Option<Instant>,
    last_ack: Instant,
    /// The window in the last full ACK.
    advertised: u64,
    packets_since_ack: u32,
    /// Where the ACK interval has come round. Each gets its own ACK, though packets arrive in batches.
    counted_acks: Vec<u64>,
    serial: u32,
    /// The serial and departure of each full ACK that no ACK2 has answered yet.
    unconfirmed: VecDeque<(u32, Instant)>,
}

impl<B: Buffer> Receiver<B> {
    pub(super) fn new(negotiated: &Negotiated) -> Self {
        Self {
            inbox: Inbox::default(),
            assembly: Assembly::default(),
            next: 0,
            ahead: VecDeque::new(),
            limit: negotiated.config.window.into(),
            seen: 0,
            losses: LossReports::default(),
            arrival_rate: ArrivalRate::default(),
            counts: Counts::default(),
            timers: Timers::default(),
            ack_at: None,
            last_ack: Instant::ZERO,
            advertised: negotiated.config.window.into(),
            packets_since_ack: 0,
            counted_acks: Vec::new(),
            serial: 0,
            unconfirmed: VecDeque::new(),
        }
    }

    pub(super) fn next(&self) -> u64 {
        self.next
    }

    /// One past the highest packet received.
    pub(super) fn frontier(&self) -> u64 {
        self.next + self.ahead.len() as u64
    }

    /// Whether the peer is known to have sent something that we lack.
    pub(super) fn has_gaps(&self) -> bool {
        self.next < self.seen
    }

    pub(super) fn held(&self, negotiated: &Negotiated) -> usize {
        self.inbox.len() + (self.ahead.len() + self.assembly.held(self.next) as usize) * negotiated.payload()
    }

    pub(super) fn set_limit(&mut self, packets: u64, negotiated: &Negotiated) {
        // Stock sizes its loss table by the handshake, so the window must never exceed that.
        self.limit = packets.min(negotiated.config.window.into());
    }

    /// Packets that fit from `next` on.
    fn window(&self, negotiated: &Negotiated) -> u64 {
        self.limit.saturating_sub(
            self.inbox.len().div_ceil(negotiated.payload()) as u64 + self.assembly.held(self.next),
        )
    }

    /// The number of a packet that the peer may have sent.
    fn number(&self, seq: SeqNo, negotiated: &Negotiated) -> Result<u64, Discard> {
        let number = negotiated.peer_seq.packet_number(seq, self.next);
        number
            .filter(|&number| number < self.next + u64::from(negotiated.config.window))
            .ok_or(Discard::Unexpected)
    }

    pub(super) fn on_data(
        &mut self,
        now: Instant,
        seq: SeqNo,
        mut datagram: Packet<B>,
        negotiated: &Negotiated,
    ) -> Result<(), Discard> {
        let (number, len) = (self.number(seq, negotiated)?, datagram.len() - HEADER_LEN);
        if len > negotiated.max_payload() {
            return Err(Discard::Unexpected);
        }
        // A short packet ends a write, and a stock sender frees its buffer only on a full ACK.
        let period = self.timers.ack_period.map_or(SYN, |period| period.min(SYN));
        let ack_at = if len < negotiated.payload() { now } else { self.last_ack + period };
        self.ack_at = earliest([self.ack_at, Some(ack_at)]);
        self.packets_since_ack += 1;
        self.counts.received += 1;
        self.seen = self.seen.max(number + 1);
        self.arrival_rate.record(now, number, starts_pair(seq));

        let offset = number.checked_sub(self.next).ok_or(Discard::Duplicate)? as usize;
        match self.ahead.get(offset) {
            Some(Slot::Missing) => self.losses.on_filled(number..number + 1),
            Some(_) => return Err(Discard::Duplicate),
            None if offset as u64 >= self.window(negotiated) => return Err(Discard::NoRoom),
            None => self.extend_to(now, number..number + 1),
        }
        let label = (negotiated.config.kind == Kind::Messages).then(|| Label::of(&datagram));
        datagram.advance(HEADER_LEN);
        self.ahead[offset] = match label {
            None => Slot::Held(datagram),
            Some(label) => {
                self.assembly.insert(number, label, datagram);
                Slot::Settled
            }
        };
        self.advance(negotiated);
        if self
            .timers
            .ack_interval
            .is_some_and(|interval| self.counts.received.is_multiple_of(interval.get().into()))
        {
            self.counted_acks.push(self.next);
        }
        Ok(())
    }

    /// Makes slots up to the end of `packets`, and takes whatever is skipped before them for lost.
    fn extend_to(&mut self, now: Instant, packets: Range<u64>) {
        if packets.start > self.frontier() {
            self.counts.receive_losses += packets.start - self.frontier();
            self.losses.on_gap(now, self.frontier()..packets.start);
        }
        self.ahead.resize_with((packets.end.max(self.frontier()) - self.next) as usize, || Slot::Missing);
    }

    fn advance(&mut self, negotiated: &Negotiated) {
        while let Some(slot) = self.ahead.pop_front_if(|slot| !matches!(slot, Slot::Missing)) {
            if let Slot::Held(payload) = slot {
                self.inbox.push(payload);
            }
            self.next += 1;
        }
        self.assembly.advance(self.next, negotiated.config.window.into());
    }

    /// The sender has given up on `message`, so its packets count as arrived.
    pub(super) fn on_drop_request(
        &mut self,
        now: Instant,
        message: u32,
        body: &[u8],
        negotiated: &Negotiated,
    ) -> Result<(), Discard> {
        let [first, last] = words(body)?.map(SeqNo::new);
        let packets = self.number(first, negotiated)?..self.number(last, negotiated)? + 1;
        if packets.is_empty() || negotiated.config.kind != Kind::Messages {
            return Err(Discard::Unexpected);
        }
        // Even a stale request is answered: it shows that our ACK was lost.
        self.ack_at = Some(now);
        self.assembly.discard(message, packets.clone());
        // Gaps may always be filled, so opening them beyond the window would get round it.
        if packets.end > self.frontier().max(self.next + self.window(negotiated)) {
            return Err(Discard::NoRoom);
        }
        if packets.end > self.next {
            self.seen = self.seen.max(packets.end);
            self.extend_to(now, packets.clone());
            let slots = packets.start.saturating_sub(self.next) as usize..(packets.end - self.next) as usize;
            self.ahead.range_mut(slots).for_each(|slot| *slot = Slot::Settled);
            self.losses.on_filled(packets);
            self.advance(negotiated);
        }
        Ok(())
    }

    /// Has the next transmission acknowledge whatever waits for that.
    pub(super) fn ack_now(&mut self, now: Instant) {
        self.ack_at = self.ack_at.map(|_| now);
    }

    pub(super) fn on_ack2(&mut self, now: Instant, serial: u32, rtt: &mut Rtt) -> Result<(), Discard> {
        let position = self.unconfirmed.iter().position(|ack| ack.0 == serial).ok_or(Discard::Duplicate)?;
        rtt.sample(now - self.unconfirmed[position].1);
        self.unconfirmed.drain(..=position);
        Ok(())
    }

    fn full_ack_at(&self, negotiated: &Negotiated, rtt: &Rtt) -> Option<Instant> {
        // Stock UDT sends no window updates, and leaves the sender to its timeout.
        // A reader of messages frees nothing until one is complete, so there even a single packet counts.
        let slack = if negotiated.config.kind == Kind::Stream { MIN_STOCK_WINDOW } else { 0 };
        let window_opened = self.window(negotiated) > 2 * self.advertised + slack;
        let repeat = (!self.unconfirmed.is_empty()).then(|| self.last_ack + rtt.bound() + 2 * SYN);
        earliest([self.ack_at, window_opened.then_some(self.last_ack), repeat])
    }

    pub(super) fn deadline(&self, negotiated: &Negotiated, rtt: &Rtt) -> Option<Instant> {
        earliest([self.full_ack_at(negotiated, rtt), self.losses.deadline()])
    }

    pub(super) fn transmit(
        &mut self,
        now: Instant,
        negotiated: &Negotiated,
        rtt: &Rtt,
        sink: &mut impl PacketSink<B>,
    ) {
        self.counts.naks_sent += self.losses.transmit(now, self.frontier(), negotiated, rtt, sink);
        for next in std::mem::take(&mut self.counted_acks) {
            let report = self.report(now, negotiated, rtt);
            self.send_ack(next, Some(report), negotiated, sink);
            self.ack_at = (next < self.next).then_some(now + SYN);
        }
        let full = self.full_ack_at(negotiated, rtt).is_some_and(|at| at <= now);
        if full || self.packets_since_ack >= PACKETS_PER_LIGHT_ACK {
            let report = full.then(|| self.report(now, negotiated, rtt));
            self.send_ack(self.next, report, negotiated, sink);
        }
    }

    fn send_ack(
        &mut self,
        next: u64,
        report: Option<Report>,
        negotiated: &Negotiated,
        sink: &mut impl PacketSink<B>,
    ) {
        let mut packet = Ack { next: negotiated.peer_seq.of_packet(next), report }
            .emit(negotiated.peer_id, sink.allocate());
        sink.send(&mut packet);
        self.packets_since_ack = 0;
    }

    fn report(&mut self, now: Instant, negotiated: &Negotiated, rtt: &Rtt) -> Report {
        self.counts.acks_sent += 1;
        self.serial = (self.serial + 1) & SERIAL_MASK;
        if self.unconfirmed.len() == REMEMBERED_ACKS {
            self.unconfirmed.pop_front();
        }
        self.unconfirmed.push_back((self.serial, now));
        self.ack_at = None;
        self.last_ack = now;
        self.advertised = self.window(negotiated).max(if negotiated.extended { 0 } else { MIN_STOCK_WINDOW });
        Report {
            serial: self.serial,
            rtt: rtt.smoothed(),
            rtt_variance: rtt.variance(),
            window: self.advertised as u32,
            arrival_speed: self.arrival_rate.speed(),
            capacity: self.arrival_rate.capacity(),
            frontier: negotiated
                .extended
                .then(|| negotiated.peer_seq.of_packet(self.losses.accounted_for(self.frontier()))),
        }
    }
}
