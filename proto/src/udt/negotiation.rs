//! What each end wants of a connection, and what the two agree on.

use std::net::IpAddr;
use std::time::Duration;

use crate::wire::{Dialect, HEADER_LEN, Handshake, SeqNo, SocketId, Step};
use crate::{Discard, Path};

/// What UDT subtracts from the MSS for IP and UDP, even on IPv6.
const ASSUMED_OVERHEAD: usize = 28;
/// The smallest MSS that stock UDT can be set to.
const MIN_MSS: u32 = 76;

/// What a connection carries. Both ends must agree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// `SOCK_STREAM`: bytes, reliably and in order.
    Stream,
    /// `SOCK_DGRAM`: messages that keep their boundaries.
    Messages,
}

/// The local settings of a connection.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// What it carries.
    pub kind: Kind,
    /// The largest IP packet that the path carries.
    pub mtu: usize,
    /// The most received packets to buffer.
    pub window: u32,
    /// The most packets to have unacknowledged.
    pub flight: u32,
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
            socket_type: match self.kind {
                Kind::Stream => Handshake::STREAM,
                Kind::Messages => Handshake::MESSAGES,
            },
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

/// Our part in the handshake, with the packet that completes it for the peer.
#[derive(Clone, Copy, Debug)]
pub(super) enum Role {
    Client,
    Listener(Handshake),
    /// One of two in a rendezvous.
    Peer(Handshake),
}

/// The outcome of a handshake.
#[derive(Clone, Copy, Debug)]
pub struct Negotiated {
    pub(super) config: Config,
    pub(super) role: Role,
    pub(super) peer_id: SocketId,
    /// Where our packets start, and the peer's. They differ only after a rendezvous.
    pub(super) initial_seq: SeqNo,
    pub(super) peer_seq: SeqNo,
    /// The size of our packets, and the most that the peer's may have.
    pub(super) mss: u32,
    pub(super) max_mss: u32,
    pub(super) peer_window: u32,
    /// The peer is Longhaul: it understands half-close, resets and a closed window.
    pub(super) extended: bool,
    pub(super) rtt: Option<Duration>,
    /// Our address in the peer's handshake.
    pub(super) seen_as: [u32; 4],
}

impl Negotiated {
    pub(super) fn agree(config: Config, ours: &Handshake, theirs: &Handshake) -> Result<Self, Discard> {
        if theirs.mss < MIN_MSS || theirs.window < 2 {
            return Err(Discard::Malformed);
        }
        let mss = ours.mss.min(theirs.mss);
        Ok(Self {
            config,
            role: Role::Client,
            peer_id: theirs.socket_id,
            initial_seq: ours.initial_seq,
            peer_seq: ours.initial_seq,
            mss,
            max_mss: mss,
            peer_window: theirs.window.min(config.flight),
            extended: false,
            rtt: None,
            seen_as: theirs.address,
        })
    }

    /// Bytes of payload in a full packet.
    pub fn payload(&self) -> usize {
        self.mss as usize - ASSUMED_OVERHEAD - HEADER_LEN
    }

    pub(super) fn max_payload(&self) -> usize {
        self.payload() + (self.max_mss - self.mss) as usize
    }

    /// Our address on `path` as the peer claims to see it.
    pub fn seen_as(&self, path: Path) -> IpAddr {
        Handshake::decode_address(self.seen_as, path.local.is_ipv4()).unwrap_or(path.local.ip())
    }
}
