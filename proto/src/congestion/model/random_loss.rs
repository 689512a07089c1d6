//! Tells the loss that the path has anyway from the loss that we cause.
//!
//! If sending faster a moment later delivered more, an interval was not held back by any limit on the rate,
//! be it a full queue or a policer. What such intervals lose is random.

use super::intervals::Measurement;
use crate::Instant;

/// More than this is never made up for.
const MAX_RANDOM_LOSS: f64 = 0.3;
/// The estimate is an average over about this many packets, or seconds if that is less.
const HORIZON_PACKETS: f64 = 8000.0;
const HORIZON_SECONDS: f64 = 30.0;
const MIN_KNOWN: f64 = 16.0;

#[derive(Debug, Default)]
pub(super) struct RandomLoss {
    known: f64,
    lost: f64,
    updated: Instant,
    previous: Option<Measurement>,
}

impl RandomLoss {
    fn rate(&self) -> f64 {
        (self.lost / self.known.max(1.0)).min(MAX_RANDOM_LOSS)
    }

    pub(super) fn observe(&mut self, now: Instant, measured: &Measurement, bandwidth: f64) {
        let Some(earlier) = self.previous.replace(*measured) else { return };
        let slower = earlier.offered / measured.offered;
        let delivered_less = slower * (1.0 - earlier.loss) / (1.0 - measured.loss);
        let had_room = earlier.was_backlogged && slower < 0.95 && delivered_less < 1.0_f64.midpoint(slower);
        let was_sparse =
            earlier.queue_growth.is_none() || (!earlier.was_backlogged && earlier.offered < bandwidth / 2.0);
        // Losing everything is an outage.
        let is_outage = earlier.loss > 2.0 * MAX_RANDOM_LOSS && earlier.packets > 4.0;
        if (had_room || was_sparse) && !is_outage {
            let fade = (-earlier.packets / HORIZON_PACKETS
                - (now - self.updated).as_secs_f64().min(1.0) / HORIZON_SECONDS)
                .exp();
            self.known = self.known * fade + earlier.packets;
            self.lost = self.lost * fade + earlier.packets * earlier.loss;
            self.updated = now;
        }
    }

    /// The share of an interval that passed the bottleneck, whether or not it was lost afterwards.
    pub(super) fn survival(&self, measured: &Measurement) -> f64 {
        (1.0 - measured.loss) / (1.0 - self.rate())
    }

    /// The share of an interval that the bottleneck dropped, if its loss is clearly more than chance.
    pub(super) fn overflow(&self, measured: &Measurement, is_starting: bool) -> f64 {
        let (random, known) = if is_starting && self.known < MIN_KNOWN {
            (MAX_RANDOM_LOSS, f64::MAX)
        } else {
            (self.rate(), self.known.max(MIN_KNOWN))
        };
        // A small sample without loss does not show that there is none.
        let plausible = random.max(1.0 / known);
        let deviation = (plausible * (1.0 - plausible) * (1.0 / measured.packets + 1.0 / known)).sqrt();
        let excess = measured.loss - random;
        if excess > 2.5 * deviation + 1.0 / measured.packets { excess / (1.0 - random) } else { 0.0 }
    }
}
