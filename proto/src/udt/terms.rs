//! What each end wants of a connection, and what the two agree on.

use std::time::Duration;

use crate::wire::{Dialect, HEADER_LEN, Handshake, SeqNo, SocketId, Step};
use crate::{Discard, Path};

/// What UDT subtracts from the MSS for IP and UDP, even on IPv6.
const ASSUMED_OVERHEAD: usize = 28;
/// The smallest MSS that stock UDT can be set to.
const MIN_MSS: u32 = 76;

/// The local settings of a connection.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// The largest IP packet that the path carries.
    pub mtu: usize,
    /// The most packets to buffer in each direction.
    pub window: u32,
    /// After we finish, how long a peer without half-close must be quiet before we close.
    pub close_delay: Duration,
    /// How long the peer may be silent before the connection counts as broken.
    pub peer_timeout: Duration,
}

impl Config {
    /// Our side of the handshake, as a client first sends it.
    pub(super) fn offer(&self, path: Path, socket_id: SocketId, initial_seq: SeqNo) -> Handshake {
        Handshake {
            dialect: Dialect::HalfCloseOffer,
            version: Handshake::VERSION,
            socket_type: Handshake::STREAM,
            initial_seq,
            mss: ((self.mtu + ASSUMED_OVERHEAD).saturating_sub(path.overhead()) as u32).max(MIN_MSS),
            window: self.window,
            step: Step::Cookie,
            socket_id,
            cookie: 0,
            address: Handshake::encode_address(path.remote.ip()),
        }
    }
}

/// The outcome of a handshake.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub(super) config: Config,
    pub(super) peer_id: SocketId,
    /// Both directions start here.
    pub(super) initial_seq: SeqNo,
    pub(super) mss: u32,
    pub(super) peer_window: u32,
    /// The peer is Longhaul: it understands half-close, resets and a closed window.
    pub(super) extended: bool,
    pub(super) rtt: Option<Duration>,
    /// The packet that accepts the client, if we are the listener.
    pub(super) acceptance: Option<Handshake>,
}

impl Terms {
    pub(super) fn agree(config: Config, ours: &Handshake, theirs: &Handshake) -> Result<Self, Discard> {
        if theirs.mss < MIN_MSS || theirs.window < 2 {
            return Err(Discard::Malformed);
        }
        Ok(Self {
            config,
            peer_id: theirs.socket_id,
            initial_seq: ours.initial_seq,
            mss: ours.mss.min(theirs.mss),
            peer_window: theirs.window.min(config.window),
            extended: false,
            rtt: None,
            acceptance: None,
        })
    }

    /// Bytes of payload in a full packet.
    pub(super) fn payload(&self) -> usize {
        self.mss as usize - ASSUMED_OVERHEAD - HEADER_LEN
    }
}
