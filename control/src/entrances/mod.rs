//! The TCP listeners whose flows go into tunnels: forwards, proxies and transparent proxies.
//!
//! They accept, find out where each flow is to go, and hand its socket to the datapath. No payload passes
//! through here.

mod client;
mod entrance;
mod http;
mod listener;
mod origins;
mod passage;
mod proxy_header;
mod socks5;
mod usher;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use longhaul_datapath::Datapath;

use self::entrance::Entrance;
use self::listener::{Bound, Listener};
use self::origins::Origins;
use self::passage::Caps;
use self::usher::Shared;
use crate::config::{Claims, Config};

/// The open listeners. Dropping this closes them, and leaves their flows alone.
pub(crate) struct Entrances {
    listeners: BTreeMap<SocketAddr, Listener>,
    caps: Caps,
    origins: Origins,
    shared: Arc<Shared>,
}

/// A change of entrances that can no longer fail. It ends in `commit` or in `abandon`.
#[must_use]
pub(crate) struct Change {
    entrances: BTreeMap<SocketAddr, Arc<Entrance>>,
    caps: Caps,
    /// A socket for each entrance that has no listener.
    bound: Vec<Bound>,
    /// Entrances that were closed to make room for new ones.
    displaced: Vec<(SocketAddr, Arc<Entrance>)>,
}

impl Entrances {
    pub(crate) fn new(datapath: Weak<Datapath>) -> Self {
        let (listeners, caps, origins) = Default::default();
        Self { listeners, caps, origins, shared: Arc::new(Shared::new(datapath)) }
    }

    /// Binds what `config` needs. After an error the entrances are as they were.
    pub(crate) async fn prepare(&mut self, config: &Config) -> Result<Change, String> {
        let (entrances, caps) = entrance::plan(config, &self.caps);
        let mut change = Change { entrances, caps, bound: Vec::new(), displaced: Vec::new() };
        match self.bind(&mut change).await {
            Ok(()) => Ok(change),
            Err(why) => {
                self.abandon(change).await;
                Err(why)
            }
        }
    }

    async fn bind(&mut self, change: &mut Change) -> Result<(), String> {
        let wanted = change.entrances.iter().map(|(&address, entrance)| (address, entrance.is_transparent()));
        let is_missing = |(address, transparent): &(SocketAddr, bool)| {
            self.listeners.get(address).is_none_or(|old| old.entrance().is_transparent() != *transparent)
        };
        let taken: Claims = self.listeners.keys().copied().collect();
        let is_free = |&(address, _): &_| taken.obstacle(address).is_none();
        let (free, blocked): (Vec<_>, Vec<_>) = wanted.filter(is_missing).partition(is_free);
        change.bound = Bound::all(free).await?;

        // Whatever needs an old listener closed comes last, so that most failures have nothing to undo.
        let needed: Claims = blocked.iter().map(|&(address, _)| address).collect();
        let is_in_the_way = |&old: &_, _: &mut _| needed.obstacle(old).is_some();
        for (address, listener) in self.listeners.extract_if(.., is_in_the_way).collect::<Vec<_>>() {
            change.displaced.push((address, listener.entrance()));
            listener.close().await;
        }
        change.bound.extend(Bound::all(blocked).await?);
        Ok(())
    }

    pub(crate) async fn abandon(&mut self, Change { bound, displaced, .. }: Change) {
        drop(bound);
        for (address, entrance) in displaced {
            match Bound::all(vec![(address, entrance.is_transparent())]).await {
                Ok(bound) => bound.into_iter().for_each(|bound| self.open(bound, entrance.clone())),
                Err(why) => tracing::error!("lost the entrance {}: {why}", entrance.label),
            }
        }
    }

    /// Puts the new entrances in force. Open flows go on, unless their client is no longer admitted.
    pub(crate) async fn commit(&mut self, Change { entrances, caps, bound, displaced }: Change) {
        let old = self.listeners.values().map(Listener::entrance);
        old.chain(displaced.into_iter().map(|(_, entrance)| entrance))
            .for_each(|old| self.origins.remember(&old));
        let removed: Vec<_> =
            self.listeners.extract_if(.., |address, _| !entrances.contains_key(address)).collect();
        for (address, listener) in &self.listeners {
            listener.update(entrances[address].clone());
        }
        for bound in bound {
            let entrance = entrances[&bound.address].clone();
            self.open(bound, entrance);
        }
        for (_, listener) in removed {
            listener.close().await;
        }
        self.caps = caps;
        let verdicts = self.origins.judge(entrances.values());
        if let Some(datapath) = self.shared.datapath.upgrade() {
            datapath.evict(move |label, source| verdicts.must_end(label, source));
        }
    }

    /// Takes no more connections.
    pub(crate) async fn close(&mut self) {
        while let Some((_, listener)) = self.listeners.pop_first() {
            listener.close().await;
        }
    }

    fn open(&mut self, bound: Bound, entrance: Arc<Entrance>) {
        self.listeners.insert(bound.address, Listener::start(bound, entrance, self.shared.clone()));
    }
}
