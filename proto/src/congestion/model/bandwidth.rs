//! Our share of the bottleneck: the rate at which it has lately passed our packets.

use super::Signs;
use super::intervals::Measurement;

/// The estimate averages over this many seconds, and longer on a noisy path.
const MEMORY: f64 = 0.06;
const MEMORY_PER_NOISE: f64 = 10.0;
/// Overflow counts for more than it is, which leaves headroom. A mark counts for part of a loss.
const OVERFLOW_WEIGHT: f64 = 1.25;
const MARK_WEIGHT: f64 = 0.25;
/// A slowdown is undone only if it began at most this many seconds ago.
const UNDO_TIME: f64 = 2.0;

/// A terabit per second. No report from a peer takes the estimate further.
const MOST: f64 = 125e9;

/// In bytes per second, of which some will be lost at random.
#[derive(Debug, Default)]
pub(super) struct Bandwidth {
    estimate: f64,
    least: f64,
    /// The sum of all raises.
    gains: f64,
    /// The estimate when there was last no queue.
    unqueued: f64,
}

/// The rate at which a probe or the train passed the bottleneck. `random` is the loss that does not count.
pub(super) fn tested(measured: &Measurement, signs: &Signs, random: f64) -> Option<f64> {
    let growth = (signs.queue.growth() - signs.target / 2.0).max(0.0);
    // The sample may come from before the end, or the queue may have filled up and dropped the rest.
    let slope = growth / measured.late?.offset.max(measured.seconds / measured.packets);
    let by_delay = measured.bytes / (measured.seconds * (1.0 + slope));
    let survival = (1.0 - signs.overflow).min((1.05 - measured.loss()) / (1.0 - random));
    let by_arrivals = measured.bytes * survival / (measured.seconds + growth);
    Some(by_delay.min(by_arrivals).min(measured.plan.pace))
}

impl Bandwidth {
    pub(super) fn new(estimate: f64, least: f64) -> Self {
        Self { estimate, least, ..Self::default() }
    }

    pub(super) fn estimate(&self) -> f64 {
        self.estimate
    }

    pub(super) fn gains(&self) -> f64 {
        self.gains
    }

    pub(super) fn raise_to(&mut self, rate: f64) {
        let rate = rate.min(MOST);
        self.gains += (rate - self.estimate).max(0.0);
        self.estimate = self.estimate.max(rate);
    }

    pub(super) fn scale(&mut self, factor: f64) {
        self.estimate = (self.estimate * factor).max(self.least);
    }

    /// The queue that has stood for `seconds` was none.
    pub(super) fn undo(&mut self, seconds: f64) {
        if seconds < UNDO_TIME {
            self.raise_to(self.unqueued);
        }
    }

    /// Follows an interval at cruising pace, of which the share `dropped` did not pass. Without a sign that the
    /// bottleneck held it back, it is only a lower bound.
    pub(super) fn track(&mut self, measured: &Measurement, signs: &Signs, dropped: f64) {
        if measured.was_backlogged && measured.packets > 2.0 {
            // What left before a raise says nothing against it.
            let offered = measured.offered() + self.gains - measured.plan.gains;
            let excess = (OVERFLOW_WEIGHT * dropped + MARK_WEIGHT * signs.marks).min(0.9);
            let bytes = offered * measured.seconds * (1.0 - excess);
            // Bytes and time are averaged apart, so that the jitter of successive intervals cancels.
            let memory = MEMORY + MEMORY_PER_NOISE * signs.noise;
            let seconds = (memory + measured.seconds + signs.queue.growth()).max(memory / 2.0);
            let estimate = (self.estimate * memory + bytes) / seconds;
            if signs.queue.exceeds(0.0) || excess > 0.0 || estimate > self.estimate {
                self.estimate = estimate.clamp(self.least, MOST);
            }
        }
        if !signs.queue.remains() {
            self.unqueued = self.estimate;
        }
    }
}
