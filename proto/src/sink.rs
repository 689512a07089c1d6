//! How datagrams pass between the host and a state machine.

use std::net::SocketAddr;

use crate::Packet;

/// The two ends of a UDP conversation, as one of them sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    /// Our address. Never a wildcard, so that replies leave from the address that was dialled.
    pub local: SocketAddr,
    /// The peer's address.
    pub remote: SocketAddr,
}

impl Path {
    /// Bytes of IP and UDP header on this path.
    pub fn overhead(&self) -> usize {
        if self.remote.is_ipv4() { 28 } else { 48 }
    }
}

/// A datagram that has reached the host.
pub struct Arrival<B> {
    /// Where from, and where to.
    pub path: Path,
    /// Whether a router marked it with ECN.
    pub congested: bool,
    /// The datagram, unshared.
    pub datagram: Packet<B>,
}

/// The host's way out to one peer.
pub trait PacketSink<B> {
    /// How many more data packets the host can take now. Control packets are not held back by it.
    fn room(&self) -> usize;

    /// An empty, unshared packet with space for a full datagram.
    fn allocate(&mut self) -> Packet<B>;

    /// Sends an unshared datagram. The host may write its own headers before it, and shares the buffer
    /// until the packet has left.
    fn send(&mut self, datagram: &mut Packet<B>);

    /// Like [`send`](Self::send), for a data packet that was sent before.
    fn resend(&mut self, datagram: &mut Packet<B>) {
        self.send(datagram);
    }
}

/// The host's way out to any address.
pub trait Router<B> {
    /// The way out along `path`.
    fn sink(&mut self, path: Path) -> impl PacketSink<B>;

    /// The largest IP packet that our own interface lets out along `path`.
    fn mtu(&mut self, path: Path) -> usize;
}
