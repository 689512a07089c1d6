//! Which data packets have arrived, and when to tell the sender.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::MAX_SPAN;
use crate::range_set::RangeSet;
use crate::tunnel::wire::{Ack, MAX_RANGES, PacketNumber};
use crate::{Discard, Ecn, Instant, earliest};

/// An ACK waits a sixteenth of the round trip, within these bounds.
const ACK_DELAY: std::ops::RangeInclusive<Duration> = Duration::from_micros(250)..=Duration::from_millis(5);
const PACKETS_PER_ACK: u32 = 256;
/// So each run of arrivals is named in at least four ACKs, and losing some of them costs nothing.
const RUNS_PER_ACK: usize = MAX_RANGES / 4;
/// Bounds the memory and time that a sender can make us spend on holes.
const MAX_HOLES: usize = 1 << 17;

pub(super) fn ack_delay(min_rtt: Duration) -> Duration {
    (min_rtt / 16).clamp(*ACK_DELAY.start(), *ACK_DELAY.end())
}

#[derive(Debug, Default)]
pub(in crate::tunnel::session) struct AckTracker {
    /// The complement of the receiver's loss list.
    received: RangeSet<PacketNumber>,
    /// Those of the peer's other lanes.
    pub(in crate::tunnel::session) other_holes: usize,
    /// One past the highest packet, and when that came.
    frontier: PacketNumber,
    frontier_at: Instant,
    /// The last packet of each recent run of consecutive arrivals, the newest first.
    runs: VecDeque<PacketNumber>,
    /// Packets by their ECN field, and those that were rebuilt from repairs. All wrap.
    ecn_counts: [u32; 4],
    rebuilt: u32,
    /// The highest number that a ping has carried.
    ping: u64,

    ack_at: Option<Instant>,
    new_packets: u32,
    new_runs: usize,
    /// Scratch space for an ACK's ranges.
    ranges: Vec<Range<PacketNumber>>,
}

impl AckTracker {
    /// The first packet that has not arrived.
    #[inline]
    pub(in crate::tunnel::session) fn next(&self) -> PacketNumber {
        match self.received.first_run() {
            Some(run) if run.start == PacketNumber::ZERO => run.end,
            _ => PacketNumber::ZERO,
        }
    }

    pub(in crate::tunnel::session) fn holes(&self) -> usize {
        self.received.ranges()
    }

    pub(in crate::tunnel::session) fn frontier(&self) -> PacketNumber {
        self.frontier
    }

    #[inline]
    pub(in crate::tunnel::session) fn has(&self, number: PacketNumber) -> bool {
        number < self.frontier && self.received.containing(number).is_some()
    }

    /// Whether packet `number` could be recorded.
    #[inline]
    pub(in crate::tunnel::session) fn admits(&self, number: PacketNumber) -> Result<(), Discard> {
        let extends_a_run = || number == PacketNumber::ZERO || self.has(number - 1);
        if self.has(number) {
            Err(Discard::Duplicate)
        } else if number >= self.next() + MAX_SPAN
            || (self.holes() + self.other_holes >= MAX_HOLES && !extends_a_run())
        {
            Err(Discard::NoRoom)
        } else {
            Ok(())
        }
    }

    #[inline(always)]
    pub(in crate::tunnel::session) fn record(
        &mut self,
        now: Instant,
        number: PacketNumber,
        min_rtt: Duration,
    ) {
        debug_assert!(!self.has(number), "a packet is delivered only once");
        self.received.insert(number..number + 1);
        if number >= self.frontier {
            self.frontier = number + 1;
            self.frontier_at = now;
        }
        match self.runs.front_mut() {
            Some(last) if *last + 1 == number => *last = number,
            _ => {
                self.runs.truncate(2 * MAX_RANGES);
                self.runs.push_front(number);
                self.new_runs += 1;
            }
        }
        self.new_packets += 1;
        if self.is_overdue() {
            self.ack_at = Some(now);
        } else if self.ack_at.is_none() {
            self.ack_at = Some(now + ack_delay(min_rtt));
        }
    }

    #[inline]
    pub(in crate::tunnel::session) fn count_ecn(&mut self, ecn: Ecn) {
        let count = &mut self.ecn_counts[ecn as usize];
        *count = count.wrapping_add(1);
    }

    pub(in crate::tunnel::session) fn on_rebuilt(&mut self) {
        self.rebuilt = self.rebuilt.wrapping_add(1);
    }

    /// Whether an ACK should leave before another packet is recorded.
    pub(in crate::tunnel::session) fn is_overdue(&self) -> bool {
        self.new_packets >= PACKETS_PER_ACK || self.new_runs >= RUNS_PER_ACK
    }

    pub(in crate::tunnel::session) fn on_ping(&mut self, now: Instant, number: u64) {
        self.ping = self.ping.max(number);
        self.ack_now(now);
    }

    pub(in crate::tunnel::session) fn ack_now(&mut self, now: Instant) {
        self.ack_at = earliest([self.ack_at, Some(now)]);
    }

    pub(in crate::tunnel::session) fn ack_at(&self) -> Option<Instant> {
        self.ack_at
    }

    /// The ACK to send now. Its budget and epoch are left for the caller.
    pub(in crate::tunnel::session) fn take_ack(&mut self, now: Instant) -> (Ack, &[Range<PacketNumber>]) {
        self.ack_at = None;
        self.new_packets = 0;
        self.new_runs = 0;
        let next = self.next();
        self.ranges.clear();
        if self.received.ranges() <= MAX_RANGES {
            self.ranges.extend(self.received.within(next..self.frontier));
        } else {
            // The runs that have grown most recently go first, as in RFC 2018, section 4.
            let recent = std::iter::once(self.frontier - 1)
                .chain(self.runs.iter().copied())
                .filter(|&number| number > next);
            for range in recent.filter_map(|number| self.received.containing(number)) {
                if self.ranges.len() < MAX_RANGES && !self.ranges.contains(&range) {
                    self.ranges.push(range);
                }
            }
        }
        let Self { frontier, frontier_at, ping, ecn_counts, rebuilt, .. } = *self;
        let count = |ecn: Ecn| ecn_counts[ecn as usize];
        let (marked, ect) = (count(Ecn::Ce), Some([count(Ecn::Ect0), count(Ecn::Ect1)]));
        let (arrived, delay) = (frontier_at - Instant::ZERO, now - frontier_at);
        (Ack { next, frontier, arrived, delay, ping, marked, ect, rebuilt, ..Ack::default() }, &self.ranges)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holes_are_limited_over_all_lanes_and_can_still_be_filled() {
        let mut tracker = AckTracker { other_holes: MAX_HOLES - 2, ..AckTracker::default() };
        for number in [0, 2].map(PacketNumber) {
            assert_eq!(tracker.admits(number), Ok(()));
            tracker.record(Instant::ZERO, number, Duration::ZERO);
        }
        assert_eq!(
            [1, 3, 4].map(|number| tracker.admits(PacketNumber(number))),
            [Ok(()), Ok(()), Err(Discard::NoRoom)]
        );
    }
}
