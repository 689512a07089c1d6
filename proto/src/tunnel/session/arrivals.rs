//! Which data packets have arrived, and when to tell the sender.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::flight::MAX_SPAN;
use crate::range_set::RangeSet;
use crate::tunnel::wire::{Ack, MAX_RANGES};
use crate::{Discard, Instant, earliest};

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
pub(super) struct Arrivals {
    /// The complement of the receiver's loss list.
    received: RangeSet,
    /// Those of the peer's other lanes.
    pub(super) other_holes: usize,
    /// One past the highest packet, and when that came.
    frontier: u64,
    frontier_at: Instant,
    /// The last packet of each recent run of consecutive arrivals, the newest first.
    runs: VecDeque<u64>,
    pub(super) marked: u32,
    pub(super) rebuilt: u32,
    ping: u64,

    ack_at: Option<Instant>,
    new_packets: u32,
    new_runs: usize,
    /// Scratch space for an ACK's ranges.
    ranges: Vec<Range<u64>>,
}

impl Arrivals {
    /// The first packet that has not arrived.
    #[inline]
    fn next(&self) -> u64 {
        self.received.first_run().filter(|range| range.start == 0).map_or(0, |range| range.end)
    }

    pub(super) fn holes(&self) -> usize {
        self.received.ranges()
    }

    pub(super) fn frontier(&self) -> u64 {
        self.frontier
    }

    #[inline]
    pub(super) fn has(&self, number: u64) -> bool {
        number < self.frontier && self.received.containing(number).is_some()
    }

    /// Whether packet `number` could be recorded.
    #[inline]
    pub(super) fn admits(&self, number: u64) -> Result<(), Discard> {
        let extends_a_run = || number == 0 || self.has(number - 1);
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
    pub(super) fn record(&mut self, now: Instant, number: u64, min_rtt: Duration) {
        self.received.insert(number..number + 1);
        if number >= self.frontier {
            (self.frontier, self.frontier_at) = (number + 1, now);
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

    /// Whether an ACK should leave before another packet is recorded.
    pub(super) fn is_overdue(&self) -> bool {
        self.new_packets >= PACKETS_PER_ACK || self.new_runs >= RUNS_PER_ACK
    }

    pub(super) fn on_ping(&mut self, now: Instant, number: u64) {
        self.ping = self.ping.max(number);
        self.ack_now(now);
    }

    pub(super) fn ack_now(&mut self, now: Instant) {
        self.ack_at = earliest([self.ack_at, Some(now)]);
    }

    pub(super) fn ack_at(&self) -> Option<Instant> {
        self.ack_at
    }

    /// The ACK to send now. Its budget and epoch are left for the caller.
    pub(super) fn take_ack(&mut self, now: Instant) -> (Ack, &[Range<u64>]) {
        (self.ack_at, self.new_packets, self.new_runs) = (None, 0, 0);
        let next = self.next();
        self.ranges.clear();
        if self.received.ranges() <= MAX_RANGES {
            self.ranges.extend(self.received.within(next..self.frontier));
        } else {
            let recent = std::iter::once(self.frontier - 1)
                .chain(self.runs.iter().copied())
                .filter(|&number| number > next);
            for range in recent.filter_map(|number| self.received.containing(number)) {
                if self.ranges.len() < MAX_RANGES && !self.ranges.contains(&range) {
                    self.ranges.push(range);
                }
            }
        }
        let Self { frontier, frontier_at, ping, marked, rebuilt, .. } = *self;
        let (arrived, delay) = (frontier_at - Instant::ZERO, now - frontier_at);
        (Ack { next, frontier, arrived, delay, ping, marked, rebuilt, ..Ack::default() }, &self.ranges)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holes_are_limited_over_all_lanes_and_can_still_be_filled() {
        let mut arrivals = Arrivals { other_holes: MAX_HOLES - 2, ..Arrivals::default() };
        for number in [0, 2] {
            assert_eq!(arrivals.admits(number), Ok(()));
            arrivals.record(Instant::ZERO, number, Duration::ZERO);
        }
        assert_eq!([1, 3, 4].map(|number| arrivals.admits(number)), [Ok(()), Ok(()), Err(Discard::NoRoom)]);
    }
}
