//! Version 2 of haproxy's PROXY protocol, which tells a target who its client is.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

const SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const VERSION_2_PROXY: u8 = 0x21;
const TCP_OVER_IPV4: u8 = 0x11;
const TCP_OVER_IPV6: u8 = 0x21;

/// The header for a connection from `source` to `destination`.
pub(super) fn emit(source: SocketAddr, destination: SocketAddr) -> Vec<u8> {
    let (family, mut body) = match (source.ip(), destination.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => (TCP_OVER_IPV4, [from.octets(), to.octets()].concat()),
        (from, to) => (TCP_OVER_IPV6, [widen(from).octets(), widen(to).octets()].concat()),
    };
    body.extend([source, destination].iter().flat_map(|address| address.port().to_be_bytes()));
    [SIGNATURE, &[VERSION_2_PROXY, family], &(body.len() as u16).to_be_bytes(), &body].concat()
}

fn widen(ip: IpAddr) -> Ipv6Addr {
    match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    }
}
