//! What the receiver can tell about the path from when packets arrive.
//!
//! Packets reach us in batches that share one timestamp, so the gap between two neighbours is mostly
//! zero. The arrival speed is therefore sampled over spans of time rather than per packet.
//!
//! A span must not take in the pause between two flights. The sender sizes its window by the speed, so a speed
//! of one window per round trip would keep a small window small for good.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Instant;

/// A packet whose number is a multiple of this is sent back to back with the next.
const PAIR_INTERVAL: u32 = 16;
/// A span ends once it is this long, or at a pause.
const SPAN_TIME: Duration = Duration::from_micros(500);
/// No host gathers a batch for longer, so a longer gap is a pause.
const MAX_BATCH_TIME: Duration = Duration::from_millis(2);
/// What a pair in one batch counts as: stock UDT's clock resolution.
const MIN_PAIR_GAP: Duration = Duration::from_micros(1);

pub(super) fn starts_pair(seq: crate::wire::SeqNo) -> bool {
    seq.word().is_multiple_of(PAIR_INTERVAL)
}

#[derive(Debug, Default)]
pub(super) struct ArrivalRate {
    last_arrival: Option<Instant>,
    /// The packets that came at `last_arrival`, and the gap before them.
    batch: Span,
    /// The batches before it that are not yet among `spans`.
    span: Span,
    spans: Spans<16>,
    /// The number and arrival of the previous packet, if it began a pair.
    pair_start: Option<(u64, Instant)>,
    pairs: Spans<64>,
}

impl ArrivalRate {
    pub(super) fn record(&mut self, now: Instant, number: u64, starts_pair: bool) {
        if let Some(last) = self.last_arrival.replace(now) {
            if now > last {
                self.end_batch();
                self.batch = Span { time: now - last, packets: 0 };
            }
            self.batch.packets += 1;
        }
        if let Some((first, at)) = self.pair_start
            && first + 1 == number
        {
            self.pairs.push(Span { time: (now - at).max(MIN_PAIR_GAP), packets: 1 });
        }
        self.pair_start = starts_pair.then_some((number, now));
    }

    fn end_batch(&mut self) {
        let mut batch = self.batch;
        // Nothing tells how long the very first batch took.
        if batch.time.is_zero() {
            return;
        }
        if batch.time > MAX_BATCH_TIME {
            self.end_span();
            // A packet on its own keeps its gap: that is how a slow sender's arrive.
            if batch.packets > 1 {
                batch.time = MAX_BATCH_TIME;
            }
        }
        self.span.add(batch);
        if self.span.time >= SPAN_TIME {
            self.end_span();
        }
    }

    fn end_span(&mut self) {
        if self.span.packets > 0 {
            self.spans.push(std::mem::take(&mut self.span));
        }
    }

    /// Packets per second, or zero.
    pub(super) fn speed(&self) -> u32 {
        self.spans.rate()
    }

    /// Packets per second, or zero.
    pub(super) fn capacity(&self) -> u32 {
        self.pairs.rate()
    }
}

/// Some packets, and the time that they took to arrive.
#[derive(Clone, Copy, Debug, Default)]
struct Span {
    time: Duration,
    packets: u64,
}

impl Span {
    fn add(&mut self, other: Self) {
        self.time += other.time;
        self.packets += other.packets;
    }

    /// Seconds per packet.
    fn gap(self) -> f64 {
        self.time.as_secs_f64() / self.packets as f64
    }
}

/// The last `N` spans. None is empty.
#[derive(Debug, Default)]
struct Spans<const N: usize>(VecDeque<Span>);

impl<const N: usize> Spans<N> {
    fn push(&mut self, span: Span) {
        if self.0.len() == N {
            self.0.pop_front();
        }
        self.0.push_back(span);
    }

    fn packets(&self) -> u64 {
        self.0.iter().map(|span| span.packets).sum()
    }

    /// The gap of the median packet, in seconds.
    fn median_gap(&self) -> Option<f64> {
        let mut gaps = [(f64::INFINITY, 0); N];
        for (gap, span) in gaps.iter_mut().zip(&self.0) {
            *gap = (span.gap(), span.packets);
        }
        gaps.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let (half, mut passed) = (self.packets() / 2, 0);
        for (gap, packets) in gaps {
            passed += packets;
            if passed > half {
                return Some(gap);
            }
        }
        None
    }

    /// The rate of the packets whose gaps are within a factor of eight of the median; zero unless most are.
    fn rate(&self) -> u32 {
        let Some(median) = self.median_gap() else { return 0 };
        let mut typical = Span::default();
        for &span in &self.0 {
            if span.gap() * 8.0 > median && span.gap() < median * 8.0 {
                typical.add(span);
            }
        }
        if typical.packets * 2 > self.packets() { typical.gap().recip().round().max(1.0) as u32 } else { 0 }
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
    fn flights_shorter_than_a_span_show_the_paths_speed() {
        assert_eq!(observe(|number| number % 10 * 20 + number / 10 * 100_000).speed(), 50_000);
    }

    #[test]
    fn a_flight_in_one_batch_is_not_spread_over_the_pause_before_it() {
        assert_eq!(observe(|number| number / 20 * 100_000).speed(), 10_000);
    }

    #[test]
    fn a_slow_sender_is_measured_packet_by_packet() {
        assert_eq!(observe(|number| number * 10_000).speed(), 100);
    }

    #[test]
    fn pairs_reveal_the_capacity_behind_a_slow_sender() {
        let arrivals = observe(|number| if number % 16 == 1 { number * 1000 - 980 } else { number * 1000 });
        assert_eq!(arrivals.capacity(), 50_000);
    }
}
