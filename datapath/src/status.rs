//! Tunnels and flows, as the control plane sees them.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::{Add, Sub};
use std::sync::Arc;
use std::time::Duration;

use longhaul_proto::tunnel::{Class, LaneState, Limit, Statistics};

use crate::request::Target;

/// A tunnel at one moment.
#[derive(Clone, Debug)]
pub struct PeerStatus {
    /// The peer's name.
    pub name: String,
    /// The state of its best lane.
    pub state: LaneState,
    /// How many lanes are up.
    pub lanes: usize,
    /// Where the packets go.
    pub address: Option<SocketAddr>,
    /// Why the last attempt to reach the peer failed, unless the tunnel is up.
    pub dial_error: Option<String>,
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
        lanes.sort_by_key(|lane| (Reverse(lane.state), is_idle(lane)));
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
    #[inline]
    pub(crate) fn count_received(&mut self, bytes: usize) {
        self.packets_received += 1;
        self.bytes_received += bytes as u64;
    }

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

/// Which side began a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum FlowDirection {
    /// A client here.
    Outbound,
    /// The far side.
    Inbound,
}

/// How far a flow has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum FlowState {
    /// Its target is being looked up or dialled.
    Connecting,
    /// Bytes may move both ways.
    Open,
    /// At least one direction has ended.
    Closing,
}

/// A flow at one moment.
#[derive(Clone, Debug)]
pub struct FlowStatus {
    /// Never used twice by one datapath.
    pub id: u64,
    /// `None` for a bridge.
    pub peer: Option<Arc<str>>,
    /// For an inbound flow this is the peer's text, which `Display` escapes.
    pub target: Target,
    /// Who connected, if that was to us.
    pub source: Option<SocketAddr>,
    /// By which listener.
    pub label: Arc<str>,
    /// Its name, which for an inbound flow is the peer's text, and its claim on the tunnel.
    pub class: Class,
    /// Which side began it.
    pub direction: FlowDirection,
    /// How far it has come.
    pub state: FlowState,
    /// Since it began.
    pub age: Duration,
    /// Bytes on their way to the far side, and bytes from there that were delivered here.
    pub bytes_sent: u64,
    /// See `bytes_sent`.
    pub bytes_received: u64,
}

/// The open flows of one class in one tunnel.
#[derive(Clone, Debug)]
pub struct ClassStatus {
    /// Whose tunnel it is.
    pub peer: Arc<str>,
    /// Which side has begun the flows, and so has set their class.
    pub direction: FlowDirection,
    /// For inbound flows its name is the peer's text.
    pub class: Class,
    /// How many there are.
    pub flows: usize,
}

impl ClassStatus {
    /// A peer can make up a class for each flow, so those beyond this number are left out.
    const MAX_LISTED: usize = 256;

    /// Adds up the entries that are for the same flows.
    pub(crate) fn merge(entries: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut merged = BTreeMap::new();
        for entry in entries {
            let Class { name, priority, weight, .. } = entry.class.clone();
            let is_inbound = entry.direction == FlowDirection::Inbound;
            let key = (is_inbound, entry.peer.clone(), Reverse(priority), name, weight);
            merged.entry(key).and_modify(|known: &mut Self| known.flows += entry.flows).or_insert(entry);
            if merged.len() > Self::MAX_LISTED {
                merged.pop_last();
            }
        }
        merged.into_values().collect()
    }
}
