//! When to look for more bandwidth, and by how much. Times are in seconds.
//!
//! A probe keeps what got through. That is a larger part for a sender with a small share, whose probe is also
//! larger, while the queue that follows slows everyone alike. So tunnels converge to equal shares.

use std::time::Duration;

use tracing::debug;

use super::Signs;
use super::intervals::Measurement;
use crate::Instant;

/// The usual probe adds this share of the bandwidth, and so many bytes per second.
const SHARE: f64 = 0.28;
const STEP: f64 = 375_000.0;
const SIZES: std::ops::RangeInclusive<f64> = 0.02..=0.5;
/// While probes keep finding room they follow each other at once, and double up to this size.
const MAX_SIZE: f64 = 2.0;
const CLIMBING: u32 = 2;
const MAX_STREAK: u32 = 10;
/// The time from one probe to the next is this, and so many round trips.
const PERIOD: f64 = 0.14;
const PERIOD_RTTS: f64 = 2.0;

/// Probes are half their size at this mean queue, and next to nothing at twice that. All tunnels on a link see the
/// same queue, so together they probe about as much as one.
const PRESSURE: f64 = 0.003;
const PRESSURE_MEMORY: f64 = 1.0;
/// What a queue counts for at most, and what overflow adds.
const MAX_PRESSURE: f64 = 0.01;
const OVERFLOW_PRESSURE: f64 = 0.02;

/// Behind a policer, room is only its saved-up burst. Probes are least and rare for this long after it drops.
const WARY_TIME: Duration = Duration::from_secs(4);
const MIN_SCALE: f64 = 0.125;

#[derive(Debug, Default)]
pub(super) struct Probing {
    due_at: Instant,
    /// Probes in a row that found room, now and when there was last no queue.
    streak: u32,
    unqueued_streak: u32,
    /// Shrinks probes that overflow.
    scale: f64,
    pressure: f64,
    wary_until: Instant,
    /// The queue that the last probe that filled the path built without overflow.
    held: f64,
}

/// A number from 0 to 1 that keeps senders from probing in step.
fn draw(now: Instant) -> f64 {
    f64::from((now - Instant::ZERO).subsec_micros() % 64) / 64.0
}

impl Probing {
    pub(super) fn new() -> Self {
        Self { streak: MAX_STREAK, scale: 1.0, ..Self::default() }
    }

    pub(super) fn is_climbing(&self) -> bool {
        self.streak >= CLIMBING
    }

    pub(super) fn is_wary(&self, now: Instant) -> bool {
        now < self.wary_until
    }

    pub(super) fn queue_held(&self) -> f64 {
        self.held
    }

    pub(super) fn period(&self, now: Instant, rtt: f64) -> f64 {
        (PERIOD + PERIOD_RTTS * rtt) * if self.is_wary(now) { 2.0 } else { 1.0 }
    }

    /// Whether to probe now. A probe that a queue has blocked does not start the moment that it clears.
    pub(super) fn take_turn(&mut self, now: Instant, period: f64, is_blocked: bool) -> bool {
        if now < self.due_at && !self.is_climbing() {
            return false;
        }
        let wait = if is_blocked { 0.6 * draw(now) } else { 0.8 + 0.4 * draw(now) };
        self.due_at = now + Duration::from_secs_f64(period * wait);
        !is_blocked
    }

    /// The share that the next probe adds.
    pub(super) fn size(&self, bandwidth: f64) -> f64 {
        let usual = SHARE + STEP / bandwidth;
        if self.is_climbing() {
            return (usual * f64::from(1 << (self.streak - 1))).min(MAX_SIZE);
        }
        (usual * self.scale / (1.0 + (self.pressure / PRESSURE).powi(4))).clamp(*SIZES.start(), *SIZES.end())
    }

    pub(super) fn observe(&mut self, measured: &Measurement, signs: &Signs) {
        let mut pressure = (signs.queue.after - signs.target).clamp(0.0, MAX_PRESSURE);
        if !signs.queue.remains() {
            self.unqueued_streak = self.streak;
        } else if signs.overflow > 0.0 {
            pressure += OVERFLOW_PRESSURE;
        }
        self.pressure += (pressure - self.pressure) * measured.step() / PRESSURE_MEMORY;
    }

    pub(super) fn judge(&mut self, now: Instant, found_room: bool, signs: &Signs) {
        if found_room {
            // With a small share, a probe is lost in the queue of others.
            if self.scale >= 1.0 && self.pressure < PRESSURE / 2.0 {
                self.streak = (self.streak + 1).min(MAX_STREAK);
            }
            self.scale *= 2.0;
        } else if signs.overflow > 0.0 {
            self.scale /= 2.0;
            self.held = 0.0;
        } else {
            self.scale *= 1.25;
            self.held = signs.queue.growth();
        }
        self.scale = if self.is_wary(now) { MIN_SCALE } else { self.scale.clamp(MIN_SCALE, 1.0) };
        debug!(found_room, overflow = signs.overflow as f32, streak = self.streak, "probe judged");
    }

    pub(super) fn stop_climbing(&mut self) {
        self.streak = 0;
    }

    /// The queue that has stopped us was none.
    pub(super) fn undo(&mut self) {
        self.streak = self.unqueued_streak;
        self.pressure = 0.0;
    }

    /// The path drops between probes, and has no buffer.
    pub(super) fn on_policed(&mut self, now: Instant) {
        if !self.is_wary(now) {
            debug!("the path drops without queueing, as a policer does; probes stay small");
        }
        self.wary_until = now + WARY_TIME;
        self.scale = MIN_SCALE;
    }

    /// What looked like a policer was new random loss.
    pub(super) fn trust(&mut self) {
        self.wary_until = Instant::ZERO;
        self.scale = 1.0;
    }
}
