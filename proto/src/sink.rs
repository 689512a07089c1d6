//! How datagrams pass between the host and a state machine.

use std::net::SocketAddr;

use crate::Buffer;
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

/// The ECN field of an IP header (RFC 3168, section 5). Each variant's value is its two bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Ecn {
    /// The sender does not react to marks.
    NotEct = 0b00,
    /// It does, in the manner of L4S. We never send this.
    Ect1 = 0b01,
    /// It does.
    Ect0 = 0b10,
    /// A router has marked the packet: congestion experienced.
    Ce = 0b11,
}

impl Ecn {
    /// The field in IPv4's type of service, or in IPv6's traffic class.
    #[inline]
    pub fn from_traffic_class(class: u8) -> Self {
        match class & 0b11 {
            0b00 => Self::NotEct,
            0b01 => Self::Ect1,
            0b10 => Self::Ect0,
            _ => Self::Ce,
        }
    }
}

/// A datagram that has reached the host.
pub struct Arrival<B> {
    /// Where from, and where to.
    pub path: Path,
    /// Its ECN field.
    pub ecn: Ecn,
    /// The datagram, unshared.
    pub datagram: Packet<B>,
}

/// The host's way out to one peer.
pub trait PacketSink<B> {
    /// How many more data packets the host can take now. Control packets are not held back by it.
    fn room(&self) -> usize;

    /// An empty, unshared packet with space for a full datagram.
    fn allocate(&mut self) -> Packet<B>;

    /// The same for a datagram of up to `len` bytes. A packet that is kept should take no more than it needs.
    fn allocate_for(&mut self, _len: usize) -> Packet<B> {
        self.allocate()
    }

    /// Sends an unshared datagram. The host may write its own headers before it, and shares the buffer
    /// until the packet has left. Its ECN field is [`Ecn::NotEct`].
    fn send(&mut self, datagram: &mut Packet<B>);

    /// Like [`send`](Self::send), with [`Ecn::Ect0`].
    fn send_ect(&mut self, datagram: &mut Packet<B>);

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

/// Readies a lost datagram for sending again. One whose buffer is still shared is stuck in a device, such as a bond's
/// member that has lost its link, so a copy takes its place.
#[inline]
pub(crate) fn unshare<'a, B: Buffer>(
    datagram: &'a mut Packet<B>,
    sink: &mut impl PacketSink<B>,
) -> &'a mut [u8] {
    if datagram.get_mut().is_none() {
        *datagram = copy_of(datagram, sink);
    }
    datagram.unshared()
}

pub(crate) fn copy_of<B: Buffer>(datagram: &[u8], sink: &mut impl PacketSink<B>) -> Packet<B> {
    let mut copy = sink.allocate_for(datagram.len());
    copy.append(datagram);
    copy
}
