//! The tunnels, as the API shows them.

use std::net::SocketAddr;

use longhaul_datapath::{Datapath, PeerStatus};
use serde::Serialize;

#[derive(Serialize)]
pub(super) struct Peer {
    name: String,
    state: &'static str,
    address: Option<SocketAddr>,
    problem: Option<String>,
    /// Absent while the tunnel is down. Its counts start afresh with each session.
    session: Option<Session>,
}

#[derive(Serialize)]
struct Session {
    rtt_seconds: f64,
    mtu_bytes: usize,
    loss_ratio: f64,
    pace_bits_per_second: u64,
    streams: usize,
    buffered_bytes: usize,
    repairs_sent: u64,
    packets_rebuilt: u64,
    key_rotations: u64,
}

pub(super) fn all(datapath: &Datapath) -> Vec<Peer> {
    datapath.peers().into_iter().map(Peer::from).collect()
}

impl From<PeerStatus> for Peer {
    fn from(PeerStatus { name, state, address, trouble, statistics }: PeerStatus) -> Self {
        let session = statistics.map(|measured| Session {
            rtt_seconds: measured.rtt.as_secs_f64(),
            mtu_bytes: measured.mtu,
            loss_ratio: measured.loss,
            pace_bits_per_second: measured.rate as u64,
            streams: measured.streams,
            buffered_bytes: measured.held,
            repairs_sent: measured.repairs_sent,
            packets_rebuilt: measured.packets_rebuilt,
            key_rotations: measured.key_rotations,
        });
        Self { name, state: state.into(), address, problem: trouble, session }
    }
}
