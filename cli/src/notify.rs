//! Tells systemd how the gateway is. Outside a service all of this does nothing.

use longhaul_control::internal::Gateway;
use sd_notify::NotifyState;

/// The watchdog is fed this many times within its limit, so that one late answer does no harm.
const PINGS_PER_LIMIT: u32 = 4;

pub(crate) fn ready() {
    send(&[NotifyState::Ready]);
}

/// Runs `reload` between the two messages that bracket one.
pub(crate) async fn reloading(reload: impl Future) {
    let states = [Some(NotifyState::Reloading), NotifyState::monotonic_usec_now().ok()];
    send(&states.into_iter().flatten().collect::<Vec<_>>());
    reload.await;
    ready();
}

pub(crate) fn stopping() {
    send(&[NotifyState::Stopping]);
}

/// Runs `work`, and meanwhile feeds the watchdog for as long as every worker answers.
pub(crate) async fn with_watchdog<T>(gateway: &Gateway, work: impl Future<Output = T>) -> T {
    let Some(limit) = sd_notify::watchdog_enabled() else { return work.await };
    let interval = limit / PINGS_PER_LIMIT;
    let feed = async {
        loop {
            if gateway.is_responsive(interval).await {
                send(&[NotifyState::Watchdog]);
                tokio::time::sleep(interval).await;
            } else {
                tracing::error!("a worker does not answer; systemd will restart the gateway if this lasts");
            }
        }
    };
    tokio::select! {
        outcome = work => outcome,
        never = feed => never,
    }
}

fn send(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}
