//! Follows a peer to a new address, once that address has proved itself.

use std::time::Duration;

use crate::{Instant, Path};

/// The least time between two challenges, whatever arrives.
const PACE: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub(super) struct Migration {
    pub(super) path: Path,
    /// Where the peer seems to be now, and the number that it must echo from there.
    candidate: Option<(Path, u64)>,
    owes_challenge: bool,
    next_challenge: Instant,
}

impl Migration {
    pub(super) fn new(path: Path) -> Self {
        Self { path, candidate: None, owes_challenge: false, next_challenge: Instant::ZERO }
    }

    /// A new, authentic packet came by `path`. Anyone on the way can copy one and race it from elsewhere, so
    /// this only starts a check. Each challenge answers a packet at least as long, so nothing is amplified.
    #[inline]
    pub(super) fn on_packet(&mut self, now: Instant, path: Path, random: impl FnOnce() -> u64) {
        if path == self.path || now < self.next_challenge {
            return;
        }
        if self.candidate.is_none_or(|(candidate, _)| candidate != path) {
            self.candidate = Some((path, random()));
        }
        (self.owes_challenge, self.next_challenge) = (true, now + PACE);
    }

    pub(super) fn take_challenge(&mut self) -> Option<(Path, u64)> {
        self.candidate.filter(|_| std::mem::take(&mut self.owes_challenge))
    }

    /// Returns whether the tunnel has moved.
    pub(super) fn on_response(&mut self, path: Path, number: u64) -> bool {
        let proved = self.candidate.take_if(|candidate| *candidate == (path, number)).is_some();
        if proved {
            self.path = path;
        }
        proved
    }
}
