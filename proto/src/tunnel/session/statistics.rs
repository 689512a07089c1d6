//! What a session can tell about itself.

use std::time::Duration;

use super::{EcnState, Limit};

/// What a session has measured.
#[derive(Clone, Copy, Debug)]
pub struct Statistics {
    /// The smoothed round trip.
    pub rtt: Duration,
    /// The largest IP packet that is being sent.
    pub mtu: usize,
    /// The share of recent data packets that were lost.
    pub loss: f64,
    /// Bits per second at which we may send.
    pub rate: f64,
    /// Streams that are open or still closing.
    pub streams: usize,
    /// Received bytes that wait for their readers.
    pub held: usize,
    /// Repair packets sent.
    pub repairs_sent: u64,
    /// The peer's packets that were rebuilt from its repairs.
    pub packets_rebuilt: u64,
    /// How often our keys have changed.
    pub key_rotations: u64,
    /// What has mostly held the sender back, in the last second or so.
    pub limit: Limit,
    /// Whether the path carries ECN in the direction in which we send.
    pub ecn: EcnState,
}

impl Statistics {
    /// The figures of two lanes together. Where they cannot be added, `self` speaks for both.
    #[must_use]
    pub fn with(self, other: Self) -> Self {
        Self {
            mtu: self.mtu.min(other.mtu),
            streams: self.streams + other.streams,
            held: self.held + other.held,
            repairs_sent: self.repairs_sent + other.repairs_sent,
            packets_rebuilt: self.packets_rebuilt + other.packets_rebuilt,
            key_rotations: self.key_rotations + other.key_rotations,
            ecn: self.ecn.max(other.ecn),
            ..self
        }
    }
}
