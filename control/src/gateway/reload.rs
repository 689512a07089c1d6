//! Applies a changed configuration file to a running gateway.

use std::sync::{Mutex, Weak};

use crate::config::{self, Config};

/// Makes a gateway read its configuration file again.
#[derive(Clone)]
pub struct Reloader(pub(super) Weak<Mutex<Config>>);

/// What a reload left undone.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reloaded {
    /// The settings that differ from those in force, and that only a restart applies.
    pub needs_restart: Vec<String>,
}

impl Reloader {
    /// Applies the file, and logs the outcome. After an error, which says why, nothing has changed.
    pub async fn reload(&self) -> Result<Reloaded, String> {
        let running = self.0.upgrade().ok_or("the gateway has stopped")?;
        let mut running = running.lock().expect("a reload does not panic");
        let config = Config::load(&running.path).map_err(|error| error.to_string());
        let config = config.inspect_err(|why| tracing::error!("not reloaded; nothing has changed: {why}"))?;
        running.gateway.drain_timeout = config.gateway.drain_timeout;
        let needs_restart = needs_restart(&running, &config);
        tracing::info!(?needs_restart, "reloaded");
        Ok(Reloaded { needs_restart })
    }
}

fn needs_restart(old: &Config, new: &Config) -> Vec<String> {
    let config::Gateway { listen, interface, datapath, cores, api, memory, .. } = &new.gateway;
    let changes = [
        ("gateway.listen", *listen != old.gateway.listen),
        ("gateway.interface", *interface != old.gateway.interface),
        ("gateway.datapath", *datapath != old.gateway.datapath),
        ("gateway.cores", *cores != old.gateway.cores),
        ("gateway.api_socket", api.api_socket != old.gateway.api.api_socket),
        ("gateway.stream_socket", api.stream_socket != old.gateway.api.stream_socket),
        ("gateway.metrics_listen", api.metrics_listen != old.gateway.api.metrics_listen),
        ("gateway.busy_poll", new.gateway.busy_poll != old.gateway.busy_poll),
        ("gateway.memory", *memory != old.gateway.memory),
        ("peer", new.peers != old.peers),
        ("forward", new.forwards != old.forwards),
        ("bridge", new.bridges != old.bridges),
    ];
    changes.into_iter().filter(|&(_, differs)| differs).map(|(name, _)| name.to_owned()).collect()
}
