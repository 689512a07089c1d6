//! Halves the pace for a moment when delay or loss that we hold against ourselves may be the path's own, or the
//! other way round. All is in seconds.

use super::Signs;
use super::intervals::{Measurement, Phase};

/// Delay that stays within this, and the noise, is flat.
const FLAT: f64 = 0.001;
/// Tunnels drain their queue in less than this, so a flat one that lasts longer is likely a longer route.
const FLAT_TIME: f64 = 0.15;
/// How long a doubt lasts before the first dip: if the delay is flat, if it is not, and from dip to dip.
const SOON: f64 = 0.1;
const LATER: f64 = 2.0;
const SPACING: f64 = 4.0;
/// A queue is flat while it is full, too. That is not believed for this long after it has overflowed.
const OVERFLOW_MEMORY: f64 = 3.0;

#[derive(Debug, Default)]
pub(super) struct Dips {
    /// How long a queue has stood, or loss has had no queue to explain it, and the dips since.
    doubt: f64,
    count: u32,
    is_urgent: bool,
    /// The level at which the queue has stayed, and for how long.
    level: f64,
    flat_for: f64,
    may_be_full_for: f64,
    /// The queue before the latest dip, until that is judged.
    before: Option<f64>,
}

impl Dips {
    /// Whether to begin one now.
    pub(super) fn take_turn(&mut self, rtt: f64) -> bool {
        let wait = if self.is_urgent { SOON } else { LATER };
        let is_due = self.doubt > wait + 2.0 * rtt + f64::from(self.count) * SPACING;
        self.count += u32::from(is_due);
        is_due
    }

    /// Returns whether a dip has shown that the queue is none: the delay came back as soon as the pace did.
    pub(super) fn observe(&mut self, measured: &Measurement, signs: &Signs) -> bool {
        let (queue, step) = (&signs.queue, measured.step());
        let is_near = |level: f64| (queue.after - level).abs() < FLAT + signs.noise;
        if queue.stands() && is_near(self.level) {
            self.flat_for += step;
        } else {
            self.level = queue.after;
            self.flat_for = 0.0;
        }
        self.is_urgent = signs.is_loss_unexplained || self.flat_for > FLAT_TIME + 1.5 * signs.base_rtt;
        if queue.stands() || signs.is_loss_unexplained {
            self.doubt += step;
        } else {
            self.doubt = 0.0;
            self.count = 0;
        }
        self.may_be_full_for = match queue.stands() {
            true if signs.overflow > 0.0 => OVERFLOW_MEMORY,
            true => self.may_be_full_for - step,
            false => 0.0,
        };

        match measured.plan.phase {
            Phase::DipIn => self.before = Some(queue.before),
            Phase::DipOut => {}
            _ => {
                let is_back =
                    self.before.take().is_some_and(|before| before > queue.tolerance && is_near(before));
                return is_back && measured.late.is_some() && self.may_be_full_for <= 0.0;
            }
        }
        false
    }
}
