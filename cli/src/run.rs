//! `longhaul run`.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use longhaul_control::internal::Gateway;
use longhaul_control::internal::config::Config;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use crate::backoff::Backoff;
use crate::logging;
use crate::notify::Notifier;

/// The driver does not work in the mode that the configuration demands. A restart would only harm the link again.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct DriverFailure(String);

impl DriverFailure {
    /// `EX_CONFIG`. The systemd unit does not restart after it.
    pub(crate) const EXIT_STATUS: u8 = 78;
}

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration file
    config: PathBuf,
    #[command(flatten)]
    logging: logging::Options,
}

pub(crate) fn execute(arguments: &Arguments) -> anyhow::Result<()> {
    let dropped_log_lines = arguments.logging.start()?;
    let notifier = Notifier::start()?;

    // Each flow takes a descriptor, and AF_XDP locks its frames in memory.
    for resource in [Resource::RLIMIT_NOFILE, Resource::RLIMIT_MEMLOCK] {
        _ = getrlimit(resource).and_then(|(_, hard)| setrlimit(resource, hard, hard));
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(serve(&arguments.config, dropped_log_lines, &notifier));
    // A file that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

async fn start(path: &Path, dropped_log_lines: Arc<AtomicU64>, backoff: &Backoff) -> anyhow::Result<Gateway> {
    let path = path.to_owned();
    let config = tokio::task::spawn_blocking(|| Config::load(path)).await??;
    for warning in &config.warnings {
        tracing::warn!("{warning}");
    }
    Ok(Gateway::start(&config, dropped_log_lines, || backoff.begin()).await?)
}

/// Whatever may take long runs beside the wait for signals, and never in its place.
async fn serve(path: &Path, dropped_log_lines: Arc<AtomicU64>, notifier: &Notifier) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hangup = signal(SignalKind::hangup())?;
    let backoff = Backoff::of_service();
    let gateway = tokio::select! {
        biased;
        gateway = start(path, dropped_log_lines, &backoff) => gateway?,
        _ = terminate.recv() => return Ok(()),
        _ = interrupt.recv() => return Ok(()),
    };
    let reloader = gateway.reloader();
    tracing::info!("ready");
    notifier.ready();
    let reload_on_hangup = async {
        loop {
            hangup.recv().await;
            notifier.reloading(reloader.reload()).await;
        }
    };
    let until_stopped = async {
        tokio::select! {
            _ = terminate.recv() => Ok(()),
            _ = interrupt.recv() => Ok(()),
            cause = gateway.failure() => Err(DriverFailure(cause)),
            never = reload_on_hangup => never,
        }
    };
    notifier.with_watchdog(&gateway, until_stopped).await?;
    backoff.end();
    notifier.stopping();
    tracing::info!("draining; a second signal resets the remaining flows");
    tokio::select! {
        () = gateway.drain() => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    Ok(())
}
