//! How a frontend's flows travel on: the peers, the rate cap and the PROXY header.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::num::NonZeroU64;
use std::sync::Arc;

use ipnet::IpNet;
use longhaul_datapath::{Cap, Request};
use longhaul_proto::congestion::Rate;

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
            cap: self.cap.clone(),
            preamble: header.unwrap_or_default(),
            reply: None,
        }
    }
}

/// Tells a table from the others, across reloads: its first address and, if it has any, its first network.
pub(super) type TableId = (SocketAddr, Option<IpNet>);

/// The rate caps in force. One that a reload leaves as it is goes on being shared by old flows and new.
#[derive(Default)]
pub(super) struct Caps(HashMap<(TableId, NonZeroU64), Cap>);

impl Caps {
    /// The upstream of a table, with its cap from `previous` if that has it.
    pub(super) fn upstream(&mut self, table: TableId, config: &UpstreamConfig, previous: &Self) -> Upstream {
        let cap = config.max_rate.map(|rate| {
            let cap = previous.0.get(&(table, rate)).cloned().unwrap_or_else(|| Cap::new(Rate(rate)));
            self.0.insert((table, rate), cap.clone());
            cap
        });
        Upstream { peers: config.peers.clone(), cap, proxy_protocol: config.proxy_protocol }
    }
}
