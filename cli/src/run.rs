//! `longhaul run`.

use std::path::PathBuf;

use longhaul_control::internal::Gateway;
use longhaul_control::internal::config::Config;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use crate::backoff::Backoff;
use crate::{logging, notify};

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
    let config = Config::load(&arguments.config)?;
    arguments.logging.start();
    config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));

    // Each flow takes a descriptor, and AF_XDP locks its frames in memory.
    for resource in [Resource::RLIMIT_NOFILE, Resource::RLIMIT_MEMLOCK] {
        _ = getrlimit(resource).and_then(|(_, hard)| setrlimit(resource, hard, hard));
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(serve(&config));
    // A name look-up that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

async fn serve(config: &Config) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hangup = signal(SignalKind::hangup())?;
    let backoff = Backoff::of_service();
    let gateway = tokio::select! {
        biased;
        gateway = Gateway::start(config, || backoff.begin()) => gateway?,
        _ = terminate.recv() => return Ok(()),
        _ = interrupt.recv() => return Ok(()),
    };
    let reloader = gateway.reloader();
    tracing::info!("ready");
    notify::ready();
    let until_stopped = async {
        let mut failure = std::pin::pin!(gateway.failure());
        loop {
            tokio::select! {
                _ = terminate.recv() => return Ok(()),
                _ = interrupt.recv() => return Ok(()),
                cause = &mut failure => return Err(DriverFailure(cause)),
                _ = hangup.recv() => notify::reloading(reloader.reload()).await,
            }
        }
    };
    notify::with_watchdog(&gateway, until_stopped).await?;
    backoff.end();
    notify::stopping();
    tracing::info!("draining; a second signal resets the remaining flows");
    tokio::select! {
        () = gateway.drain() => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    Ok(())
}
