//! How a frontend's flows travel on: the peers, the class, the rate cap and the PROXY header.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::num::NonZeroU64;
use std::sync::Arc;

use ipnet::IpNet;
use longhaul_datapath::{Cap, Classes, Request};
use longhaul_proto::congestion::Rate;
use longhaul_proto::tunnel::Class;

use super::proxy_header;
use crate::config::UpstreamConfig;

/// The two addresses of an accepted connection. Neither is IPv4-mapped.
#[derive(Clone, Copy)]
pub(super) struct Addresses {
    pub(super) source: SocketAddr,
    /// What the client connected to. Under TPROXY, that is not the listener's address.
    pub(super) destination: SocketAddr,
}

#[derive(Clone)]
pub(super) struct Upstream {
    peers: Arc<[String]>,
    class: Class,
    cap: Option<Cap>,
    proxy_protocol: bool,
}

impl Upstream {
    pub(super) fn request(&self, addresses: Addresses, target: String, label: Arc<str>) -> Request {
        let header = self.proxy_protocol.then(|| proxy_header::emit(addresses.source, addresses.destination));
        Request {
            peers: self.peers.clone(),
            target,
            source: Some(addresses.source),
            label,
            class: self.class.clone(),
            cap: self.cap.clone(),
            preamble: header.unwrap_or_default(),
            reply: None,
        }
    }
}

/// Tells a table from the others, across reloads: its first address and, if it has any, its first network.
pub(super) type TableId = (SocketAddr, Option<IpNet>);

/// What the flows of each table share. It outlasts a reload, so that old flows and new go on sharing it.
#[derive(Default)]
pub(super) struct Tables {
    caps: HashMap<(TableId, NonZeroU64), Cap>,
    classes: HashMap<TableId, Class>,
    /// The flows of a table that was removed keep their group, so none is used twice.
    last_group: u32,
}

impl Tables {
    /// None yet, to take the place of `previous`.
    pub(super) fn after(previous: &Self) -> Self {
        Self { last_group: previous.last_group, ..Self::default() }
    }

    /// The upstream of a table, with its group and its cap from `previous` if that has them.
    pub(super) fn upstream(&mut self, table: TableId, config: &UpstreamConfig, previous: &Self) -> Upstream {
        let cap = config.max_rate.map(|rate| {
            let cap = previous.caps.get(&(table, rate)).cloned().unwrap_or_else(|| Cap::new(Rate(rate)));
            self.caps.insert((table, rate), cap.clone());
            cap
        });
        let group = previous.classes.get(&table).map(|class| class.group).unwrap_or_else(|| {
            self.last_group += 1;
            self.last_group
        });
        let class = Class { group, ..config.class.clone() };
        self.classes.insert(table, class.clone());
        Upstream { peers: config.peers.clone(), class, cap, proxy_protocol: config.proxy_protocol }
    }

    pub(super) fn classes(&self) -> Classes {
        self.classes.values().map(|class| (class.group, class.clone())).collect()
    }
}
