//! Ethernet, IP and UDP: the layers that AF_XDP leaves to us.

mod checksum;

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use checksum::Sum;
use longhaul_proto::{Discard, Ecn, Path};

pub(crate) const ETHERNET_LEN: usize = 14;
pub(crate) const VLAN_TAG_LEN: usize = 4;
const IPV4_LEN: usize = 20;
const IPV6_LEN: usize = 40;
const UDP_LEN: usize = 8;

const ETHERTYPE_IPV4: [u8; 2] = [0x08, 0x00];
const ETHERTYPE_IPV6: [u8; 2] = [0x86, 0xDD];
const ETHERTYPE_VLAN: [u8; 2] = [0x81, 0x00];
const PROTOCOL_UDP: u8 = 17;
const HOP_LIMIT: u8 = 64;
const DONT_FRAGMENT: u8 = 0x40;

/// The first step of a path, which the kernel's routes and neighbours decide.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hop {
    /// The index of the device that is to send.
    pub(crate) device: u32,
    pub(crate) vlan: Option<u16>,
    pub(crate) source: [u8; 6],
    pub(crate) destination: [u8; 6],
    pub(crate) mtu: usize,
}

/// What a socket's protocol can do about the path, which sets the bits in its IP headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Service {
    /// Plain UDT does not know the path MTU, so routers may fragment its packets.
    Plain,
    /// A tunnel finds the MTU by itself.
    Tunnel,
}

/// Bytes of header before a datagram on `path`.
pub(crate) fn headers_len(path: &Path) -> usize {
    ETHERNET_LEN + path.overhead()
}

/// Fills in the first [`headers_len`] bytes of `frame`, whose rest is the datagram. `id` tells apart the
/// fragments of different IPv4 packets.
pub(crate) fn emit(frame: &mut [u8], hop: &Hop, path: &Path, service: Service, ecn: Ecn, id: u16) {
    let (ethernet, packet) = frame.split_at_mut(ETHERNET_LEN);
    let (ip, udp) = packet.split_at_mut(path.overhead() - UDP_LEN);
    let udp_len = (udp.len() as u16).to_be_bytes();
    let class = ecn as u8;
    let flags = match service {
        Service::Plain => 0,
        Service::Tunnel => DONT_FRAGMENT,
    };
    ethernet[..6].copy_from_slice(&hop.destination);
    ethernet[6..12].copy_from_slice(&hop.source);

    let addresses = match (path.local.ip(), path.remote.ip()) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            let ([len0, len1], [id0, id1]) =
                (((IPV4_LEN + udp.len()) as u16).to_be_bytes(), id.to_be_bytes());
            ethernet[12..].copy_from_slice(&ETHERTYPE_IPV4);
            ip[..12].copy_from_slice(&[
                0x45,
                class,
                len0,
                len1,
                id0,
                id1,
                flags,
                0,
                HOP_LIMIT,
                PROTOCOL_UDP,
                0,
                0,
            ]);
            ip[12..16].copy_from_slice(&source.octets());
            ip[16..].copy_from_slice(&destination.octets());
            let checksum = Sum::default().add(ip).checksum();
            ip[10..12].copy_from_slice(&checksum);
            &ip[12..]
        }
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            ethernet[12..].copy_from_slice(&ETHERTYPE_IPV6);
            ip[..8].copy_from_slice(&[
                0x60,
                class << 4,
                0,
                0,
                udp_len[0],
                udp_len[1],
                PROTOCOL_UDP,
                HOP_LIMIT,
            ]);
            ip[8..24].copy_from_slice(&source.octets());
            ip[24..].copy_from_slice(&destination.octets());
            &ip[8..]
        }
        _ => unreachable!("both ends of a path have one family"),
    };

    let header = [path.local.port().to_be_bytes(), path.remote.port().to_be_bytes(), udp_len, [0; 2]];
    udp[..UDP_LEN].copy_from_slice(header.as_flattened());
    let checksum = pseudo_header(addresses, udp_len).add(udp).checksum();
    // Zero would mean that there is no checksum.
    udp[6..8].copy_from_slice(&if checksum == [0; 2] { [0xFF; 2] } else { checksum });
}

/// Tags the frame that starts [`VLAN_TAG_LEN`] bytes into `frame`, which then starts at the beginning.
pub(crate) fn tag(frame: &mut [u8], vlan: u16) {
    frame.copy_within(VLAN_TAG_LEN..VLAN_TAG_LEN + 12, 0);
    frame[12..12 + VLAN_TAG_LEN].copy_from_slice([ETHERTYPE_VLAN, vlan.to_be_bytes()].as_flattened());
}

#[inline(always)]
fn pseudo_header(addresses: &[u8], udp_len: [u8; 2]) -> Sum {
    Sum::default().add(addresses).add(&[0, PROTOCOL_UDP, udp_len[0], udp_len[1]])
}

