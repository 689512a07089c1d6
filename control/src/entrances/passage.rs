//! The way on from an entrance: the peers, the rate cap and the PROXY header.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::num::NonZeroU64;
use std::sync::Arc;

use ipnet::IpNet;
use longhaul_datapath::{Cap, Request};
use longhaul_proto::congestion::Rate;

use super::proxy_header;
use crate::config::Carriage;

/// The two addresses of an accepted connection. Neither is IPv4-mapped.
#[derive(Clone, Copy)]
pub(super) struct Ends {
    pub(super) source: SocketAddr,
    /// What the client connected to. Under TPROXY, that is not the listener's address.
    pub(super) destination: SocketAddr,
}

#[derive(Clone)]
pub(super) struct Passage {
    peers: Arc<[String]>,
    cap: Option<Cap>,
    proxy_protocol: bool,
}

impl Passage {
    pub(super) fn request(&self, ends: Ends, target: String, label: Arc<str>) -> Request {
        let header = self.proxy_protocol.then(|| proxy_header::emit(ends.source, ends.destination));
        Request {
            peers: self.peers.clone(),
            target,
            source: Some(ends.source),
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
    /// The passage of a table, with its cap from `previous` if that has it.
    pub(super) fn passage(&mut self, table: TableId, carriage: &Carriage, previous: &Self) -> Passage {
        let cap = carriage.max_rate.map(|rate| {
            let cap = previous.0.get(&(table, rate)).cloned().unwrap_or_else(|| Cap::new(Rate(rate)));
            self.0.insert((table, rate), cap.clone());
            cap
        });
        Passage { peers: carriage.peers.clone(), cap, proxy_protocol: carriage.proxy_protocol }
    }
}
