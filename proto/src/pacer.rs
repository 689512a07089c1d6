//! Spreads packets over time, in batches small enough for a shallow queue.

use std::time::Duration;

use crate::Instant;

/// Packets due within this time leave together, which saves wake-ups and system calls.
const BATCH_TIME: Duration = Duration::from_micros(250);
/// About what one segmentation-offload call takes.
const BATCH_PACKETS: u32 = 40;

/// A token bucket, kept as the time at which the next packet is paid for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Pacer {
    next: Instant,
}

impl Pacer {
    /// When a batch of packets, `period` apart, has been paid for.
    pub(crate) fn next_batch(&self, period: Duration) -> Instant {
        self.next + BATCH_TIME.min(period.saturating_mul(BATCH_PACKETS)).saturating_sub(period)
    }

    /// Whether a batch that has begun may go on.
    pub(crate) fn allows(&self, now: Instant) -> bool {
        self.next <= now
    }

    /// The same, with `delay` more to wait.
    pub(crate) fn delayed(self, delay: Duration) -> Self {
        Self { next: self.next + delay }
    }

    /// Shortens what is left to wait, for a pace that has risen.
    pub(crate) fn scale_debt(&mut self, now: Instant, factor: f64) {
        self.next = self.next.min(now + (self.next - now).mul_f64(factor));
    }

    /// Up to `credit` of sending time can have been saved up.
    #[inline]
    pub(crate) fn charge(&mut self, now: Instant, cost: Duration, credit: Duration) {
        self.next = self.next.max(now - credit) + cost;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sizes of the batches that leave in one second, if each wake-up is `late`.
    fn batches(period: Duration, late: Duration) -> Vec<u32> {
        let (mut pacer, mut now, mut sizes) = (Pacer::default(), Instant::ZERO, Vec::new());
        while now < Instant::ZERO + Duration::from_secs(1) {
            now = pacer.next_batch(period) + late;
            let mut size = 0;
            while pacer.allows(now) {
                pacer.charge(now, period, Duration::from_millis(1));
                size += 1;
            }
            sizes.push(size);
        }
        sizes
    }

    #[test]
    fn late_wake_ups_cost_no_throughput() {
        let sent: u32 = batches(Duration::from_micros(10), Duration::from_micros(500)).iter().sum();
        assert!((99_900..100_100).contains(&sent), "{sent}");
    }

    #[test]
    fn fast_senders_batch_and_slow_ones_do_not() {
        assert!(batches(Duration::from_micros(10), Duration::ZERO).iter().all(|&size| size == 25));
        assert!(batches(Duration::from_millis(2), Duration::ZERO).iter().all(|&size| size == 1));
    }
}
