//! Path validation (RFC 9000, section 8.2): a new address must echo a random number before it is sent any data.

use std::time::Duration;

use crate::{Instant, Path};

/// The least time between two challenges, whatever arrives.
const CHALLENGE_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Debug, Default)]
pub(in crate::tunnel::session) struct PathValidation {
    /// Where the peer seems to be now, and the number that it must echo from there.
    candidate: Option<(Path, u64)>,
    owes_challenge: bool,
    next_challenge: Instant,
}

impl PathValidation {
    /// A new, authentic packet came by `path`. Anyone on the way can copy one and race it from elsewhere
    /// (RFC 9000, section 9.3.3), so this only starts a check. Each challenge answers a packet at least as
    /// long, so nothing is amplified.
    pub(super) fn start(&mut self, now: Instant, path: Path, random: impl FnOnce() -> u64) {
        if now < self.next_challenge {
            return;
        }
        if self.candidate.is_none_or(|(candidate, _)| candidate != path) {
            self.candidate = Some((path, random()));
        }
        self.owes_challenge = true;
        self.next_challenge = now + CHALLENGE_INTERVAL;
    }

    /// The challenge to send now, and where to.
    pub(in crate::tunnel::session) fn take_challenge(&mut self) -> Option<(Path, u64)> {
        if !self.owes_challenge {
            return None;
        }
        self.owes_challenge = false;
        self.candidate
    }

    /// Returns whether `path` has passed.
    pub(super) fn on_response(&mut self, path: Path, number: u64) -> bool {
        self.candidate.take_if(|candidate| *candidate == (path, number)).is_some()
    }
}
