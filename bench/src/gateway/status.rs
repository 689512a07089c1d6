//! A gateway's answer to `GET /v1/status`, as any client of the API would read it.

use std::collections::BTreeMap;

use serde::Deserialize;

/// The state of a gateway.
#[derive(Clone, Debug, Deserialize)]
pub struct Status {
    /// How it sends and receives packets.
    pub datapath: DatapathStatus,
    /// The TCP flows that it is carrying.
    pub flows_open: u64,
    /// Its configured peers.
    pub peers: Vec<PeerStatus>,
    /// Event counts by name.
    pub counters: BTreeMap<String, u64>,
    /// Dropped packets by reason.
    pub drops: BTreeMap<String, u64>,
}

/// The datapath that a gateway got.
#[derive(Clone, Debug, Deserialize)]
pub struct DatapathStatus {
    /// `xdp-zerocopy`, `xdp-copy`, `xdp-generic` or `udp`.
    pub mode: String,
    /// Why it is that one.
    pub reason: String,
    /// The interface that XDP is attached to.
    pub interface: Option<String>,
}

/// The state of a tunnel.
#[derive(Clone, Debug, Deserialize)]
pub struct PeerStatus {
    /// The peer's name in the configuration.
    pub name: String,
    /// `up` when usable.
    pub state: String,
}
