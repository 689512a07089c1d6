//! Keepalives, and noticing a dead peer.

use std::time::Duration;

use crate::Instant;

/// Stock UDT resends a lost tail only after about 400 ms without any packet from us, and never answers a
/// keepalive. So we stay quiet for longer than that, and speak only when we hear nothing.
const SHORTEST_GAP: Duration = Duration::from_millis(500);
const FIRST_GAP: Duration = Duration::from_secs(1);
const LONGEST_GAP: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(super) struct Liveness {
    timeout: Duration,
    last_heard: Instant,
    keepalive_at: Instant,
}

impl Liveness {
    pub(super) fn new(now: Instant, timeout: Duration) -> Self {
        let mut liveness = Self { timeout, last_heard: now, keepalive_at: now };
        liveness.on_heard(now);
        liveness
    }

    /// A listener waits for a first packet before it sends anything, so a client must speak at once.
    pub(super) fn keepalive_now(&mut self) {
        self.keepalive_at = self.last_heard;
    }

    pub(super) fn on_heard(&mut self, now: Instant) {
        self.last_heard = now;
        self.keepalive_at = now + self.limit(FIRST_GAP);
    }

    /// Even a short timeout should span several keepalives.
    fn limit(&self, gap: Duration) -> Duration {
        gap.min(self.timeout / 4).max(SHORTEST_GAP)
    }

    pub(super) fn dead_at(&self) -> Instant {
        self.last_heard + self.timeout
    }

    pub(super) fn deadline(&self) -> Instant {
        self.keepalive_at.min(self.dead_at())
    }

    /// Whether to send a keepalive now.
    pub(super) fn take_keepalive(&mut self, now: Instant) -> bool {
        let due = self.keepalive_at <= now;
        if due {
            self.keepalive_at = now + self.limit((now - self.last_heard).min(LONGEST_GAP));
        }
        due
    }
}
