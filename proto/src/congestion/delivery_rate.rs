//! The arrival speed and capacity that a UDT receiver reports, worked out from selective ACKs instead.

use super::SYN;
use crate::Instant;

/// The peak fades by this factor with each sample, so that it follows a path that has slowed down.
const PEAK_FADE: f64 = 0.999;

/// All in packets, and packets per second.
#[derive(Debug, Default)]
pub(crate) struct DeliveryRate {
    total: f64,
    /// Where the current sample began.
    mark: (Instant, f64),
    last_ack: Instant,
    speed: Option<f64>,
    peak: Option<f64>,
}

impl DeliveryRate {
    pub(crate) fn record(&mut self, now: Instant, packets: f64) {
        self.total += packets;
        // A pause between two flights says nothing about the path.
        if now - std::mem::replace(&mut self.last_ack, now) > 2 * SYN {
            self.mark = (now, self.total);
        } else if now - self.mark.0 >= SYN {
            let speed = (self.total - self.mark.1) / (now - self.mark.0).as_secs_f64();
            self.speed = Some(speed);
            self.peak = Some(speed.max(PEAK_FADE * self.peak.unwrap_or(0.0)));
            self.mark = (now, self.total);
        }
    }

    pub(crate) fn total(&self) -> u64 {
        self.total as u64
    }

    pub(crate) fn speed(&self) -> Option<f64> {
        self.speed
    }

    /// Somewhat more than the most that has arrived, or the native controller would never look further.
    pub(crate) fn peak(&self) -> Option<f64> {
        self.peak.map(|peak| peak * 1.125)
    }
}
