//! The round-trip time and its variation.

use std::time::Duration;

/// No path is slower, so a larger sample is a stalled host or a lie.
const MAX_SAMPLE: Duration = Duration::from_secs(10);

/// UDT's estimator, except that the first sample replaces the initial guess instead of being averaged in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rtt {
    smoothed: Duration,
    variance: Duration,
    measured: bool,
}

impl Default for Rtt {
    fn default() -> Self {
        Self { smoothed: Duration::from_millis(100), variance: Duration::from_millis(50), measured: false }
    }
}

impl Rtt {
    pub(crate) fn sample(&mut self, sample: Duration) {
        let sample = sample.min(MAX_SAMPLE);
        if self.measured {
            self.variance = (3 * self.variance + self.smoothed.abs_diff(sample)) / 4;
            self.smoothed = (7 * self.smoothed + sample) / 8;
        } else {
            *self = Self { smoothed: sample, variance: sample / 2, measured: true };
        }
    }

    pub(crate) fn smoothed(&self) -> Duration {
        self.smoothed
    }

    pub(crate) fn variance(&self) -> Duration {
        self.variance
    }

    /// How long an answer may take before it is overdue.
    pub(crate) fn bound(&self) -> Duration {
        // A steady path drives the variance to nothing, but a queue can still build within one trip.
        self.smoothed + (4 * self.variance).max(self.smoothed / 4)
    }
}
