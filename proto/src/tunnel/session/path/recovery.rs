//! Loss recovery: the packets that are under way, and which of them are lost.
//!
//! A packet is lost once something that left sufficiently later has arrived (RACK, RFC 8985). That holds for
//! retransmissions too. Where no data follows, a ping provides the evidence, so no timeout has to guess.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use crate::congestion::{Fate, Outcome, Timing};
use crate::range_set::RangeSet;
use crate::rtt::Rtt;
use crate::tunnel::usage::trim;
use crate::tunnel::wire::{Ack, PacketNumber};
use crate::{Buffer, Instant, Packet};

const MIN_REORDERING_WINDOW: Duration = Duration::from_micros(500);
/// Reordering is tolerated up to half a round trip, or up to this on a short path.
const SHORT_PATH_REORDERING: Duration = Duration::from_millis(10);
/// The reordering window halves when no reordering has come near it for this long.
const REORDERING_MEMORY: Duration = Duration::from_secs(10);
/// What a skipped number counts for while it is under way. No real packet is so short.
const SKIPPED_BYTES: usize = 1;

struct SentPacket<B> {
    /// Sealed, and sent again as it is. `None` once acknowledged or withdrawn.
    datagram: Option<Packet<B>>,
    /// The latest transmission, and the one before if there was one.
    sent_at: Instant,
    previously_sent_at: Option<Instant>,
    /// Bytes of the latest transmission, or zero once it is no longer under way.
    bytes: u32,
    /// Whether the latest transmission was ECN-capable.
    is_ect: bool,
}

/// Which transmission an outcome is about.
#[derive(Clone, Copy)]
pub(super) struct Transmission {
    pub(super) number: PacketNumber,
    pub(super) is_ect: bool,
}

/// What one ACK has changed.
#[derive(Default)]
pub(super) struct AckResult {
    pub(super) arrived: u64,
    pub(super) lost: u64,
    pub(super) first_lost: Option<PacketNumber>,
    pub(super) is_skipped_number_lost: bool,
    pub(super) timing: Option<Timing>,
}

pub(in crate::tunnel::session) struct SentPackets<B> {
    /// The packets from `oldest` on.
    packets: VecDeque<SentPacket<B>>,
    oldest: PacketNumber,
    unacknowledged: RangeSet<PacketNumber>,
    /// Those that wait to be sent again.
    lost: RangeSet<PacketNumber>,
    /// Transmissions in the order in which they left. Entries that have been settled are skipped.
    order: VecDeque<(PacketNumber, Instant)>,
    /// That of the transmission before the first of `order`.
    last_fate: Fate,
    bytes_in_flight: usize,
    /// How many of `packets` still have their datagram.
    buffers: usize,
    /// One past the highest packet that an ACK has named.
    frontier: PacketNumber,
    /// When the latest packet or ping that is known to have arrived left: `RACK.xmit_ts`.
    latest_delivered: Instant,
    /// The furthest that a packet has lately been overtaken, and when.
    reordering: Duration,
    reordered_at: Instant,
}

impl<B> Default for SentPackets<B> {
    fn default() -> Self {
        Self {
            packets: VecDeque::new(),
            oldest: PacketNumber::ZERO,
            unacknowledged: RangeSet::default(),
            lost: RangeSet::default(),
            order: VecDeque::new(),
            last_fate: Fate::Arrived,
            bytes_in_flight: 0,
            buffers: 0,
            frontier: PacketNumber::ZERO,
            latest_delivered: Instant::ZERO,
            reordering: Duration::ZERO,
            reordered_at: Instant::ZERO,
        }
    }
}

impl<B: Buffer> SentPackets<B> {
    pub(in crate::tunnel::session) fn next_number(&self) -> PacketNumber {
        self.oldest + self.packets.len() as u64
    }

    /// From the oldest unacknowledged packet to the number that the next will get.
    pub(in crate::tunnel::session) fn span(&self) -> Range<PacketNumber> {
        self.oldest..self.next_number()
    }

    pub(in crate::tunnel::session) fn span_len(&self) -> usize {
        self.packets.len()
    }

    pub(in crate::tunnel::session) fn latest_delivered(&self) -> Instant {
        self.latest_delivered
    }

    pub(super) fn bytes_in_flight(&self) -> usize {
        self.bytes_in_flight
    }

    pub(in crate::tunnel::session) fn buffers(&self) -> usize {
        self.buffers
    }

    pub(in crate::tunnel::session) fn trim(&mut self) {
        trim(&mut self.packets);
        trim(&mut self.order);
    }

