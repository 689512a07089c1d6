//! The clock and the outcome of a handshake that is repeated until it is answered.

use std::time::Duration;

use super::Negotiated;
use crate::{Failure, Instant};

const REPEAT: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub(super) struct Attempt {
    pub(super) outcome: Option<Result<Negotiated, Failure>>,
    next_try: Instant,
    give_up: Instant,
}

impl Attempt {
    pub(super) fn new(now: Instant, timeout: Duration) -> Self {
        Self { outcome: None, next_try: now, give_up: now + timeout }
    }

    /// Makes the next try due at once.
    pub(super) fn retry_now(&mut self, now: Instant) {
        self.next_try = now;
    }

    /// Gives up if it is time. Returns whether to send a handshake now.
    pub(super) fn tick(&mut self, now: Instant) -> bool {
        if self.outcome.is_none() && now >= self.give_up {
            self.outcome = Some(Err(Failure::Unanswered));
        }
        let is_due = self.outcome.is_none() && now >= self.next_try;
        if is_due {
            self.next_try = now + REPEAT;
        }
        is_due
    }

    pub(super) fn deadline(&self) -> Instant {
        self.next_try.min(self.give_up)
    }
}
