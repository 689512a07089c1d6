//! Our share of the bottleneck: the most that has lately got through.

use std::collections::VecDeque;

use super::cycle::{LONGEST_CYCLE, Phase};
use super::intervals::Measurement;

/// In bytes per second.
#[derive(Debug, Default)]
pub(super) struct Bandwidth {
    /// The latest intervals that tested the path. Idle time adds none, and ages none.
    recent: VecDeque<f64>,
    estimate: f64,
}

impl Bandwidth {
    pub(super) fn estimate(&self) -> f64 {
        self.estimate
    }

    pub(super) fn observe(&mut self, measured: &Measurement, through: f64) {
        let was_refused = through < 0.9 * measured.offered && through > self.estimate / 4.0;
        let is_dip = matches!(measured.phase, Phase::DipIn | Phase::DipOut);
        if through > self.estimate || ((measured.was_backlogged || was_refused) && !is_dip) {
            self.recent.truncate(LONGEST_CYCLE - 1);
            self.recent.push_front(through);
            self.estimate = self.recent.iter().copied().fold(0.0, f64::max);
        }
    }

    /// The path keeps overflowing, so whatever got through before the last two intervals no longer does.
    pub(super) fn forget_older(&mut self) {
        self.recent.truncate(2);
        self.estimate = self.recent.iter().copied().fold(self.estimate / 2.0, f64::max);
        self.recent.push_back(self.estimate);
    }
}
