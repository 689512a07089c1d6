//! Keeps the datapath's tunnel port, key and peers in step with the configuration.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use longhaul_datapath::{Datapath, Services};

use super::translate;
use crate::config::{Config, Peer};
use crate::keys::{PrivateKey, PublicKey};

/// What the datapath has been told so far.
pub(super) struct Tunnels {
    datapath: Weak<Datapath>,
    services: Arc<dyn Services>,
    port: Option<TunnelPort>,
    peers: Vec<Peer>,
}

/// The tunnel port. Once open, it stays.
struct TunnelPort {
    listen: SocketAddr,
    identity: PublicKey,
}

impl Tunnels {
    pub(super) fn new(datapath: Weak<Datapath>, services: Arc<dyn Services>) -> Self {
        Self { datapath, services, port: None, peers: Vec::new() }
    }

    pub(super) fn listen(&self) -> Option<SocketAddr> {
        self.port.as_ref().map(|port| port.listen)
    }

    /// After an error nothing has changed.
    pub(super) fn apply(&mut self, config: &Config) -> Result<(), String> {
        let datapath = self.datapath.upgrade().ok_or("the gateway has stopped")?;
        if let Some((listen, key)) = config.gateway.listen.zip(config.gateway.private_key.as_ref()) {
            self.set_identity(&datapath, listen, key)?;
        }
        self.set_peers(&datapath, &config.peers);
        Ok(())
    }

    /// Is ready once the workers have acted on all that they were told.
    pub(super) fn settle(&self) -> impl Future<Output = ()> + use<> {
        let settled = self.datapath.upgrade().map(|datapath| datapath.settle());
        async {
            if let Some(settled) = settled {
                settled.await;
            }
        }
    }

    fn set_identity(
        &mut self,
        datapath: &Datapath,
        listen: SocketAddr,
        key: &PrivateKey,
    ) -> Result<(), String> {
        let identity = key.public_key();
        match &mut self.port {
            Some(port) if port.identity == identity => {}
            Some(port) => {
                datapath.set_private_key(key.expose());
                port.identity = identity;
            }
            None => {
                datapath
                    .open_tunnels(listen, key.expose(), Some(self.services.clone()))
                    .map_err(|error| error.to_string())?;
                self.port = Some(TunnelPort { listen, identity });
            }
        }
        Ok(())
    }

    fn set_peers(&mut self, datapath: &Datapath, peers: &[Peer]) {
        // Removals come first, and include peers with a new key, so that no two ever share one.
        let keys: HashMap<_, _> = peers.iter().map(|new| (&new.name, new.public_key)).collect();
        for old in self.peers.iter().filter(|old| keys.get(&old.name) != Some(&old.public_key)) {
            datapath.remove_peer(&old.name);
        }
        let known: HashMap<_, _> = self.peers.iter().map(|old| (&old.name, old)).collect();
        for new in peers.iter().filter(|new| known.get(&new.name) != Some(new)) {
            datapath.set_peer(translate::peer(new));
        }
        self.peers = peers.to_vec();
    }
}
