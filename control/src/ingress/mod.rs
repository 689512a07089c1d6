//! The TCP listeners whose flows go into tunnels: forwards, proxies and transparent proxies.
//!
//! They accept, find out where each flow is to go, and hand its socket to the datapath. No payload passes
//! through here. A frontend is the configuration of one listening address, and an upstream says how its flows
//! travel on. The API and the log call a frontend an entrance.

mod acceptor;
mod admitted;
mod client;
mod frontend;
mod http;
mod listener;
mod proxy_header;
mod socks5;
mod upstream;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use longhaul_datapath::{Datapath, Keepalive};

use self::acceptor::Shared;
use self::admitted::AdmittedFlows;
use self::frontend::Frontend;
use self::listener::{Bound, Listener};
use self::upstream::Tables;
use crate::config::{Config, ListenAddresses};

/// The open listeners. Dropping this closes them, and leaves their flows alone.
pub(crate) struct Ingress {
    listeners: BTreeMap<SocketAddr, Listener>,
    tables: Tables,
    admitted: AdmittedFlows,
    shared: Arc<Shared>,
    keepalive: Keepalive,
}

/// A change of frontends that can no longer fail. It ends in `commit` or in `roll_back`.
#[must_use]
pub(crate) struct Change {
    frontends: BTreeMap<SocketAddr, Arc<Frontend>>,
    tables: Tables,
    /// A socket for each frontend that has no listener.
    bound: Vec<Bound>,
    /// Frontends that were closed to make room for new ones.
    displaced: Vec<(SocketAddr, Arc<Frontend>)>,
}

impl Ingress {
    pub(crate) fn new(datapath: Weak<Datapath>, keepalive: Keepalive) -> Self {
        Self {
            listeners: BTreeMap::new(),
            tables: Tables::default(),
            admitted: AdmittedFlows::default(),
            shared: Arc::new(Shared::new(datapath)),
            keepalive,
        }
    }

    /// Binds what `config` needs. After an error the frontends are as they were.
    pub(crate) async fn prepare(&mut self, config: &Config) -> Result<Change, String> {
        let (frontends, tables) = frontend::plan(config, &self.tables);
        let mut change = Change { frontends, tables, bound: Vec::new(), displaced: Vec::new() };
        match self.bind(&mut change).await {
            Ok(()) => Ok(change),
            Err(why) => {
                self.roll_back(change).await;
                Err(why)
            }
        }
    }

    async fn bind(&mut self, change: &mut Change) -> Result<(), String> {
        let wanted = change.frontends.iter().map(|(&address, frontend)| (address, frontend.is_transparent()));
        let is_missing = |(address, transparent): &(SocketAddr, bool)| {
            self.listeners.get(address).is_none_or(|old| old.frontend().is_transparent() != *transparent)
        };
        let taken: ListenAddresses = self.listeners.keys().copied().collect();
        let is_free = |&(address, _): &_| taken.conflict(address).is_none();
        let (free, blocked): (Vec<_>, Vec<_>) = wanted.filter(is_missing).partition(is_free);
        change.bound = Bound::all(free, self.keepalive).await?;

        // Whatever needs an old listener closed comes last, so that most failures have nothing to undo.
        let needed: ListenAddresses = blocked.iter().map(|&(address, _)| address).collect();
        let conflicts = |&old: &_, _: &mut _| needed.conflict(old).is_some();
        for (address, listener) in self.listeners.extract_if(.., conflicts).collect::<Vec<_>>() {
            change.displaced.push((address, listener.frontend()));
            listener.close().await;
        }
        change.bound.extend(Bound::all(blocked, self.keepalive).await?);
        Ok(())
    }

    pub(crate) async fn roll_back(&mut self, Change { bound, displaced, .. }: Change) {
        drop(bound);
        for (address, frontend) in displaced {
            match Bound::all(vec![(address, frontend.is_transparent())], self.keepalive).await {
                Ok(sockets) => {
                    for bound in sockets {
                        self.open(bound, frontend.clone());
                    }
                }
                Err(why) => tracing::error!("lost the entrance {}: {why}", frontend.label),
            }
        }
    }

    /// Puts the new frontends in force. Open flows go on, unless their client is no longer admitted.
    pub(crate) async fn commit(&mut self, Change { frontends, tables, bound, displaced }: Change) {
        for listener in self.listeners.values() {
            self.admitted.remember(&listener.frontend());
        }
        for (_, frontend) in &displaced {
            self.admitted.remember(frontend);
        }
        let removed: Vec<_> =
            self.listeners.extract_if(.., |address, _| !frontends.contains_key(address)).collect();
        for (address, listener) in &self.listeners {
            listener.update(frontends[address].clone());
        }
        for bound in bound {
            let frontend = frontends[&bound.address].clone();
            self.open(bound, frontend);
        }
        for (_, listener) in removed {
            listener.close().await;
        }
        self.tables = tables;
        let rules = self.admitted.eviction_rules(frontends.values());
        if let Some(datapath) = self.shared.datapath.upgrade() {
            datapath.set_classes(self.tables.classes());
            datapath.evict(move |label, source| rules.evicts(label, source));
        }
    }

    /// Takes no more connections.
    pub(crate) async fn close(&mut self) {
        while let Some((_, listener)) = self.listeners.pop_first() {
            listener.close().await;
        }
    }

    fn open(&mut self, bound: Bound, frontend: Arc<Frontend>) {
        self.listeners.insert(bound.address, Listener::start(bound, frontend, self.shared.clone()));
    }
}
