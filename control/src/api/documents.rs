//! The JSON that the API answers with.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use longhaul_datapath::{ClassStatus, DeviceReport, FlowStatus, Mode, PeerStatus, Report, Totals};
use longhaul_proto::tunnel;
use longhaul_proto::tunnel::EcnState;
use serde::{Deserialize, Serialize};

/// The one name in `counters` that is not the datapath's.
pub(super) const LOG_LINES_DROPPED: &str = "log_lines_dropped";

/// The answer to `GET /v1/status`.
#[derive(Clone, Debug, Deserialize, Serialize)]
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
    /// The classes that open flows have, but for the default one.
    #[serde(default)]
    pub classes: Vec<ClassUse>,
    /// Packets, bytes and flows since the start.
    pub counters: BTreeMap<String, u64>,
    /// Received packets that had no effect, by reason.
    pub drops: BTreeMap<String, u64>,
}

/// How packets reach the network.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct DatapathStatus {
    /// `xdp-zerocopy`, `xdp-copy`, `xdp-generic` or `udp`.
    pub mode: String,
    /// Why it is no better.
    pub reason: String,
    /// The interface that was considered.
    pub interface: Option<String>,
    /// Whether XDP was wanted, and could not be had.
    pub fallback: bool,
    /// `io_uring` or `epoll`.
    #[serde(default)]
    pub reactor: String,
    /// The devices beneath the interfaces that face the WAN.
    #[serde(default)]
    pub devices: Vec<Device>,
}

/// How packets pass one device.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Device {
    /// As `ip link` shows it.
    pub name: String,
    /// As for the datapath.
    pub mode: String,
    /// The packets that AF_XDP has sent by it.
    pub packets_sent: u64,
    /// The packets that AF_XDP has received from it.
    pub packets_received: u64,
    /// The first as a share of all that the gateway has sent.
    pub sent_ratio: f64,
    /// The second as a share of all that it has received.
    pub received_ratio: f64,
}

/// A peer, and the tunnel to it.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Peer {
    /// As configured.
    pub name: String,
    /// `up`, `draining`, `stalled` or `down`.
    pub state: String,
    /// Where packets go.
    pub address: Option<SocketAddr>,
    /// Why the last attempt to dial failed.
    pub problem: Option<String>,
    /// The connections of the tunnel that are up.
    pub lanes: u64,
    /// UDP payload sent to the peer, since it was added.
    pub bytes_sent: u64,
    /// UDP payload received from the peer.
    pub bytes_received: u64,
    /// Packets of any kind.
    pub packets_sent: u64,
    /// Packets of any kind.
    pub packets_received: u64,
    /// Data packets sent again.
    pub packets_retransmitted: u64,
    /// Absent while the tunnel is down.
    pub session: Option<Session>,
}

/// What a tunnel has measured. The counts start afresh with each session.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Session {
    /// What holds our sending back now: `path`, `receiver`, `application`, `cpu` or `cap`.
    pub limit: String,
    /// The smoothed round trip.
    pub rtt_seconds: f64,
    /// The largest IP packet that is being sent.
    pub mtu_bytes: u64,
    /// The share of recently sent data packets that were lost.
    pub loss_ratio: f64,
    /// How fast the congestion controller lets us send.
    pub pace_bytes_per_second: u64,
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
    /// Whether the path carries ECN as we send: `testing`, `capable` or `failed`. An older gateway does not say.
    pub ecn: Option<String>,
    /// Why it has failed.
    pub ecn_problem: Option<String>,
}

/// A flow that has begun and not ended.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Flow {
    /// Never used again while the gateway runs.
    pub id: u64,
    /// Whose tunnel carries it. Absent on a bridge.
    pub peer: Option<String>,
    /// `outbound` if it was opened at this site, `inbound` if at the far one.
    pub direction: String,
    /// How it came to the gateway.
    pub entrance: String,
    /// Its name, priority and weight.
    #[serde(flatten)]
    pub class: Class,
    /// Who connected, where that is known.
    pub source: Option<SocketAddr>,
    /// Where it leads. A peer may have chosen this text, so what does not print is escaped.
    pub target: String,
    /// `connecting`, `open` or `closing`.
    pub state: String,
    /// Since it began.
    pub age_seconds: f64,
    /// From the local application to the far one.
    pub bytes_sent: u64,
    /// From the far application to the local one.
    pub bytes_received: u64,
}

