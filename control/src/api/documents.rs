//! The JSON that the API answers with.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use longhaul_datapath::{Mode, PeerStatus, Report};
use serde::{Deserialize, Serialize};

/// The answer to `GET /v1/status`.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// Longhaul's version.
    pub version: String,
    /// Since the gateway started.
    pub uptime_seconds: f64,
    /// Whether it has been told to stop, and takes no new flows.
    pub draining: bool,
    /// How packets reach the network.
    pub datapath: DatapathStatus,
    /// Flows that have begun and not ended.
    pub flows_open: u64,
    /// Every configured peer.
    pub peers: Vec<Peer>,
    /// Packets, bytes and flows since the start.
    pub counters: BTreeMap<String, u64>,
    /// Received packets that had no effect, by reason.
    pub drops: BTreeMap<String, u64>,
}

/// How packets reach the network.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[non_exhaustive]
pub struct DatapathStatus {
    /// `xdp-zerocopy`, `xdp-copy`, `xdp-generic` or `udp`.
    pub mode: String,
    /// Why it is no better.
    pub reason: String,
    /// The interface that was considered.
    pub interface: Option<String>,
    /// Whether XDP was wanted, and could not be had.
    pub fallback: bool,
}

/// A peer, and the tunnel to it.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Peer {
    /// As configured.
    pub name: String,
    /// `up`, `stalled` or `down`.
    pub state: String,
    /// Where packets go.
    pub address: Option<SocketAddr>,
    /// Why the last attempt to dial failed.
    pub problem: Option<String>,
    /// Absent while the tunnel is down.
    pub session: Option<Session>,
}

/// What a tunnel has measured. The counts start afresh with each session.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Session {
    /// The smoothed round trip.
    pub rtt_seconds: f64,
    /// The largest IP packet that is being sent.
    pub mtu_bytes: u64,
    /// The share of recently sent data packets that were lost.
    pub loss_ratio: f64,
    /// How fast the congestion controller lets us send.
    pub pace_bits_per_second: u64,
    /// Streams that are open or still closing.
    pub streams: u64,
    /// Received bytes that wait for their readers.
    pub buffered_bytes: u64,
    /// Repair packets sent.
    pub repairs_sent: u64,
    /// The peer's packets that were rebuilt from its repairs.
    pub packets_rebuilt: u64,
    /// How often our keys have changed.
    pub key_rotations: u64,
}

/// The answer to `POST /v1/reload`.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Reload {
    /// The settings that have changed, and that only a restart applies.
    pub needs_restart: Vec<String>,
}

/// The body of every refusal.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// What went wrong, for people to read.
    pub error: String,
}

impl DatapathStatus {
    pub(super) fn new(report: &Report, wants_xdp: bool) -> Self {
        Self {
            mode: report.mode.to_string(),
            reason: report.reason.clone(),
            interface: report.interface.clone(),
            fallback: wants_xdp && report.mode == Mode::Udp,
        }
    }
}

impl Peer {
    pub(super) fn new(peer: PeerStatus) -> Self {
        let session = peer.statistics.map(|measured| Session {
            rtt_seconds: measured.rtt.as_secs_f64(),
            mtu_bytes: measured.mtu as u64,
            loss_ratio: measured.loss,
            pace_bits_per_second: measured.rate as u64,
            streams: measured.streams as u64,
            buffered_bytes: measured.held as u64,
            repairs_sent: measured.repairs_sent,
            packets_rebuilt: measured.packets_rebuilt,
            key_rotations: measured.key_rotations,
        });
        Self {
            name: peer.name,
            state: <&str>::from(peer.state).into(),
            address: peer.address,
            problem: peer.trouble,
            session,
        }
    }

    /// Whether the tunnel can be used.
    pub fn is_up(&self) -> bool {
        self.state == "up"
    }
}
