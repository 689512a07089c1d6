//! Applies a configuration to a running gateway: the first at the start, and each later one on request.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::timeout;

use super::loader::Loader;
use super::tunnels::Tunnels;
use crate::api::{Daemon, Reload};
use crate::config::{self, Config};
use crate::ingress::Ingress;

/// How long a reload waits for the workers to act on it.
const WORKER_TIMEOUT: Duration = Duration::from_secs(5);

/// Makes a gateway read its configuration file again.
#[derive(Clone)]
pub struct Reloader {
    running: Weak<Mutex<Running>>,
    /// Whoever holds it has the turn to reload.
    loader: Arc<Mutex<Loader>>,
}

impl Reloader {
    pub(super) fn new(config: &Config, running: &Arc<Mutex<Running>>) -> Self {
        let loader = Arc::new(Mutex::new(Loader::new(config.path.clone())));
        Self { running: Arc::downgrade(running), loader }
    }

    /// Applies the file, and logs the outcome. After an error, which says why, nothing has changed.
    pub async fn reload(&self) -> Result<Reload, String> {
        // A caller who gives up before its turn leaves nothing behind. From then on the reload has a task of its
        // own, so that it cannot be left half done.
        let (loader, running) = (self.loader.clone().lock_owned().await, self.running.clone());
        let reload = tokio::spawn(async move {
            let outcome = reload(&loader, &running).await;
            match &outcome {
                Ok(Reload { needs_restart }) if needs_restart.is_empty() => tracing::info!("reloaded"),
                Ok(Reload { needs_restart }) => {
                    tracing::warn!("reloaded, but these need a restart: {}", needs_restart.join(", "));
                }
                Err(why) => tracing::error!("not reloaded, so nothing has changed: {why}"),
            }
            outcome
        });
        reload.await.map_err(|error| error.to_string())?
    }
}

/// A drain needs `running` too, so that is not held while a file or a worker is awaited.
async fn reload(loader: &Loader, running: &Weak<Mutex<Running>>) -> Result<Reload, String> {
    let config = loader.load().await?;
    let (outcome, settled) = {
        let running = running.upgrade().ok_or("the gateway has stopped")?;
        let mut running = running.lock().await;
        (running.reload(&config).await?, running.tunnels.settle())
    };
    if timeout(WORKER_TIMEOUT, settled).await.is_err() {
        tracing::warn!("a worker does not answer; it will follow the new configuration once it does");
    }
    Ok(outcome)
}

impl Daemon for Reloader {
    fn reload(&self) -> Pin<Box<dyn Future<Output = Result<Reload, String>> + Send + '_>> {
        Box::pin(Reloader::reload(self))
    }
}

/// The part of a gateway that a reload changes.
pub(super) struct Running {
    /// What the gateway started with, except for the settings of `[gateway]` that have since been applied.
    config: Config,
    tunnels: Tunnels,
    ingress: Ingress,
    is_draining: bool,
}

impl Running {
    pub(super) async fn start(config: &Config, tunnels: Tunnels, ingress: Ingress) -> Result<Self, String> {
        let mut running = Self { config: config.clone(), tunnels, ingress, is_draining: false };
        running.apply(config).await?;
        running.tunnels.settle().await;
        Ok(running)
    }

    /// Closes the listeners for good, and returns how long the open flows may take.
    pub(super) async fn drain(&mut self) -> Duration {
        self.is_draining = true;
        self.ingress.close().await;
        self.config.gateway.drain_timeout
    }

    async fn reload(&mut self, config: &Config) -> Result<Reload, String> {
        if self.is_draining {
            return Err("the gateway is draining".into());
        }
        self.apply(config).await?;
        for warning in &config.warnings {
            tracing::warn!("{warning}");
        }
        Ok(Reload { needs_restart: self.needs_restart(config) })
    }

    /// All that can fail comes before all that cannot be undone.
    async fn apply(&mut self, config: &Config) -> Result<(), String> {
        let change = self.ingress.prepare(config).await?;
        if let Err(why) = self.tunnels.apply(config) {
            self.ingress.roll_back(change).await;
            return Err(why);
        }
        self.ingress.commit(change).await;
        self.config.gateway.drain_timeout = config.gateway.drain_timeout;
        Ok(())
    }

    fn needs_restart(&self, new: &Config) -> Vec<String> {
        // No `..`, so that a new setting does not compile until it is either applied or named here.
        let config::Gateway {
            listen,
            interface,
            key_file: _,
            private_key: _,
            datapath,
            cores,
            api,
            memory,
            busy_poll,
            drain_timeout: _,
            keepalive,
        } = &new.gateway;
        let old = &self.config.gateway;
        let changes = [
            ("gateway.listen", self.tunnels.listen().is_some_and(|open| Some(open) != *listen)),
            ("gateway.interface", *interface != old.interface),
            ("gateway.datapath", *datapath != old.datapath),
            ("gateway.cores", *cores != old.cores),
            ("gateway.api_socket", api.api_socket != old.api.api_socket),
            ("gateway.stream_socket", api.stream_socket != old.api.stream_socket),
            ("gateway.metrics_listen", api.metrics_listen != old.api.metrics_listen),
            ("gateway.memory", *memory != old.memory),
            ("gateway.busy_poll", *busy_poll != old.busy_poll),
            ("gateway.tcp_keepalive_time", keepalive.time != old.keepalive.time),
            ("gateway.tcp_keepalive_interval", keepalive.interval != old.keepalive.interval),
            ("gateway.tcp_keepalive_probes", keepalive.probes != old.keepalive.probes),
            ("bridge", new.bridges != self.config.bridges),
        ];
        changes.into_iter().filter(|&(_, differs)| differs).map(|(name, _)| name.to_owned()).collect()
    }
}
