//! The delay of the empty path, against which queues are measured.
//!
//! Queues are measured one way, so that neither late ACKs nor a congested return path slow us down. The two
//! clocks differ by an unknown offset that drifts; the round trip, which needs no common clock, bounds it.

use std::time::Duration;

use tracing::debug;

use super::cycle::Phase;
use super::intervals::Measurement;
use super::ms;
use crate::Instant;
use crate::congestion::Timing;

/// The base is in doubt when it has not been seen for this long, in seconds and in round trips.
const LIFE: f64 = 3.0;
const LIFE_RTTS: f64 = 30.0;
/// A dip that moves the delay by less than this, in seconds per second, has met no queue.
const FLAT: f64 = 0.03;

/// All in seconds.
#[derive(Debug, Default)]
pub(super) struct BaseDelay {
    rtt: f64,
    /// `None` while `rtt` is a guess.
    transit: Option<f64>,
    confirmed: Instant,
}

impl BaseDelay {
    pub(super) fn new(now: Instant, guess: Duration) -> Self {
        Self { rtt: guess.as_secs_f64(), transit: None, confirmed: now }
    }

    pub(super) fn rtt(&self) -> f64 {
        self.rtt
    }

    pub(super) fn queue(&self, transit: f64) -> f64 {
        self.transit.map_or(0.0, |base| (transit - base).clamp(0.0, 10.0))
    }

    /// A queue this short counts as none.
    pub(super) fn tolerance(&self) -> f64 {
        (self.rtt / 50.0).clamp(0.000_5, 0.002)
    }

    pub(super) fn is_stale(&self, now: Instant) -> bool {
        (now - self.confirmed).as_secs_f64() > LIFE.max(LIFE_RTTS * self.rtt)
    }

    pub(super) fn on_timing(&mut self, now: Instant, timing: &Timing) {
        let rtt = timing.rtt.as_secs_f64();
        self.rtt = if self.transit.is_some() { self.rtt.min(rtt) } else { rtt };
        let least_possible = timing.transit - (rtt - self.rtt);
        let base = self.transit.map_or(timing.transit, |base| base.clamp(least_possible, timing.transit));
        self.transit = Some(base);
        if timing.transit - base <= self.tolerance() {
            self.confirmed = now;
        }
    }

    /// If halving our pace leaves the delay where it is, the path itself has become longer. If the delay
    /// falls, it is a queue, and taking it for the base would make us fill it further.
    pub(super) fn on_measurement(&mut self, now: Instant, measured: &Measurement) {
        if measured.phase != Phase::DipOut {
            return;
        }
        self.confirmed = now;
        if let (Some(growth), Some(rtt)) = (measured.queue_growth, measured.least_rtt)
            && growth.abs() < FLAT
        {
            debug!(from_ms = ms(self.rtt), to_ms = ms(rtt), "base delay reset: it stayed flat at half pace");
            self.rtt = rtt;
            self.transit = measured.least_transit;
        }
    }
}
