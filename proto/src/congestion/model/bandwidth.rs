//! Our share of the bottleneck, and the least that we settle for.

use std::collections::VecDeque;

use super::cycle::{LONGEST_CYCLE, Phase};
use super::intervals::Measurement;

/// A loss-based competitor keeps the queue full whatever we do, so yielding to delay alone would starve us.
/// We yield down to this share of the most that the path has given.
const FLOOR_SHARE: f64 = 0.4;
/// The floor sinks by this factor for each interval in which the path does not carry it.
const FLOOR_DECAY: f64 = 0.92;

#[derive(Debug, Default)]
pub(super) struct Bandwidth {
    /// What got through in the latest intervals that tested the path. Idle time adds none, and ages none.
    recent: VecDeque<f64>,
    estimate: f64,
    floor: f64,
}

impl Bandwidth {
    pub(super) fn estimate(&self) -> f64 {
        self.estimate
    }

    pub(super) fn floor(&self) -> f64 {
        self.floor
    }

    pub(super) fn observe(&mut self, measured: &Measurement, through: f64, overflow: f64, is_starting: bool) {
        let is_refused = through < 0.9 * measured.offered;
        let is_dip = matches!(measured.phase, Phase::DipIn | Phase::DipOut);
        if through > self.estimate
            || ((measured.was_backlogged || (is_refused && through > self.estimate / 4.0)) && !is_dip)
        {
            self.recent.truncate(LONGEST_CYCLE - 1);
            self.recent.push_front(through);
            self.estimate = self.recent.iter().copied().fold(0.0, f64::max);
        }
        let is_at_floor = measured.phase == Phase::Cruise
            && measured.was_backlogged
            && measured.offered <= 1.05 * self.floor;
        if is_at_floor && (overflow > 0.01 || through < 0.96 * self.floor) {
            self.floor = (FLOOR_DECAY * self.floor).min(1.25 * through);
        } else if !is_starting {
            self.floor = self.floor.max(FLOOR_SHARE * through.min(self.estimate));
        }
    }
}
