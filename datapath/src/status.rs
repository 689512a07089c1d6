//! A tunnel, as the control plane sees it.

use std::net::SocketAddr;
use std::ops::{Add, Sub};

use longhaul_proto::tunnel::{Limit, State, Statistics};

/// A tunnel at one moment.
#[derive(Clone, Debug)]
pub struct PeerStatus {
    /// The peer's name.
    pub name: String,
    /// The state of its best lane.
    pub state: State,
    /// How many lanes are up.
    pub lanes: usize,
    /// Where the packets go.
    pub address: Option<SocketAddr>,
    /// Why the last attempt to reach the peer failed, unless the tunnel is up.
    pub trouble: Option<String>,
    /// What the sessions have measured.
    pub statistics: Option<Statistics>,
    /// Since the peer was added.
    pub traffic: Traffic,
}

impl PeerStatus {
    /// The status of a tunnel from those of its lanes. A lane that is held back speaks for it.
    pub(crate) fn merge(mut lanes: Vec<Self>) -> Option<Self> {
        let is_idle =
            |lane: &Self| lane.statistics.is_none_or(|measured| measured.limit == Limit::Application);
        lanes.sort_by_key(|lane| (std::cmp::Reverse(lane.state), is_idle(lane)));
        lanes.into_iter().reduce(|all, lane| Self {
            lanes: all.lanes + lane.lanes,
            statistics: all.statistics.into_iter().chain(lane.statistics).reduce(Statistics::with),
            traffic: all.traffic + lane.traffic,
            ..all
        })
    }
}

/// Datagrams of any kind, and their bytes without IP and UDP headers.
#[derive(Clone, Copy, Debug, Default)]
#[expect(missing_docs, reason = "the names say it all")]
pub struct Traffic {
    pub packets_sent: u64,
    pub packets_retransmitted: u64,
    pub packets_received: u64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
}

impl Traffic {
    fn combine(self, other: Self, operation: impl Fn(u64, u64) -> u64) -> Self {
        Self {
            packets_sent: operation(self.packets_sent, other.packets_sent),
            packets_retransmitted: operation(self.packets_retransmitted, other.packets_retransmitted),
            packets_received: operation(self.packets_received, other.packets_received),
            bytes_sent: operation(self.bytes_sent, other.bytes_sent),
            bytes_received: operation(self.bytes_received, other.bytes_received),
        }
    }
}

impl Add for Traffic {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.combine(other, u64::wrapping_add)
    }
}

impl Sub for Traffic {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        self.combine(earlier, u64::wrapping_sub)
    }
}
