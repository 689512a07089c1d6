//! `longhaul run`.

use std::path::PathBuf;

use longhaul_control::internal::Gateway;
use longhaul_control::internal::config::Config;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use crate::{logging, notify};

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
    let gateway = Gateway::start(config).await?;
    let reloader = gateway.reloader();
    tracing::info!("ready");
    notify::ready();
    let until_stopped = async {
        loop {
            tokio::select! {
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                _ = hangup.recv() => notify::reloading(reloader.reload()).await,
            }
        }
    };
    notify::with_watchdog(&gateway, until_stopped).await;
    notify::stopping();
    tracing::info!("draining; a second signal resets the remaining flows");
    tokio::select! {
        () = gateway.drain() => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    Ok(())
}