/// How flows share their tunnel. The gateway at which they begin sets it.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default)]
pub struct Class {
    /// A peer may have chosen this text, so what does not print is escaped.
    pub name: Option<String>,
    /// `high`, `normal` or `low`.
    pub priority: String,
    /// As how many flows they count together.
    pub weight: Option<u16>,
}

/// The open flows of one class in one tunnel.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct ClassUse {
    /// Whose tunnel it is.
    pub peer: String,
    /// `outbound` if they were opened at this site, `inbound` if at the far one.
    pub direction: String,
    /// Their name, priority and weight.
    #[serde(flatten)]
    pub class: Class,
    /// How many there are.
    pub flows: u64,
}

/// The answer to `POST /v1/reload`.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Reload {
    /// The settings that have changed, and that only a restart applies.
    pub needs_restart: Vec<String>,
}

impl DatapathStatus {
    pub(super) fn new(report: &Report, totals: &Totals, wants_xdp: bool) -> Self {
        let ratio = |packets: u64, name| {
            let all = totals.counts().find(|count| count.name == name).map_or(0, |count| count.value);
            packets as f64 / all.max(packets).max(1) as f64
        };
        let device = |device: &DeviceReport| Device {
            name: device.name.clone(),
            mode: device.mode.to_string(),
            packets_sent: device.packets_sent,
            packets_received: device.packets_received,
            sent_ratio: ratio(device.packets_sent, "packets_sent"),
            received_ratio: ratio(device.packets_received, "packets_received"),
        };
        Self {
            mode: report.mode.to_string(),
            reason: report.reason.clone(),
            interface: report.interface.clone(),
            fallback: wants_xdp && report.mode == Mode::Udp,
            reactor: report.reactor.name().into(),
            devices: report.devices.iter().map(device).collect(),
        }
    }
}

impl Peer {
    pub(super) fn new(peer: PeerStatus) -> Self {
        let session = peer.statistics.map(|measured| Session {
            limit: <&str>::from(measured.limit).into(),
            rtt_seconds: measured.rtt.as_secs_f64(),
            mtu_bytes: measured.mtu as u64,
            loss_ratio: measured.loss,
            pace_bytes_per_second: (measured.rate / 8.0) as u64,
            streams: measured.streams as u64,
            buffered_bytes: measured.held as u64,
            repairs_sent: measured.repairs_sent,
            packets_rebuilt: measured.packets_rebuilt,
            key_rotations: measured.key_rotations,
            ecn: Some(<&str>::from(measured.ecn).into()),
            ecn_problem: match measured.ecn {
                EcnState::Failed(failure) => Some(failure.to_string()),
                EcnState::Testing | EcnState::Capable => None,
            },
        });
        Self {
            name: peer.name,
            state: <&str>::from(peer.state).into(),
            address: peer.address,
            problem: peer.dial_error,
            lanes: peer.lanes as u64,
            bytes_sent: peer.traffic.bytes_sent,
            bytes_received: peer.traffic.bytes_received,
            packets_sent: peer.traffic.packets_sent,
            packets_received: peer.traffic.packets_received,
            packets_retransmitted: peer.traffic.packets_retransmitted,
            session,
        }
    }

    /// Whether the tunnel can be used.
    pub fn is_up(&self) -> bool {
        self.state == "up"
    }
}

impl Class {
    fn new(class: &tunnel::Class) -> Self {
        Self {
            name: class.name.as_ref().map(|name| name.escape_debug().to_string()),
            priority: <&str>::from(class.priority).into(),
            weight: class.weight.map(Into::into),
        }
    }
}

impl Default for Class {
    fn default() -> Self {
        Self::new(&tunnel::Class::default())
    }
}

impl ClassUse {
    pub(super) fn new(ClassStatus { peer, direction, class, flows }: ClassStatus) -> Self {
        Self {
            peer: peer.to_string(),
            direction: <&str>::from(direction).into(),
            class: Class::new(&class),
            flows: flows as u64,
        }
    }
}

impl Flow {
    pub(super) fn new(flow: FlowStatus) -> Self {
        Self {
            id: flow.id,
            peer: flow.peer.as_deref().map(Into::into),
            direction: <&str>::from(flow.direction).into(),
            entrance: flow.label.to_string(),
            class: Class::new(&flow.class),
            source: flow.source,
            target: flow.target.to_string(),
            state: <&str>::from(flow.state).into(),
            age_seconds: flow.age.as_secs_f64(),
            bytes_sent: flow.bytes_sent,
            bytes_received: flow.bytes_received,
        }
    }
}
