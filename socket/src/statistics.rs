//! What a connection has done and measured.

use std::time::Duration;

use longhaul_datapath::socket as engine;
use longhaul_proto::udt;

/// UDT4's `TRACEINFO`.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Statistics {
    /// The socket's age.
    pub elapsed: Duration,
    /// Since the connection was established.
    pub total: Counts,
    /// In the current interval, which the application can start anew.
    pub recent: Counts,
    /// Bits of payload per second in that interval, taking every packet for a full one.
    pub send_rate: f64,
    /// The same, for packets received.
    pub receive_rate: f64,
    /// The present values.
    pub gauges: Gauges,
    /// Bytes free in the send buffer.
    pub send_room: usize,
    /// Bytes free in the receive buffer.
    pub receive_room: usize,
}

/// What has happened on a connection during some time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Data packets sent, with retransmissions.
    pub sent: u64,
    /// Data packets received, with duplicates.
    pub received: u64,
    /// Packets of ours that were reported lost or timed out.
    pub send_losses: u64,
    /// Packets of the peer's that were found missing.
    pub receive_losses: u64,
    /// Data packets sent again.
    pub retransmitted: u64,
    /// Full ACKs sent.
    pub acks_sent: u64,
    /// Full ACKs received.
    pub acks_received: u64,
    /// NAKs sent.
    pub naks_sent: u64,
    /// NAKs received.
    pub naks_received: u64,
    /// The time during which there was data to send or to be acknowledged.
    pub busy: Duration,
}

/// A connection's present values.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Gauges {
    /// The time between two packets.
    pub period: Duration,
    /// Packets for which the receiver has room.
    pub flow_window: u64,
    /// Packets that the controller allows under way.
    pub congestion_window: u64,
    /// The most that the flow window can be.
    pub max_window: u64,
    /// Packets sent and not acknowledged.
    pub flight: u64,
    /// The smoothed round trip.
    pub rtt: Duration,
    /// Packets per second that the path can carry, as the peer estimates it; zero until it has.
    pub capacity: u32,
    /// Packets per second that reach the peer; zero until it has told.
    pub arrival_speed: u32,
    /// The agreed size of a packet, with all headers.
    pub mss: u32,
    /// Bytes of data in a full packet.
    pub payload: usize,
    /// The highest sequence number sent; at first, the one before the initial one.
    pub last_sent: u32,
}

impl Statistics {
    pub(crate) fn empty() -> Self {
        Self {
            elapsed: Duration::ZERO,
            total: Counts::default(),
            recent: Counts::default(),
            send_rate: 0.0,
            receive_rate: 0.0,
            gauges: Gauges::from_engine(&udt::Gauges::default()),
            send_room: 0,
            receive_room: 0,
        }
    }

    pub(crate) fn from_engine(statistics: &engine::Statistics) -> Self {
        Self {
            elapsed: statistics.elapsed,
            total: Counts::from_engine(&statistics.total),
            recent: Counts::from_engine(&statistics.recent),
            send_rate: statistics.send_rate,
            receive_rate: statistics.receive_rate,
            gauges: Gauges::from_engine(&statistics.gauges),
            send_room: statistics.send_room,
            receive_room: statistics.receive_room,
        }
    }
}

impl Counts {
    fn from_engine(counts: &udt::Counts) -> Self {
        Self {
            sent: counts.sent,
            received: counts.received,
            send_losses: counts.send_losses,
            receive_losses: counts.receive_losses,
            retransmitted: counts.retransmitted,
            acks_sent: counts.acks_sent,
            acks_received: counts.acks_received,
            naks_sent: counts.naks_sent,
            naks_received: counts.naks_received,
            busy: counts.busy,
        }
    }
}

impl Gauges {
    fn from_engine(gauges: &udt::Gauges) -> Self {
        Self {
            period: gauges.period,
            flow_window: gauges.flow_window,
            congestion_window: gauges.congestion_window,
            max_window: gauges.max_window,
            flight: gauges.flight,
            rtt: gauges.rtt,
            capacity: gauges.capacity,
            arrival_speed: gauges.arrival_speed,
            mss: gauges.mss,
            payload: gauges.payload,
            last_sent: gauges.last_sent,
        }
    }
}