/// A frame that has passed every check.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Parsed {
    pub(crate) path: Path,
    pub(crate) ecn: Ecn,
    /// Where the datagram lies in the frame.
    pub(crate) datagram: Range<usize>,
}

/// Checks a received frame as the kernel would have. Link-local addresses get `interface` as their scope.
#[inline(always)]
pub(crate) fn parse(frame: &[u8], interface: u32) -> Result<Parsed, Discard> {
    let (ethernet, packet) = frame.split_first_chunk::<ETHERNET_LEN>().ok_or(Discard::Malformed)?;
    let ip = match [ethernet[12], ethernet[13]] {
        ETHERTYPE_IPV4 => parse_ipv4(packet)?,
        ETHERTYPE_IPV6 => parse_ipv6(packet)?,
        _ => return Err(Discard::Malformed),
    };
    let (udp, _) = ip.payload.split_first_chunk::<UDP_LEN>().ok_or(Discard::Malformed)?;
    let field = |at: usize| [udp[at], udp[at + 1]];
    let udp_len = usize::from(u16::from_be_bytes(field(4)));
    if !(UDP_LEN..=ip.payload.len()).contains(&udp_len) {
        return Err(Discard::Malformed);
    }

    let pseudo = pseudo_header(ip.addresses, field(4));
    let intact = match field(6) {
        [0, 0] => ip.source.is_ipv4(),
        // A sender on this machine (veth, virtio) leaves the rest of the sum to a NIC that it never meets.
        checksum => checksum == pseudo.fold() || pseudo.add(&ip.payload[..udp_len]).verifies(),
    };
    if !intact {
        return Err(Discard::BadChecksum);
    }

    let end = |address, at| scoped(SocketAddr::new(address, u16::from_be_bytes(field(at))), interface);
    let (remote, local) = (end(ip.source, 0), end(ip.destination, 2));
    if !is_possible_source(remote) || ip.source == ip.destination {
        return Err(Discard::BadSource);
    }
    let path = Path { local, remote };
    let start = headers_len(&path);
    Ok(Parsed { path, ecn: Ecn::from_traffic_class(ip.class), datagram: start..start + udp_len - UDP_LEN })
}

/// Gives a link-local address its interface, as the kernel's sockets do.
#[inline]
pub(crate) fn scoped(mut address: SocketAddr, interface: u32) -> SocketAddr {
    if let SocketAddr::V6(v6) = &mut address
        && v6.ip().is_unicast_link_local()
    {
        v6.set_scope_id(interface);
    }
    address
}

struct Ip<'a> {
    source: IpAddr,
    destination: IpAddr,
    /// Both addresses, as the pseudo-header wants them.
    addresses: &'a [u8],
    class: u8,
    payload: &'a [u8],
}

#[inline(always)]
fn parse_ipv4(packet: &[u8]) -> Result<Ip<'_>, Discard> {
    let header = packet.first_chunk::<IPV4_LEN>().ok_or(Discard::Malformed)?;
    let is_fragment = header[6] & 0x3F != 0 || header[7] != 0;
    if header[0] != 0x45 || header[9] != PROTOCOL_UDP || is_fragment {
        return Err(Discard::Malformed);
    }
    if !Sum::default().add(header).verifies() {
        return Err(Discard::BadChecksum);
    }
    let addresses = &header[12..];
    let [source, destination] = [0, 1].map(|i| IpAddr::from(addresses.as_chunks::<4>().0[i]));
    let payload = packet.get(IPV4_LEN..u16::from_be_bytes([header[2], header[3]]).into());
    Ok(Ip { source, destination, addresses, class: header[1], payload: payload.ok_or(Discard::Malformed)? })
}

#[inline(always)]
fn parse_ipv6(packet: &[u8]) -> Result<Ip<'_>, Discard> {
    let (header, rest) = packet.split_first_chunk::<IPV6_LEN>().ok_or(Discard::Malformed)?;
    if header[0] >> 4 != 6 || header[6] != PROTOCOL_UDP {
        return Err(Discard::Malformed);
    }
    let addresses = &header[8..];
    let [source, destination] = [0, 1].map(|i| IpAddr::from(addresses.as_chunks::<16>().0[i]));
    let payload = rest.get(..u16::from_be_bytes([header[4], header[5]]).into());
    Ok(Ip {
        source,
        destination,
        addresses,
        class: header[1] >> 4,
        payload: payload.ok_or(Discard::Malformed)?,
    })
}

#[inline]
fn is_possible_source(source: SocketAddr) -> bool {
    let address = source.ip();
    let is_special = match address {
        IpAddr::V4(v4) => v4.is_broadcast(),
        IpAddr::V6(v6) => v6.to_ipv4_mapped().is_some(),
    };
    !(is_special
        || address.is_unspecified()
        || address.is_loopback()
        || address.is_multicast()
        || source.port() == 0)
}

#[cfg(test)]
mod tests;
