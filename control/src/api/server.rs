//! Opens the API's listeners, and serves them.

use std::sync::Arc;

use longhaul_datapath::Datapath;
use tokio::task::JoinSet;

use super::backend::{Backend, Daemon};
use super::listener::Listener;
use super::routes::Role;
use super::{Services, handlers};
use crate::config::Config;

/// Serves until it is dropped, and then removes its sockets.
pub(crate) struct Server {
    backend: Arc<Backend>,
    tasks: JoinSet<()>,
}

impl Server {
    /// It must be called within a tokio runtime.
    pub(crate) fn start(
        config: &Config,
        datapath: &Arc<Datapath>,
        daemon: Box<dyn Daemon>,
        services: Services,
    ) -> Result<Self, String> {
        let mut server = Self {
            backend: Arc::new(Backend::new(config, datapath, daemon, services)),
            tasks: JoinSet::new(),
        };
        let api = &config.gateway.api;
        if let Some(address) = api.metrics_listen {
            server.serve(Listener::tcp(address)?, Role::Monitoring);
        }
        if let Some(file) = &api.stream_socket {
            server.serve(Listener::unix(file, "stream_socket")?, Role::Streams);
        }
        // This one comes last, so that its presence means that all are ready.
        if let Some(file) = &api.api_socket {
            server.serve(Listener::unix(file, "api_socket")?, Role::Administration);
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
