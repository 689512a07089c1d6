//! A gateway's answer to `GET /v1/status`, as any client of the API would read it.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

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
    /// `io_uring` or `epoll`. A released gateway does not say.
    #[serde(default)]
    pub reactor: String,
    /// Nor does it list these.
    #[serde(default)]
    pub devices: Vec<DeviceStatus>,
}

/// A device beneath an uplink.
#[derive(Clone, Debug, Deserialize)]
pub struct DeviceStatus {
    /// Its name.
    pub name: String,
    /// As for the datapath.
    pub mode: String,
    /// By AF_XDP.
    pub packets_sent: u64,
    /// By AF_XDP.
    pub packets_received: u64,
}

/// The state of a tunnel.
#[derive(Clone, Debug, Deserialize)]
pub struct PeerStatus {
    /// The peer's name in the configuration.
    pub name: String,
    /// `up` when usable.
    pub state: String,
    /// How many of its lanes are up.
    pub lanes: usize,
    /// Where the peer is.
    pub address: Option<SocketAddr>,
    /// Why the tunnel is not up.
    pub problem: Option<String>,
    /// Absent while the tunnel is down.
    pub session: Option<Session>,
}

/// What a tunnel has measured since it came up.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Session {
    /// The path's MTU, as far as it has been found.
    pub mtu_bytes: u64,
    /// Streams that are open or still closing.
    pub streams: u64,
    /// The memory that its flows hold.
    pub buffered_bytes: u64,
    /// How often its keys have changed.
    pub key_rotations: u64,
    /// Every other field, as it came.
    #[serde(flatten)]
    pub rest: BTreeMap<String, serde_json::Value>,
}
