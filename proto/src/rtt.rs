//! The round-trip time and its variation.

use std::time::Duration;

/// No path is slower, so a larger sample is a stalled host or a lie.
const MAX_SAMPLE: Duration = Duration::from_secs(10);
/// The minimum is taken over one to two periods of this many samples, so that it follows a longer path.
const MIN_PERIOD: u32 = 2048;

/// The estimator of RFC 6298, section 2, which is UDT's too, except that UDT averages the first sample in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rtt {
    smoothed: Duration,
    variance: Duration,
    /// The least sample of this period and of the last.
    least: [Duration; 2],
    samples: u64,
}

impl Default for Rtt {
    fn default() -> Self {
        Self::guessed(Duration::from_millis(100))
    }
}

impl Rtt {
    pub(crate) fn guessed(guess: Duration) -> Self {
        let guess = guess.min(MAX_SAMPLE);
        Self { smoothed: guess, variance: guess / 2, least: [guess; 2], samples: 0 }
    }

    pub(crate) fn sample(&mut self, sample: Duration) {
        let sample = sample.min(MAX_SAMPLE);
        if self.samples == 0 {
            *self = Self::guessed(sample);
        } else {
            self.variance = (3 * self.variance + self.smoothed.abs_diff(sample)) / 4;
            self.smoothed = (7 * self.smoothed + sample) / 8;
        }
        self.samples += 1;
        let [current, last] = self.least;
        self.least = if self.samples.is_multiple_of(MIN_PERIOD.into()) {
            [sample, current]
        } else {
            [sample.min(current), last]
        };
    }

    pub(crate) fn min(&self) -> Duration {
        self.least[0].min(self.least[1])
    }

    pub(crate) fn smoothed(&self) -> Duration {
        self.smoothed
    }

    pub(crate) fn variance(&self) -> Duration {
        self.variance
    }

    /// How long an answer may take before it is overdue (RFC 6298, section 2.3).
    pub(crate) fn bound(&self) -> Duration {
        // A steady path drives the variance to nothing, but a queue can still build within one trip.
        self.smoothed + (4 * self.variance).max(self.smoothed / 4)
    }
}
