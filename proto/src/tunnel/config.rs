//! What is configured about a peer.

use std::time::Duration;

use crate::congestion;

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
    /// How fast to send.
    pub congestion: congestion::Choice,
}
