//! Opens the API's listeners, and serves them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use longhaul_datapath::Datapath;
use tokio::task::JoinSet;

use super::backend::{Backend, Daemon};
use super::listener::{Bound, Listener};
use super::routes::Role;
use super::{Services, handlers};
use crate::config::Config;

/// Serves until it is dropped, and then removes its sockets.
pub(crate) struct Server {
    backend: Arc<Backend>,
    tasks: JoinSet<()>,
}

impl Server {
    /// Fails where [`start`](Self::start) would, and leaves nothing behind.
    pub(crate) fn check(config: &Config) -> Result<(), String> {
        bind_all(config).map(drop)
    }

    /// It must be called within a tokio runtime.
    pub(crate) fn start(
        config: &Config,
        datapath: &Arc<Datapath>,
        daemon: Box<dyn Daemon>,
        services: Services,
        dropped_log_lines: Arc<AtomicU64>,
    ) -> Result<Self, String> {
        let mut server = Self {
            backend: Arc::new(Backend::new(config, datapath, daemon, services, dropped_log_lines)),
            tasks: JoinSet::new(),
        };
        for (socket, role) in bind_all(config)? {
            server.serve(socket.listen().map_err(|error| format!("cannot serve the API: {error}"))?, role);
        }
        Ok(server)
    }

    fn serve(&mut self, listener: Listener, role: Role) {
        let backend = self.backend.clone();
        self.tasks.spawn(listener.run(move |connection| handlers::serve(connection, role, backend.clone())));
    }

    /// From now on the gateway is not ready, and opens no streams.
    pub(crate) fn drain(&self) {
        self.backend.drain();
    }
}

fn bind_all(config: &Config) -> Result<Vec<(Bound, Role)>, String> {
    let api = &config.gateway.api;
    let mut sockets = Vec::new();
    if let Some(address) = api.metrics_listen {
        sockets.push((Bound::tcp(address)?, Role::Monitoring));
    }
    if let Some(file) = &api.stream_socket {
        sockets.push((Bound::unix(file, "stream_socket")?, Role::Streams));
    }
    // This one comes last, so that its presence means that all are ready.
    if let Some(file) = &api.api_socket {
        sockets.push((Bound::unix(file, "api_socket")?, Role::Administration));
    }
    Ok(sockets)
}
