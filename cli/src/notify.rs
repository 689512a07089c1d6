//! Tells systemd how the gateway is. Outside a service all of this does nothing.

use std::io;

use longhaul_control::internal::Gateway;
use sd_notify::NotifyState;

use crate::spool::Spool;

/// The watchdog is fed this many times within its limit, so that one late answer does no harm.
const PINGS_PER_LIMIT: u32 = 4;
const QUEUE_BYTES: usize = 4096;

/// Sends from a thread of its own, because systemd's socket blocks while its queue is full.
pub(crate) struct Notifier(Spool);

impl Notifier {
    pub(crate) fn start() -> io::Result<Self> {
        let send = |message: &[u8], _| {
            if let Err(error) = sd_notify::notify(&[NotifyState::Custom(&String::from_utf8_lossy(message))]) {
                tracing::warn!(%error, "cannot notify systemd");
            }
        };
        Spool::start("notify", QUEUE_BYTES, send).map(Self)
    }

    pub(crate) fn ready(&self) {
        self.send(&[NotifyState::Ready]);
    }

    /// Runs `reload` between the two messages that bracket one.
    pub(crate) async fn reloading(&self, reload: impl Future) {
        let states = [Some(NotifyState::Reloading), NotifyState::monotonic_usec_now().ok()];
        self.send(&states.into_iter().flatten().collect::<Vec<_>>());
        reload.await;
        self.ready();
    }

    pub(crate) fn stopping(&self) {
        self.send(&[NotifyState::Stopping]);
    }

    /// Runs `work`, and meanwhile feeds the watchdog for as long as every worker answers.
    pub(crate) async fn with_watchdog<T>(&self, gateway: &Gateway, work: impl Future<Output = T>) -> T {
        let Some(limit) = sd_notify::watchdog_enabled() else { return work.await };
        let interval = limit / PINGS_PER_LIMIT;
        let feed = async {
            loop {
                if gateway.is_responsive(interval).await {
                    self.send(&[NotifyState::Watchdog]);
                    tokio::time::sleep(interval).await;
                } else {
                    tracing::error!(
                        "a worker does not answer; systemd will restart the gateway if this lasts"
                    );
                }
            }
        };
        tokio::select! {
            outcome = work => outcome,
            never = feed => never,
        }
    }

    fn send(&self, states: &[NotifyState<'_>]) {
        let lines: Vec<_> = states.iter().map(ToString::to_string).collect();
        if !self.0.push(lines.join("\n").as_bytes()) {
            tracing::warn!("cannot notify systemd, which does not read its socket");
        }
    }
}

impl Drop for Notifier {
    fn drop(&mut self) {
        self.0.flush();
    }
}