    pub(in crate::tunnel::session) fn has_lost(&self) -> bool {
        !self.lost.is_empty()
    }

    /// How much later than a packet something else may leave, and still arrive first (RFC 8985, section 3.3.2).
    pub(super) fn reordering_window(&self, rtt: &Rtt) -> Duration {
        (self.reordering * 5 / 4).max(rtt.min() / 32).max(MIN_REORDERING_WINDOW)
    }

    fn get(&mut self, number: PacketNumber) -> Option<&mut SentPacket<B>> {
        if number < self.oldest {
            return None;
        }
        self.packets.get_mut((number - self.oldest) as usize)
    }

    /// The sealed packet, if it is still held.
    pub(in crate::tunnel::session) fn datagram(&mut self, number: PacketNumber) -> Option<&mut Packet<B>> {
        self.get(number)?.datagram.as_mut()
    }

    /// Gives up the sealed packet. Its number still has to be acknowledged.
    pub(in crate::tunnel::session) fn withdraw(&mut self, number: PacketNumber) -> Option<Packet<B>> {
        let datagram = self.get(number)?.datagram.take()?;
        self.buffers -= 1;
        Some(datagram)
    }

    #[inline(always)]
    pub(super) fn on_sent(&mut self, now: Instant, datagram: Packet<B>, bytes: usize, is_ect: bool) {
        self.buffers += 1;
        self.record(now, Some(datagram), bytes, is_ect);
    }

    /// Uses up a number for nothing. It is under way until it counts as lost, which the controller is not told.
    #[cold]
    pub(super) fn on_skipped(&mut self, now: Instant) {
        self.record(now, None, SKIPPED_BYTES, false);
    }

    #[inline(always)]
    fn record(&mut self, now: Instant, datagram: Option<Packet<B>>, bytes: usize, is_ect: bool) {
        let number = self.next_number();
        self.packets.push_back(SentPacket {
            datagram,
            sent_at: now,
            previously_sent_at: None,
            bytes: bytes as u32,
            is_ect,
        });
        self.unacknowledged.insert(number..number + 1);
        self.order.push_back((number, now));
        self.bytes_in_flight += bytes;
    }

    /// The next packet to send again. [`on_resent`](Self::on_resent) must follow.
    pub(in crate::tunnel::session) fn next_lost(&mut self) -> Option<PacketNumber> {
        self.lost.pop_first()
    }

    pub(super) fn on_resent(&mut self, now: Instant, number: PacketNumber, bytes: usize) {
        let packet = self.get(number).expect("lost packets are unacknowledged");
        debug_assert_eq!(packet.bytes, 0, "a packet is under way only once at a time");
        packet.previously_sent_at = Some(packet.sent_at);
        packet.sent_at = now;
        packet.bytes = bytes as u32;
        packet.is_ect = false;
        self.order.push_back((number, now));
        self.bytes_in_flight += bytes;
    }

    /// Whether an ACK names only packets and pings that have left (RFC 9000, section 13.1).
    pub(super) fn is_possible(
        &self,
        now: Instant,
        ack: &Ack,
        mut ranges: impl Iterator<Item = Range<PacketNumber>>,
    ) -> bool {
        ack.frontier <= self.next_number()
            && ranges.all(|range| range.end <= ack.frontier)
            && Duration::from_nanos(ack.ping) <= now - Instant::ZERO
    }

    /// Applies an ACK that [is possible](Self::is_possible), and reports the outcome of each transmission that it
    /// settles. `shows_reordering` is false if late arrivals may have another cause.
    pub(super) fn on_ack(
        &mut self,
        now: Instant,
        (ack, ranges): (&Ack, impl Iterator<Item = Range<PacketNumber>>),
        shows_reordering: bool,
        rtt: &Rtt,
        mut on_outcome: impl FnMut(Outcome, Transmission),
        on_lost: impl FnMut(PacketNumber, &Packet<B>),
    ) -> AckResult {
        let mut result = AckResult { timing: self.measure(now, ack), ..AckResult::default() };
        let delivered_before = self.latest_delivered;
        let mut overtaken = Duration::ZERO;
        for range in std::iter::once(PacketNumber::ZERO..ack.next).chain(ranges) {
            while let Some(newly) = { self.unacknowledged.within(range.clone()).next() } {
                self.unacknowledged.remove(newly.clone());
                self.lost.remove(newly.clone());
                result.arrived += newly.end - newly.start;
                for number in PacketNumber::each(&newly) {
                    let sent_at = self.on_arrived(now, number, rtt, &mut on_outcome);
                    overtaken = overtaken.max(delivered_before - sent_at);
                    self.latest_delivered = self.latest_delivered.max(sent_at);
                }
            }
        }
        let ping_sent_at = Instant::ZERO + Duration::from_nanos(ack.ping);
        self.latest_delivered = self.latest_delivered.max(ping_sent_at);
        self.adapt_reordering(now, if shows_reordering { overtaken } else { Duration::ZERO }, rtt);
        self.detect_losses(rtt, &mut result, on_outcome, on_lost);

        let oldest = self.unacknowledged.first_run().map_or(self.next_number(), |run| run.start);
        self.packets.drain(..(oldest - self.oldest) as usize);
        self.oldest = oldest;
        debug_assert!(self.buffers <= self.packets.len());
        debug_assert!(!self.packets.is_empty() || (self.bytes_in_flight == 0 && self.lost.is_empty()));
        result
    }

