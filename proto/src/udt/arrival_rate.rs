//! What the receiver can tell about the path from when packets arrive.
//!
//! Packets reach us in batches that share one timestamp, so the gap between two neighbours is mostly
//! zero. The arrival speed is therefore sampled over spans of time rather than per packet.

use std::time::Duration;

use crate::Instant;

/// A packet whose number is a multiple of this is sent back to back with the next.
const PAIR_INTERVAL: u32 = 16;
/// The shortest span over which the arrival speed is sampled.
const MIN_SPAN: Duration = Duration::from_micros(500);
/// What a pair in one batch counts as: stock UDT's clock resolution.
const MIN_PAIR_GAP: Duration = Duration::from_micros(1);

pub(super) fn starts_pair(seq: crate::wire::SeqNo) -> bool {
    seq.word().is_multiple_of(PAIR_INTERVAL)
}

#[derive(Debug, Default)]
pub(super) struct ArrivalRate {
    /// When the current span began and when its last packet came, and the packets after its beginning.
    span: Option<(Instant, Instant, u32)>,
    gaps: Gaps<16>,
    /// The number and arrival of the previous packet, if it began a pair.
    pair_start: Option<(u64, Instant)>,
    pair_gaps: Gaps<64>,
}

impl ArrivalRate {
    pub(super) fn record(&mut self, now: Instant, number: u64, starts_pair: bool) {
        self.span = Some(match self.span {
            None => (now, now, 0),
            Some((start, ..)) if start == now => (start, now, 0),
            // A span closes only when the next batch begins, so that it counts its last batch whole.
            Some((start, last, count)) if now != last && last - start >= MIN_SPAN => {
                self.gaps.push((last - start) / count);
                (last, now, 1)
            }
            Some((start, _, count)) => (start, now, count.saturating_add(1)),
        });
        if let Some((first, at)) = self.pair_start
            && first + 1 == number
        {
            self.pair_gaps.push((now - at).max(MIN_PAIR_GAP));
        }
        self.pair_start = starts_pair.then_some((number, now));
    }

    /// Packets per second, or zero.
    pub(super) fn speed(&self) -> u32 {
        self.gaps.rate()
    }

    /// Packets per second, or zero.
    pub(super) fn capacity(&self) -> u32 {
        self.pair_gaps.rate()
    }
}

/// The last `N` gaps, in nanoseconds.
#[derive(Debug)]
struct Gaps<const N: usize> {
    ring: [u32; N],
    count: usize,
}

impl<const N: usize> Default for Gaps<N> {
    fn default() -> Self {
        Self { ring: [0; N], count: 0 }
    }
}

impl<const N: usize> Gaps<N> {
    fn push(&mut self, gap: Duration) {
        self.ring[self.count % N] = gap.as_nanos().clamp(1, u32::MAX.into()) as u32;
        self.count += 1;
    }

    /// The rate that the gaps within a factor of eight of the median imply; zero unless most are.
    fn rate(&self) -> u32 {
        let mut ring = self.ring;
        let gaps = &mut ring[..self.count.min(N)];
        if gaps.is_empty() {
            return 0;
        }
        let median = u64::from(*gaps.select_nth_unstable(gaps.len() / 2).1);
        let typical =
            gaps.iter().map(|&gap| u64::from(gap)).filter(|&gap| gap * 8 > median && gap < median * 8);
        let (count, sum) = typical.fold((0, 0), |(count, sum), gap| (count + 1, sum + gap));
        if count * 2 > gaps.len() as u64 { (count * 1_000_000_000).div_ceil(sum) as u32 } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn observe(arrival_micros: impl Fn(u64) -> u64) -> ArrivalRate {
        let mut arrivals = ArrivalRate::default();
        for number in 0..2000 {
            arrivals.record(
                Instant::ZERO + Duration::from_micros(arrival_micros(number)),
                number,
                number % 16 == 0,
            );
        }
        arrivals
    }

    #[test]
    fn batches_do_not_distort_the_speed() {
        assert_eq!(observe(|number| number / 40 * 400).speed(), 100_000);
    }

    #[test]
    fn pauses_do_not_distort_the_speed() {
        assert_eq!(observe(|number| number * 100 + number / 50 * 1_000_000).speed(), 10_000);
    }

    #[test]
    fn pairs_reveal_the_capacity_behind_a_slow_sender() {
        let arrivals = observe(|number| if number % 16 == 1 { number * 1000 - 980 } else { number * 1000 });
        assert_eq!(arrivals.capacity(), 50_000);
    }
}
