//! What a connection has done and measured: the makings of UDT4's `TRACEINFO`.

use std::time::Duration;

/// A connection at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Statistics {
    /// Since it was established.
    pub counts: Counts,
    /// Now.
    pub gauges: Gauges,
}

/// What has happened over some time.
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

impl Counts {
    /// What has happened after `earlier`.
    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            sent: self.sent.saturating_sub(earlier.sent),
            received: self.received.saturating_sub(earlier.received),
            send_losses: self.send_losses.saturating_sub(earlier.send_losses),
            receive_losses: self.receive_losses.saturating_sub(earlier.receive_losses),
            retransmitted: self.retransmitted.saturating_sub(earlier.retransmitted),
            acks_sent: self.acks_sent.saturating_sub(earlier.acks_sent),
            acks_received: self.acks_received.saturating_sub(earlier.acks_received),
            naks_sent: self.naks_sent.saturating_sub(earlier.naks_sent),
            naks_received: self.naks_received.saturating_sub(earlier.naks_received),
            busy: self.busy.saturating_sub(earlier.busy),
        }
    }
}

/// A connection's present values.
#[derive(Clone, Copy, Debug, Default)]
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
