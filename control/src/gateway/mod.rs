//! Turns a configuration into a running gateway.

mod loader;
mod reload;
mod translate;
mod tunnels;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use longhaul_datapath::{self as datapath, Datapath, Mode, ReactorKind, Settings};
use tokio::sync::Mutex;

pub(crate) use self::reload::Reloader;
use self::reload::Running;
pub(crate) use self::translate::settings;
use self::tunnels::Tunnels;
use crate::api;
use crate::config::{self, Config};
use crate::ingress::Ingress;
use crate::resolver::SystemResolver;

const DRAIN_POLL: Duration = Duration::from_millis(20);

/// Why a gateway could not start: one line, with the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StartError(String);

impl From<datapath::Error> for StartError {
    fn from(error: datapath::Error) -> Self {
        Self(error.to_string())
    }
}

/// A running gateway. Dropping it resets the flows that remain.
pub struct Gateway {
    api: api::Server,
    datapath: Arc<Datapath>,
    running: Arc<Mutex<Running>>,
    reloader: Reloader,
}

impl Gateway {
    /// Starts the workers and opens every listener. If XDP is to be attached, `before_attach` says how long
    /// that must wait. `dropped_log_lines` is shown among the counters.
    pub async fn start(
        config: &Config,
        dropped_log_lines: Arc<AtomicU64>,
        before_attach: impl FnOnce() -> Duration,
    ) -> Result<Self, StartError> {
        let settings = Settings { resolver: Arc::new(SystemResolver::new()), ..settings(config) };
        let datapath = Arc::new(Datapath::start(&settings)?);
        for bridge in &config.bridges {
            translate::open_bridge(&datapath, bridge)?;
        }
        let services = api::Services::new();
        let tunnels = Tunnels::new(Arc::downgrade(&datapath), Arc::new(services.clone()));
        let ingress = Ingress::new(Arc::downgrade(&datapath), config.gateway.keepalive);
        let running = Running::start(config, tunnels, ingress).await.map_err(StartError)?;
        let running = Arc::new(Mutex::new(running));

        // Attaching resets many links, so all else must be known to work by now.
        if datapath.plans_xdp() {
            api::Server::check(config).map_err(StartError)?;
            datapath.attach_xdp(before_attach()).await?;
        }
        let report = datapath.report();
        if report.mode == Mode::Udp && config.gateway.datapath == config::Datapath::Auto {
            tracing::warn!("datapath is udp, not XDP: {}", report.reason);
        } else {
            tracing::info!("datapath is {}: {}", report.mode, report.reason);
        }

        if let ReactorKind::Epoll(reason) = &report.reactor {
            tracing::info!("workers use epoll: {reason}");
        }

        // The socket comes last, so that its presence means that the gateway is ready.
        let reloader = Reloader::new(config, &running);
        let api =
            api::Server::start(config, &datapath, Box::new(reloader.clone()), services, dropped_log_lines)
                .map_err(StartError)?;
        Ok(Self { api, datapath, running, reloader })
    }

    /// Waits until the configured datapath turns out not to work, which it may never. Returns the cause.
    pub async fn failure(&self) -> String {
        self.datapath.failure().await.to_string()
    }

    /// A handle by which to reload this gateway.
    pub fn reloader(&self) -> Reloader {
        self.reloader.clone()
    }

    /// Whether every worker answers within `timeout`.
    pub async fn is_responsive(&self, timeout: Duration) -> bool {
        tokio::time::timeout(timeout, self.datapath.settle()).await.is_ok()
    }

    /// Stops taking new flows, and waits until the old ones have ended or the drain timeout has passed.
    pub async fn drain(&self) {
        self.api.drain();
        let timeout = self.running.lock().await.drain().await;
        self.datapath.drain();
        let drained = async {
            while !self.datapath.is_drained().await {
                tokio::time::sleep(DRAIN_POLL).await;
            }
        };
        if tokio::time::timeout(timeout, drained).await.is_err() {
            tracing::warn!(
                flows = self.datapath.totals().flows_open(),
                "the drain timed out; resetting what remains"
            );
        }
    }
}
