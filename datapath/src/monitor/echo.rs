//! Pings a neighbour, so that a small and a full-size packet arrive even on an idle link.

use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, Protocol, Socket, Type};

use crate::net::ip::scoped;
use crate::sys::netlink::Link;

const ICMP_HEADER: usize = 8;
/// The socket gets all ICMP from the neighbour, of which there may be no end.
const MAX_READS: usize = 64;

/// Which of the two requests were answered.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Replies {
    pub(super) small: bool,
    pub(super) large: bool,
}

pub(super) struct Echo {
    socket: Socket,
    is_ipv4: bool,
    id: u16,
    /// The ICMP bytes of the large request.
    large: usize,
}

impl Echo {
    /// The large request makes an IP packet of `size` bytes.
    pub(super) fn new(link: &Link, neighbour: IpAddr, size: usize) -> io::Result<Self> {
        let address = scoped(SocketAddr::new(neighbour, 0), link.index);
        let (protocol, ip_header) =
            if address.is_ipv4() { (Protocol::ICMPV4, 20) } else { (Protocol::ICMPV6, 40) };
        let socket = Socket::new(Domain::for_address(address), Type::RAW.nonblocking(), Some(protocol))?;
        socket.bind_device(Some(link.name.as_bytes()))?;
        socket.connect(&address.into())?;
        let large = size.saturating_sub(ip_header).max(ICMP_HEADER);
        Ok(Self { socket, is_ipv4: address.is_ipv4(), id: rand::random(), large })
    }

    /// Takes the replies to the last round, and sends the next.
    pub(super) fn next_round(&mut self) -> Replies {
        let (request, reply) = if self.is_ipv4 { (8, 0) } else { (128, 129) };
        let mut replies = Replies::default();
        let mut buffer = vec![0; self.large + 60];
        for _ in 0..MAX_READS {
            let Ok(len) = self.socket.read(&mut buffer) else { break };
            // Only IPv4 includes its header.
            let start = if self.is_ipv4 { 4 * usize::from(buffer[0] & 0x0F) } else { 0 };
            if let Some(icmp @ [kind, _, _, _, high, low, ..]) = buffer.get(start..len)
                && (*kind, [*high, *low]) == (reply, self.id.to_be_bytes())
            {
                replies.small |= icmp.len() < self.large;
                replies.large |= icmp.len() == self.large;
            }
        }

        // All but the type and the ID is zero. For IPv6 the kernel replaces the checksum.
        let (sum, carry) = u16::from_be_bytes([request, 0]).overflowing_add(self.id);
        buffer.fill(0);
        buffer[0] = request;
        buffer[2..4].copy_from_slice(&(!(sum + u16::from(carry))).to_be_bytes());
        buffer[4..6].copy_from_slice(&self.id.to_be_bytes());
        for len in [ICMP_HEADER, self.large] {
            _ = self.socket.send(&buffer[..len]);
        }
        replies
    }
}
