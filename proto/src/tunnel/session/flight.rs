//! The packets that are under way, and which of them are lost.
//!
//! A packet is lost once something that left sufficiently later has arrived (RACK, RFC 8985). That holds for
//! retransmissions too. Where no data follows, a ping provides the evidence, so no timeout has to guess.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use crate::congestion::{Outcome, Timing};
use crate::range_set::RangeSet;
use crate::rtt::Rtt;
use crate::tunnel::holdings::trim;
use crate::tunnel::wire::Ack;
use crate::{Buffer, Instant, Packet};

/// The most packets from the oldest unacknowledged to the newest: five round trips at 100 Gbit/s and 100 ms.
pub(super) const MAX_SPAN: u64 = 1 << 22;
const MIN_TOLERANCE: Duration = Duration::from_micros(500);
/// Reordering is tolerated up to half a round trip, or this if that is less.
const MAX_TOLERANCE: Duration = Duration::from_millis(10);
/// The tolerance halves when no reordering has come near it for this long.
const TOLERANCE_MEMORY: Duration = Duration::from_secs(10);
/// No real packet is so short.
const DECOY_BYTES: usize = 1;

struct Sent<B> {
    /// Sealed, and sent again as it is. `None` once acknowledged or withdrawn.
    datagram: Option<Packet<B>>,
    /// The latest transmission, and the one before if there was one.
    at: Instant,
    before: Option<Instant>,
    /// Bytes of the latest transmission, or zero once it is no longer under way.
    bytes: u32,
}

/// What one ACK has changed.
#[derive(Default)]
pub(super) struct News {
    pub(super) arrived: u64,
    pub(super) lost: u64,
    pub(super) first_lost: Option<u64>,
    pub(super) is_decoy_lost: bool,
    pub(super) timing: Option<Timing>,
}

pub(super) struct Flight<B> {
    /// The packets from `base` on.
    sent: VecDeque<Sent<B>>,
    base: u64,
    unacknowledged: RangeSet,
    /// The sender's loss list.
    lost: RangeSet,
    /// Transmissions in the order in which they left. Entries that have been settled are skipped.
    order: VecDeque<(u64, Instant)>,
    bytes: usize,
    /// How many of `sent` still have their datagram.
    buffers: usize,
    frontier: u64,
    /// When the latest packet or ping that is known to have arrived left.
    evidence: Instant,
    /// The furthest that a packet has lately been overtaken, and when.
    reordering: (Duration, Instant),
}

impl<B> Default for Flight<B> {
    fn default() -> Self {
        Self {
            sent: VecDeque::new(),
            base: 0,
            unacknowledged: RangeSet::default(),
            lost: RangeSet::default(),
            order: VecDeque::new(),
            bytes: 0,
            buffers: 0,
            frontier: 0,
            evidence: Instant::ZERO,
            reordering: Default::default(),
        }
    }
}

