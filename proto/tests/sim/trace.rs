//! A recorded path, in Mahimahi's format: each line is a millisecond at which one packet may leave.

use std::fs;
use std::path::Path;
use std::time::Duration;

use longhaul_proto::Instant;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// A file of delays has a line for each of these.
const DELAY_STEP_MS: u64 = 10;

/// It repeats.
pub(crate) struct Trace {
    opportunities: Vec<u64>,
    delays: Vec<u64>,
}

impl std::fmt::Debug for Trace {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{:.0} Mbit/s on average", self.megabits())
    }
}

impl Trace {
    /// What one opportunity carries: an IP packet of 1500 bytes, in its Ethernet frame.
    pub(crate) const BYTES: usize = 1514;

    /// Reads a `.down` file, and the one-way delays in the `.delay` file beside it if there is one.
    pub(crate) fn read(path: &Path) -> Self {
        let numbers = |text: String| text.split_whitespace().map(|line| line.parse().unwrap()).collect();
        Self {
            opportunities: numbers(fs::read_to_string(path).unwrap()),
            delays: numbers(fs::read_to_string(path.with_extension("delay")).unwrap_or_default()),
        }
    }

    /// A minute of a radio link, whose rate takes a random step every 200 ms within `megabits`.
    pub(crate) fn random_walk(megabits: std::ops::Range<f64>) -> Self {
        let mut random = StdRng::seed_from_u64(0);
        let (mut rate, mut due, mut opportunities) = (megabits.start.midpoint(megabits.end), 0.0, Vec::new());
        for millisecond in 1..=60_000 {
            if millisecond % 200 == 0 {
                rate = (rate * random.random_range(-0.3..0.3f64).exp()).clamp(megabits.start, megabits.end);
            }
            due += rate * 1e3 / 8.0 / Self::BYTES as f64;
            opportunities.extend(std::iter::repeat_n(millisecond, due as usize));
            due = due.fract();
        }
        Self { opportunities, delays: Vec::new() }
    }

    pub(crate) fn length(&self) -> Duration {
        Duration::from_millis(self.period())
    }

    pub(crate) fn megabits(&self) -> f64 {
        (self.opportunities.len() * Self::BYTES) as f64 * 8e-6 / self.length().as_secs_f64()
    }

    fn period(&self) -> u64 {
        *self.opportunities.last().expect("a trace has lines")
    }

    /// The number of the first opportunity that is not before `now`.
    pub(crate) fn first_from(&self, now: Instant) -> u64 {
        let millisecond = (now - Instant::ZERO).as_nanos().div_ceil(1_000_000) as u64;
        let within = self.opportunities.partition_point(|&at| at < millisecond % self.period());
        millisecond / self.period() * self.opportunities.len() as u64 + within as u64
    }

    pub(crate) fn time_of(&self, opportunity: u64) -> Instant {
        let count = self.opportunities.len() as u64;
        let within = self.opportunities[(opportunity % count) as usize];
        Instant::ZERO + Duration::from_millis(opportunity / count * self.period() + within)
    }

    pub(crate) fn delay_at(&self, now: Instant) -> Option<Duration> {
        let step = ((now - Instant::ZERO).as_millis() as u64 / DELAY_STEP_MS) as usize;
        Some(Duration::from_millis(self.delays[step.checked_rem(self.delays.len())?]))
    }
}
