//! What is configured about a peer.

use std::time::Duration;

use super::wire::MAX_LANES;

/// An X25519 public key.
pub type PublicKey = [u8; 32];

/// The local settings of one tunnel.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// The peer's key.
    pub public_key: PublicKey,
    /// Whether the host knows an address at which to dial the peer.
    pub dials: bool,
    /// How long streams outlive silence from the peer.
    pub outage_timeout: Duration,
    /// The longest that one key is used.
    pub rekey_interval: Duration,
    /// The most bytes that one key seals.
    pub rekey_volume: u64,
}

impl Config {
    /// The defaults, for a peer that dials us.
    pub fn new(public_key: PublicKey) -> Self {
        let (outage_timeout, rekey_interval) = (Duration::from_secs(60), Duration::from_secs(120));
        Self { public_key, dials: false, outage_timeout, rekey_interval, rekey_volume: 16 << 30 }
    }
}

/// Which of a gateway's workers an endpoint serves. Lane `n` of any tunnel lives on worker `n % workers`.
#[derive(Clone, Copy, Debug)]
pub struct Shard {
    /// Counted from zero.
    pub worker: usize,
    /// At most [`MAX_LANES`].
    pub workers: usize,
}

impl Shard {
    /// The only worker.
    pub const SOLE: Self = Self { worker: 0, workers: 1 };

    /// The number of the `index`th lane on this worker.
    pub fn lane_number(self, index: usize) -> usize {
        self.worker + index * self.workers
    }

    /// How many of the first `lanes` lanes live on this worker.
    pub(super) fn share_of(self, lanes: usize) -> usize {
        lanes.min(MAX_LANES).saturating_sub(self.worker).div_ceil(self.workers)
    }
}
