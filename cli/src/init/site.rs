//! This site, as other sites are to know it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::{Context, ensure};
use longhaul_control::internal::config::Host;
use longhaul_control::internal::keys::PublicKey;
use nix::sys::utsname::uname;

use super::Arguments;
use crate::text;

const DEFAULT_PORT: u16 = 9000;
const MAX_NAME_LEN: usize = 64;
/// Addresses for documentation, to which only a default route leads.
const ELSEWHERE: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1)),
];

pub(super) struct Site {
    name: String,
    address: Address,
    pub(super) listen: SocketAddr,
}

enum Address {
    Given(String),
    Guessed(SocketAddr),
    Unknown,
}

impl Site {
    pub(super) fn new(Arguments { name, address, listen, .. }: &Arguments) -> anyhow::Result<Self> {
        let name = name.clone().map_or_else(host_name, Ok)?;
        let guess = match listen {
            Some(listen) if !listen.ip().is_unspecified() => Some(listen.ip()),
            Some(SocketAddr::V4(_)) => source_towards(ELSEWHERE[0]),
            _ => ELSEWHERE.into_iter().find_map(source_towards),
        };
        let is_ipv6 = match address.as_ref().map(|address| &address.host) {
            Some(Host::Ip(ip)) => ip.is_ipv6(),
            _ => guess.is_some_and(|ip| ip.is_ipv6()),
        };
        let every: IpAddr = if is_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        let port = address.as_ref().map_or(DEFAULT_PORT, |address| address.port);
        let listen = listen.unwrap_or(SocketAddr::new(every, port));
        let address = match (address, guess) {
            (Some(address), _) => Address::Given(address.to_string()),
            (None, Some(ip)) => Address::Guessed(SocketAddr::new(ip, listen.port())),
            (None, None) => Address::Unknown,
        };
        Ok(Self { name, address, listen })
    }

    /// Lines of TOML that can be appended to any configuration.
    pub(super) fn peer_block(&self, public_key: PublicKey) -> [String; 6] {
        let address = match &self.address {
            Address::Given(address) => format!("address = \"{address}\""),
            Address::Guessed(address) => {
                format!("address = \"{address}\"  # behind NAT, use the public address")
            }
            Address::Unknown => {
                format!("#address = \"HOST:{}\"  # without it, that site must dial", self.listen.port())
            }
        };
        [
            String::new(),
            "[[peer]]".into(),
            format!("name = {:?}", self.name),
            format!("public_key = \"{public_key}\""),
            address,
            "allow = []  # what that site may reach here, such as [\"127.0.0.1:5432\"]".into(),
        ]
    }
}

/// Rust and TOML quote printable text alike.
pub(super) fn parse_name(name: &str) -> anyhow::Result<String> {
    let name = name.trim();
    let is_usable = (1..=MAX_NAME_LEN).contains(&name.len()) && text::printable(name) == name;
    ensure!(is_usable, "use 1 to {MAX_NAME_LEN} bytes of printable characters");
    Ok(name.to_owned())
}

fn host_name() -> anyhow::Result<String> {
    let system = uname()?;
    let name = system.nodename().to_string_lossy();
    parse_name(name.split('.').next().unwrap_or_default())
        .context("the host's name will not do, so give --name")
}

/// Connecting a UDP socket looks up the route, and sends nothing.
fn source_towards(remote: IpAddr) -> Option<IpAddr> {
    let socket = UdpSocket::bind(if remote.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).ok()?;
    socket.connect((remote, DEFAULT_PORT)).ok()?;
    Some(socket.local_addr().ok()?.ip())
}
