//! Whether a worker has time to spare.

use std::time::Duration;

use longhaul_proto::Instant;

const WINDOW: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct CpuLoad {
    since: Instant,
    idle: Duration,
    is_saturated: bool,
}

impl CpuLoad {
    /// The worker has just had nothing to do for `idle`.
    pub(crate) fn record(&mut self, now: Instant, idle: Duration) {
        self.idle += idle;
        if now - self.since >= WINDOW {
            *self =
                Self { since: now, idle: Duration::ZERO, is_saturated: self.idle < (now - self.since) / 10 };
        }
    }

    pub(super) fn is_saturated(&self) -> bool {
        self.is_saturated
    }
}
