//! Applies a configuration to a running gateway: the first at the start, and each later one on request.

use std::pin::Pin;
use std::sync::Weak;
use std::time::Duration;

use tokio::sync::Mutex;

use super::tunnels::Tunnels;
use crate::api::{Daemon, Reload};
use crate::config::{self, Config};
use crate::ingress::Ingress;

/// Makes a gateway read its configuration file again.
#[derive(Clone)]
pub struct Reloader(pub(super) Weak<Mutex<Running>>);

impl Reloader {
    /// Applies the file, and logs the outcome. After an error, which says why, nothing has changed.
    pub async fn reload(&self) -> Result<Reload, String> {
        let running = self.0.upgrade().ok_or("the gateway has stopped")?;
        // A task of its own, so that a caller who gives up cannot leave it half done.
        let reload = tokio::spawn(async move {
            let outcome = running.lock().await.reload().await;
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
        Ok(running)
    }

    /// Closes the listeners for good, and returns how long the open flows may take.
    pub(super) async fn drain(&mut self) -> Duration {
        self.is_draining = true;
        self.ingress.close().await;
        self.config.gateway.drain_timeout
    }

    async fn reload(&mut self) -> Result<Reload, String> {
        if self.is_draining {
            return Err("the gateway is draining".into());
        }
        let path = self.config.path.clone();
        let loaded =
            tokio::task::spawn_blocking(|| Config::load(path)).await.map_err(|error| error.to_string())?;
        let config = loaded.map_err(|error| error.to_string())?;
        self.apply(&config).await?;
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(Reload { needs_restart: self.needs_restart(&config) })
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
        self.tunnels.settle().await;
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
            ("bridge", new.bridges != self.config.bridges),
        ];
        changes.into_iter().filter(|&(_, differs)| differs).map(|(name, _)| name.to_owned()).collect()
    }
}