impl<B: Buffer> Flight<B> {
    /// From the oldest unacknowledged packet to the number that the next will get.
    pub(super) fn span(&self) -> Range<u64> {
        self.base..self.base + self.sent.len() as u64
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn buffers(&self) -> usize {
        self.buffers
    }

    pub(super) fn trim(&mut self) {
        trim(&mut self.sent);
        trim(&mut self.order);
    }

    pub(super) fn has_lost(&self) -> bool {
        !self.lost.is_empty()
    }

    /// How much later than a packet something else may leave, and still arrive first.
    pub(super) fn tolerance(&self, rtt: &Rtt) -> Duration {
        (self.reordering.0 * 5 / 4).max(rtt.min() / 32).max(MIN_TOLERANCE)
    }

    fn get(&mut self, number: u64) -> Option<&mut Sent<B>> {
        self.sent.get_mut(number.checked_sub(self.base)? as usize)
    }

    /// The sealed packet, if it is still held.
    pub(super) fn datagram(&mut self, number: u64) -> Option<&mut Packet<B>> {
        self.get(number)?.datagram.as_mut()
    }

    /// Gives up the sealed packet. Its number still has to be acknowledged.
    pub(super) fn withdraw(&mut self, number: u64) -> Option<Packet<B>> {
        self.get(number)?.datagram.take().inspect(|_| self.buffers -= 1)
    }

    #[inline(always)]
    pub(super) fn on_sent(&mut self, now: Instant, datagram: Packet<B>, bytes: usize) {
        self.buffers += 1;
        self.record(now, Some(datagram), bytes);
    }

    /// Uses up a number for nothing. It is under way until it counts as lost, but that is no news.
    pub(super) fn pass_over(&mut self, now: Instant) {
        self.record(now, None, DECOY_BYTES);
    }

    #[inline(always)]
    fn record(&mut self, now: Instant, datagram: Option<Packet<B>>, bytes: usize) {
        let number = self.span().end;
        self.sent.push_back(Sent { datagram, at: now, before: None, bytes: bytes as u32 });
        self.unacknowledged.insert(number..number + 1);
        self.order.push_back((number, now));
        self.bytes += bytes;
    }

    /// The next packet to send again. [`on_resent`](Self::on_resent) must follow.
    pub(super) fn next_lost(&mut self) -> Option<u64> {
        self.lost.pop_first()
    }

    pub(super) fn on_resent(&mut self, now: Instant, number: u64, bytes: usize) {
        let sent = self.get(number).expect("lost packets are unacknowledged");
        (sent.before, sent.at, sent.bytes) = (Some(sent.at), now, bytes as u32);
        self.order.push_back((number, now));
        self.bytes += bytes;
    }

    /// Whether an ACK names only packets and pings that have left.
    pub(super) fn is_possible(
        &self,
        now: Instant,
        ack: &Ack,
        mut ranges: impl Iterator<Item = Range<u64>>,
    ) -> bool {
        ack.frontier <= self.span().end
            && ranges.all(|range| range.end <= ack.frontier)
            && Duration::from_nanos(ack.ping) <= now - Instant::ZERO
    }

    /// Applies an ACK that [is possible](Self::is_possible), and reports the outcome of each transmission that it settles.
    /// `shows_reordering` is false if late arrivals may have another cause.
    pub(super) fn on_ack(
        &mut self,
        now: Instant,
        (ack, ranges): (&Ack, impl Iterator<Item = Range<u64>>),
        shows_reordering: bool,
        rtt: &Rtt,
        mut report: impl FnMut(Outcome),
    ) -> News {
        let ping_sent = Instant::ZERO + Duration::from_nanos(ack.ping);
        let mut news = News { timing: self.time(now, ack), ..News::default() };
        let (earlier_evidence, mut overtaken) = (self.evidence, Duration::ZERO);
        for range in std::iter::once(0..ack.next).chain(ranges) {
            while let Some(part) = { self.unacknowledged.within(range.clone()).next() } {
                self.unacknowledged.remove(part.clone());
                self.lost.remove(part.clone());
                news.arrived += part.end - part.start;
                for number in part {
                    let left = self.settle_arrived(now, number, rtt, &mut report);
                    overtaken = overtaken.max(earlier_evidence - left);
                    self.evidence = self.evidence.max(left);
                }
            }
        }
        self.evidence = self.evidence.max(ping_sent);
        self.learn_reordering(now, if shows_reordering { overtaken } else { Duration::ZERO }, rtt);
        self.find_losses(rtt, &mut news, &mut report);

        let oldest = self.unacknowledged.first_run().map_or(self.span().end, |run| run.start);
        self.sent.drain(..(oldest - self.base) as usize);
        self.base = oldest;
        news
    }

    /// Only a packet that was sent once can be timed.
    fn time(&mut self, now: Instant, ack: &Ack) -> Option<Timing> {
        if ack.frontier <= self.frontier {
            return None;
        }
        self.frontier = ack.frontier;
        let sent_at = self.get(ack.frontier - 1).filter(|sent| sent.before.is_none())?.at;
        let transit = ack.arrived.as_secs_f64() - (sent_at - Instant::ZERO).as_secs_f64();
        Some(Timing { sent_at, rtt: (now - sent_at).saturating_sub(ack.delay), transit })
    }

    /// Returns when the transmission that arrived had left.
    fn settle_arrived(
        &mut self,
        now: Instant,
        number: u64,
        rtt: &Rtt,
        report: &mut impl FnMut(Outcome),
    ) -> Instant {
        let sent = &mut self.sent[(number - self.base) as usize];
        self.buffers -= usize::from(sent.datagram.take().is_some());
        let bytes = std::mem::take(&mut sent.bytes) as usize;
        if bytes > 0 {
            self.bytes -= bytes;
            report(Outcome { sent_at: sent.at, bytes, arrived: true });
        }
        sent.before.filter(|_| now - sent.at < rtt.min()).unwrap_or(sent.at)
    }

    fn learn_reordering(&mut self, now: Instant, overtaken: Duration, rtt: &Rtt) {
        let (extent, seen) = &mut self.reordering;
        // Beyond the limit, it is likelier that the ACKs for the packet were lost.
        if overtaken > *extent / 2 && overtaken <= (rtt.min() / 2).max(MAX_TOLERANCE) {
            (*extent, *seen) = (overtaken.max(*extent), now);
        } else if now - *seen > TOLERANCE_MEMORY {
            (*extent, *seen) = (*extent / 2, now);
        }
    }

    fn find_losses(&mut self, rtt: &Rtt, news: &mut News, report: &mut impl FnMut(Outcome)) {
        let cutoff = self.evidence - self.tolerance(rtt);
        while let Some(&(number, at)) = self.order.front() {
            if let Some(sent) = self.get(number).filter(|sent| sent.bytes > 0 && sent.at == at) {
                if at >= cutoff {
                    break;
                }
                let bytes = std::mem::take(&mut sent.bytes) as usize;
                self.bytes -= bytes;
                self.lost.insert(number..number + 1);
                if bytes == DECOY_BYTES {
                    news.is_decoy_lost = true;
                } else {
                    news.lost += 1;
                    news.first_lost.get_or_insert(number);
                    report(Outcome { sent_at: at, bytes, arrived: false });
                }
            }
            self.order.pop_front();
        }
    }
}