    /// Times the highest packet, if that is new (RFC 9002, section 5.1) and was sent only once (RFC 6298, section 3).
    fn measure(&mut self, now: Instant, ack: &Ack) -> Option<Timing> {
        if ack.frontier <= self.frontier {
            return None;
        }
        self.frontier = ack.frontier;
        let sent_at =
            self.get(ack.frontier - 1).filter(|packet| packet.previously_sent_at.is_none())?.sent_at;
        let transit = ack.arrived.as_secs_f64() - (sent_at - Instant::ZERO).as_secs_f64();
        Some(Timing { sent_at, rtt: (now - sent_at).saturating_sub(ack.delay), transit })
    }

    /// Returns when the transmission that arrived had left.
    fn on_arrived(
        &mut self,
        now: Instant,
        number: PacketNumber,
        rtt: &Rtt,
        on_outcome: &mut impl FnMut(Outcome, Transmission),
    ) -> Instant {
        let packet = &mut self.packets[(number - self.oldest) as usize];
        if packet.datagram.take().is_some() {
            self.buffers -= 1;
        }
        let bytes = std::mem::take(&mut packet.bytes) as usize;
        if bytes > 0 {
            self.bytes_in_flight -= bytes;
            let transmission = Transmission { number, is_ect: packet.is_ect };
            on_outcome(Outcome { sent_at: packet.sent_at, bytes, fate: Fate::Arrived }, transmission);
        }
        match packet.previously_sent_at {
            // An ACK that comes sooner than any round trip is for the earlier one (RFC 8985, section 6.2, step 2).
            Some(earlier) if now - packet.sent_at < rtt.min() => earlier,
            _ => packet.sent_at,
        }
    }

    fn adapt_reordering(&mut self, now: Instant, overtaken: Duration, rtt: &Rtt) {
        // Beyond the limit, it is likelier that the ACKs for the packet were lost.
        let limit = (rtt.min() / 2).max(SHORT_PATH_REORDERING);
        if overtaken > self.reordering / 2 && overtaken <= limit {
            self.reordering = self.reordering.max(overtaken);
            self.reordered_at = now;
        } else if now - self.reordered_at > REORDERING_MEMORY {
            self.reordering /= 2;
            self.reordered_at = now;
        }
    }

    /// RFC 8985, section 6.2, step 5, except that only later arrivals move the cutoff, and never the clock.
    fn detect_losses(
        &mut self,
        rtt: &Rtt,
        result: &mut AckResult,
        mut on_outcome: impl FnMut(Outcome, Transmission),
        mut on_lost: impl FnMut(PacketNumber, &Packet<B>),
    ) {
        let cutoff = self.latest_delivered - self.reordering_window(rtt);
        while let Some(&(number, sent_at)) = self.order.front() {
            if let Some(packet) =
                self.get(number).filter(|packet| packet.bytes > 0 && packet.sent_at == sent_at)
            {
                if sent_at >= cutoff {
                    break;
                }
                if let Some(datagram) = &packet.datagram {
                    on_lost(number, datagram);
                }
                let transmission = Transmission { number, is_ect: packet.is_ect };
                let bytes = std::mem::take(&mut packet.bytes) as usize;
                self.bytes_in_flight -= bytes;
                self.lost.insert(number..number + 1);
                if bytes == SKIPPED_BYTES {
                    result.is_skipped_number_lost = true;
                } else {
                    result.lost += 1;
                    result.first_lost.get_or_insert(number);
                    self.last_fate = self.last_fate.then_lost();
                    on_outcome(Outcome { sent_at, bytes, fate: self.last_fate }, transmission);
                }
            } else {
                self.last_fate = Fate::Arrived;
            }
            self.order.pop_front();
        }
    }
}
