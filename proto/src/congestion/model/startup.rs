//! Finds the bandwidth of a path that is new, in a few round trips.
//!
//! A few packets show the delay, and a short train the bottleneck's rate. We go on at part of that, and probes
//! climb the rest. As in careful resume, a jump that proves too large is followed by a retreat below what got through.

use tracing::debug;

use super::Signs;
use super::intervals::Measurement;
use crate::congestion::Memory;

/// Packets per round trip that the path is taken to carry, before anything is known.
pub(super) const INITIAL_PACKETS: f64 = 32.0;
/// A short path is not a fast one for that.
pub(super) const MIN_INITIAL_RTT: f64 = 0.040;
/// The train's packets, and its bytes per second. Faster, a host's own jitter would drown what it measures.
pub(super) const TRAIN_PACKETS: f64 = 48.0;
pub(super) const TRAIN_PACE: f64 = 50e6;
/// A train gets most of a link that others fill, so only this part of its rate is taken.
const JUMP: f64 = 0.42;
/// One failure may be a burst of loss, jitter or a late host.
const LIVES: u32 = 2;
/// A retreat gives up this much per share of overload, down to a limit.
const RETREAT: f64 = 1.5;
const MAX_RETREAT: f64 = 0.65;
/// Seconds after which a queue that stands counts as a failure.
const PATIENCE: f64 = 0.3;

#[derive(Debug, Default)]
pub(super) struct Startup {
    lives: u32,
    awaits_train: bool,
    /// A test lost most of its packets and queued none: the path has no buffer, or that was full all along.
    suspects_overflow: bool,
    /// What an earlier session found.
    pub(super) memory: Option<Memory>,
}

impl Startup {
    pub(super) fn new() -> Self {
        Self { lives: LIVES, awaits_train: true, ..Self::default() }
    }

    pub(super) fn is_over(&self) -> bool {
        self.lives == 0
    }

    pub(super) fn awaits_train(&self) -> bool {
        self.awaits_train
    }

    pub(super) fn suspects_overflow(&self) -> bool {
        self.suspects_overflow && !self.is_over()
    }

    pub(super) fn suspect_overflow(&mut self) {
        self.suspects_overflow = true;
    }

    /// Returns the rate to jump to, if the train passed at `rate`. A path is remembered only if its delay is much
    /// the same, and the train has met nothing slower.
    pub(super) fn on_train(&mut self, rate: f64, base_rtt: f64) -> f64 {
        self.awaits_train = false;
        let is_same = |memory: &Memory| {
            (0.5..2.0).contains(&(base_rtt / memory.base_rtt))
                && rate > 0.7 * memory.bandwidth.min(TRAIN_PACE)
        };
        let remembered = self.memory.filter(is_same).map_or(0.0, |memory| memory.bandwidth / 2.0);
        (JUMP * rate).max(remembered)
    }

    pub(super) fn on_probe(&mut self, found_room: bool) {
        if found_room {
            self.lives = LIVES;
        } else {
            self.fail(1, "probes find no more room");
        }
    }

    /// Follows an interval at cruising pace. Returns the part of the bandwidth to keep.
    pub(super) fn on_cruise(&mut self, measured: &Measurement, signs: &Signs) -> f64 {
        let growth = signs.queue.growth();
        let is_growing = signs.queue.stands() && growth > 0.1 * measured.seconds + signs.noise;
        if self.awaits_train || !(is_growing || signs.overflow > 0.05) {
            if signs.stood > PATIENCE + signs.base_rtt {
                self.fail(1, "a queue stands");
            }
            return 1.0;
        }
        let is_certain = signs.overflow > 0.0 && (signs.queue.stands() || self.suspects_overflow);
        self.fail(if is_certain { LIVES } else { 1 }, "the path carries less than it seemed to");
        let overload = growth / measured.seconds + signs.overflow;
        if self.is_over() { 1.0 - (RETREAT * overload).clamp(0.0, MAX_RETREAT) } else { 1.0 }
    }

    fn fail(&mut self, lives: u32, reason: &str) {
        self.lives = self.lives.saturating_sub(lives);
        if self.is_over() {
            debug!(reason, "startup ended");
        }
    }
}
