//! The part of the delay that varies: jitter, steps, clumps and a recorded delay. None of them reorders packets.

use std::time::{Duration, Instant};

use rand::{Rng, RngExt};

use super::conditions::Conditions;
use super::trace::Playback;

pub(super) struct Variation {
    pub(super) recorded: Option<Playback>,
    /// Steps and clumps are counted from here.
    start: Instant,
    jitter: Duration,
    next_draw: Instant,
    last_release: Instant,
}

impl Variation {
    pub(super) fn new(now: Instant) -> Self {
        Self { recorded: None, start: now, jitter: Duration::ZERO, next_draw: now, last_release: now }
    }

    /// Until when to hold a packet that left the bottleneck at `sent_at`.
    pub(super) fn release_at(
        &mut self,
        sent_at: Instant,
        conditions: &Conditions,
        random: &mut impl Rng,
    ) -> Instant {
        let mut release = sent_at + self.jitter(sent_at, conditions.jitter, random);
        if let Some(recorded) = &self.recorded {
            release += recorded.delay(sent_at);
        }
        let steps = (sent_at - self.start).as_nanos().checked_div(conditions.delay_steps.every.as_nanos());
        if steps.is_some_and(|steps| steps % 2 == 1) {
            release += conditions.delay_steps.by;
        }
        if !conditions.clumping.is_zero() {
            let clump = (release - self.start).as_nanos().next_multiple_of(conditions.clumping.as_nanos());
            release = self.start + Duration::from_nanos(clump as u64);
        }
        self.last_release = self.last_release.max(release);
        self.last_release
    }

    /// A draw holds for a while. With one for each packet, and no overtaking, a fast flow would always wait
    /// behind some packet that drew nearly the most, and see hardly any jitter.
    fn jitter(&mut self, now: Instant, most: Duration, random: &mut impl Rng) -> Duration {
        if most.is_zero() {
            return Duration::ZERO;
        }
        if now >= self.next_draw {
            self.jitter = most.mul_f64(random.random());
            self.next_draw = now + most.mul_f64(2.0 * random.random::<f64>());
        }
        self.jitter
    }
}
