//! Tells the loss that the path has anyway from the loss that we cause.
//!
//! If we slowed down on purpose, and sending faster a moment later delivered more, then no limit on the rate
//! held that interval back, be it a full queue or a policer. What such intervals lose is random.

use super::cycle::Phase;
use super::intervals::Measurement;

/// More than this is never made up for.
const MAX_RANDOM_LOSS: f64 = 0.3;
/// With fewer packets than this, nothing is known.
const MIN_KNOWN: f64 = 16.0;
/// Standard deviations beyond which a difference is not put down to chance.
const SIGNIFICANT: f64 = 2.5;

/// Packets, and the lost among them.
#[derive(Clone, Copy, Debug, Default)]
struct LossCount {
    packets: f64,
    lost: f64,
}

impl LossCount {
    /// What is assumed while nothing is known, and no queue suggests otherwise.
    const WORST: Self = Self { packets: 1e6, lost: 1e6 * MAX_RANDOM_LOSS };

    fn of(measured: &Measurement) -> Self {
        Self { packets: measured.packets, lost: measured.packets * measured.loss }
    }

    fn rate(self) -> f64 {
        self.lost / self.packets.max(1.0)
    }

    /// Adds an interval, while what is older fades over `horizon` packets.
    fn add(&mut self, measured: &Measurement, horizon: f64) {
        let (fade, new) = ((-measured.packets / horizon).exp(), Self::of(measured));
        *self = Self { packets: self.packets * fade + new.packets, lost: self.lost * fade + new.lost };
    }

    /// How far the rate lies above that of `usual`, in standard deviations.
    fn deviation_from(self, usual: Self) -> f64 {
        let (packets, known) = (self.packets.max(1.0), usual.packets.max(MIN_KNOWN));
        // A sample without loss does not show that there is none.
        let plausible = usual.rate().clamp(0.5 / known.min(4.0 * packets).max(MIN_KNOWN), 0.5);
        (self.rate() - usual.rate()) / (plausible * (1.0 - plausible) * (1.0 / packets + 1.0 / known)).sqrt()
    }
}

#[derive(Debug, Default)]
pub(super) struct RandomLoss {
    /// Over a long time, for precision, and over a short one, to notice a change.
    long: LossCount,
    short: LossCount,
    /// The latest intervals at cruising pace. On a slow path, each alone is too small to show a mild overflow.
    cruising: LossCount,
    previous: Option<Measurement>,
}

impl RandomLoss {
    pub(super) fn rate(&self) -> f64 {
        self.long.rate().min(MAX_RANDOM_LOSS)
    }

    pub(super) fn observe(&mut self, measured: &Measurement, bandwidth: f64, is_congested: bool) {
        let Some(earlier) = self.previous.replace(*measured) else { return };
        let slower = earlier.offered / measured.offered;
        let delivered_less = slower * (1.0 - earlier.loss) / (1.0 - measured.loss);
        // Choosing samples by their own luck would bias the estimate, so only a clear failure excludes a drain.
        let chance =
            2.0 * (earlier.loss.min(measured.loss) * (1.0 / earlier.packets + 1.0 / measured.packets)).sqrt();
        let benefit_of_doubt = match earlier.phase {
            Phase::Drain | Phase::DipOut => Some(chance),
            _ if is_congested => None,
            Phase::Startup => Some(0.0),
            _ => (slower < 0.7).then_some(0.0),
        };
        let had_room = slower < 0.95
            && benefit_of_doubt.is_some_and(|doubt| delivered_less < 1.0_f64.midpoint(slower) + doubt);
        let was_sparse = !earlier.was_backlogged && earlier.offered < bandwidth / 2.0;
        let is_outage = earlier.loss > 2.0 * MAX_RANDOM_LOSS && earlier.packets > 4.0;
        if (had_room || was_sparse) && !is_outage {
            self.short.add(&earlier, (2.0 * earlier.packets).max(150.0));
            let has_ceased = self.short.rate() < self.rate() / 4.0 && self.rate() * self.short.packets > 4.0;
            if has_ceased || self.short.deviation_from(self.long).abs() > 1.5 * SIGNIFICANT {
                self.long = self.short;
            } else {
                self.long.add(&earlier, (24.0 * earlier.packets).clamp(1000.0, 8000.0));
            }
        }
    }

    /// The share of an interval that passed the bottleneck, whether or not it was lost afterwards.
    ///
    /// A poorly known loss rate is taken on the high side: too low a one would drive the pace down and down.
    pub(super) fn survival(&self, measured: &Measurement) -> f64 {
        let doubt = (self.rate() / self.long.packets.max(MIN_KNOWN)).sqrt();
        (1.0 - measured.loss) / (1.0 - (self.rate() + doubt).min(MAX_RANDOM_LOSS))
    }

    /// The share of an interval that the bottleneck dropped, if its loss is clearly more than chance.
    pub(super) fn overflow(&mut self, measured: &Measurement, is_congested: bool) -> f64 {
        let usual = if self.long.packets < MIN_KNOWN && !is_congested { LossCount::WORST } else { self.long };
        let mut is_significant = LossCount::of(measured).deviation_from(usual) > SIGNIFICANT;
        if measured.phase == Phase::Cruise {
            self.cruising.add(measured, 400.0);
            is_significant |= self.cruising.deviation_from(usual) > SIGNIFICANT;
        }
        let random = usual.rate().min(MAX_RANDOM_LOSS);
        if is_significant { ((measured.loss - random) / (1.0 - random)).max(0.0) } else { 0.0 }
    }
}
