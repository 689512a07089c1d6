//! Tells the loss that the path has anyway from the loss that we cause.
//!
//! A bottleneck with a buffer drops nothing while that is empty, so what is lost then is random. Without one, we
//! slow down on purpose: if sending faster a moment later delivers more, no policer held the slow interval back.
//!
//! Runs of losses are counted, and not packets. Where packets are lost independently, runs per packet that
//! arrives is the loss rate; a burst of any length counts once.

use super::intervals::{Measurement, Phase};

/// More than this is never made up for.
pub(super) const MAX_RANDOM_LOSS: f64 = 0.3;
/// An interval that loses more than this has not done so by chance.
pub(super) const HEAVY_LOSS: f64 = 0.45;
/// With fewer packets than this, nothing is known.
const MIN_KNOWN: f64 = 16.0;
/// Where there is a queue, the path counts as having carried this many packets, whatever is known.
const PRESUMED_KNOWN: f64 = 100.0;
/// Standard deviations beyond which a difference is not put down to chance.
const SIGNIFICANT: f64 = 3.0;

/// Packets that arrived, and the runs of losses between them.
#[derive(Clone, Copy, Debug, Default)]
struct RunCount {
    packets: f64,
    runs: f64,
}

impl RunCount {
    /// What is assumed while nothing is known, and no queue suggests otherwise.
    const WORST: Self = Self { packets: 1e6, runs: 1e6 * MAX_RANDOM_LOSS };

    fn of(measured: &Measurement) -> Self {
        Self { packets: (measured.packets - measured.lost).max(measured.runs), runs: measured.runs }
    }

    fn rate(self) -> f64 {
        self.runs / self.packets.max(1.0)
    }

    /// Adds an interval, while what is older fades over `horizon` packets.
    fn add(&mut self, measured: &Measurement, horizon: f64) {
        let new = Self::of(measured);
        let fade = (-new.packets / horizon).exp();
        *self = Self { packets: self.packets * fade + new.packets, runs: self.runs * fade + new.runs };
    }

    /// How far the rate lies above that of `usual`, in standard deviations. The likelihood ratio, unlike the normal
    /// approximation, holds for a handful of runs.
    fn deviation_from(self, usual: Self) -> f64 {
        let pooled = (self.runs + usual.runs) / (self.packets + usual.packets);
        let surprise = |count: Self| {
            if count.runs > 1e-9 { count.runs * (count.rate() / pooled).ln() } else { 0.0 }
        };
        (2.0 * (surprise(self) + surprise(usual))).max(0.0).sqrt().copysign(self.rate() - usual.rate())
    }
}

/// The share that was lost, without bursts. A few long runs are bursts; many are the tails of our batches.
fn steady_loss(measured: &Measurement) -> f64 {
    let lost = measured.lost.min((3.0 + measured.runs) * measured.runs);
    lost / (measured.packets - measured.lost + lost).max(1.0)
}

/// Whether `later` was sent faster and delivered about as much more, so that nothing held `earlier` back.
fn shows_room(earlier: &Measurement, later: &Measurement) -> bool {
    let slower = earlier.offered() / later.offered();
    let losses = [steady_loss(earlier), steady_loss(later)];
    let delivered_less = slower * (1.0 - losses[0]) / (1.0 - losses[1]);
    // Choosing samples by their own luck would bias the estimate, so only a clear failure excludes a drain.
    let chance = 2.0 * (losses[0].min(losses[1]) * (1.0 / earlier.packets + 1.0 / later.packets)).sqrt();
    match earlier.plan.phase {
        Phase::Drain | Phase::DipOut => slower < 0.98 && delivered_less < slower.midpoint(1.0) + chance,
        _ => slower < 0.7 && delivered_less < slower.midpoint(1.0),
    }
}

#[derive(Debug, Default)]
pub(super) struct RandomLoss {
    /// Over a long time, for precision, and over a short one, to notice a change.
    long: RunCount,
    short: RunCount,
    /// The latest intervals at cruising pace. On a slow path, each alone is too small to show a mild overflow.
    cruising: RunCount,
    /// The last interval, unless it met a queue.
    previous: Option<Measurement>,
}

impl RandomLoss {
    pub(super) fn rate(&self) -> f64 {
        self.long.rate().min(MAX_RANDOM_LOSS)
    }

    /// Whether an interval has lost a packet where chance hardly ever would.
    pub(super) fn is_surprising(&self, measured: &Measurement) -> bool {
        measured.runs > 0.0 && self.rate() * measured.packets < 0.02
    }

    /// The share that an interval has lost beyond the usual. Chance makes it negative as often as positive.
    pub(super) fn excess(&self, measured: &Measurement) -> f64 {
        (steady_loss(measured) - self.rate()) / (1.0 - self.rate())
    }

    pub(super) fn observe(
        &mut self,
        measured: &Measurement,
        bandwidth: f64,
        is_queued: bool,
        is_buffered: bool,
    ) {
        let Some(earlier) = std::mem::replace(&mut self.previous, (!is_queued).then_some(*measured)) else {
            return;
        };
        let was_sparse = !earlier.was_backlogged && earlier.offered() < bandwidth / 2.0;
        let had_room = was_sparse || (is_buffered && !earlier.is_test) || shows_room(&earlier, measured);
        if !had_room || steady_loss(&earlier) > HEAVY_LOSS {
            return;
        }
        self.short.add(&earlier, (2.0 * earlier.packets).max(150.0));
        let has_ceased = self.short.rate() < self.rate() / 4.0 && self.rate() * self.short.packets > 4.0;
        if has_ceased || self.short.deviation_from(self.long).abs() > 1.25 * SIGNIFICANT {
            self.long = self.short;
        } else {
            self.long.add(&earlier, (24.0 * earlier.packets).clamp(1000.0, 8000.0));
        }
    }

    /// The share of an interval that the bottleneck dropped, if its loss is clearly more than chance.
    pub(super) fn overflow(&mut self, measured: &Measurement, is_queued: bool) -> f64 {
        let runs = self.rate() * self.long.packets;
        let usual = match self.long.packets {
            packets if is_queued => RunCount { packets: packets.max(PRESUMED_KNOWN), runs },
            ..MIN_KNOWN => RunCount::WORST,
            packets => RunCount { packets, runs },
        };
        let is_heavy = steady_loss(measured) > 0.5 && measured.runs >= 5.0;
        let mut is_significant = is_heavy || RunCount::of(measured).deviation_from(usual) > SIGNIFICANT;
        if measured.plan.phase == Phase::Cruise {
            self.cruising.add(measured, 800.0);
            is_significant |= self.cruising.deviation_from(usual) > SIGNIFICANT;
        }
        let excess = (steady_loss(measured) - usual.rate()) / (1.0 - usual.rate());
        if is_significant { excess.max(0.0) } else { 0.0 }
    }
}
