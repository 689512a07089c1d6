//! Addresses to listen on and to dial.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::str::FromStr;

use super::spelling;
use crate::Invalid;

/// A target travels to the far gateway behind a one-byte length.
const MAX_LEN: usize = 255;
const MAX_LABEL_LEN: usize = 63;

/// A machine to dial.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Host {
    /// An address. IPv4-mapped IPv6 is held as IPv4.
    Ip(IpAddr),
    /// A name to resolve, in lower case.
    Name(String),
}

/// A place to dial. Written out, it is at most 255 bytes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HostPort {
    /// Never an unspecified or multicast address.
    pub host: Host,
    /// Never zero.
    pub port: u16,
}

impl HostPort {
    /// Refuses what cannot be dialled. An address must be canonical, and `port` not zero.
    pub(super) fn new(host: Host, port: u16) -> Result<Self, Invalid> {
        let place = Self { host, port };
        match place.host {
            Host::Ip(ip) if !is_dialable(ip) => {
                Err(Invalid::new("not the address of one machine", "give the address to connect to"))
            }
            _ if place.to_string().len() > MAX_LEN => {
                Err(Invalid::new(format!("longer than {MAX_LEN} bytes"), "use a shorter name or an address"))
            }
            _ => Ok(place),
        }
    }
}

impl FromStr for HostPort {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (host, port) = split(text)?;
        Self::new(parse_host(host)?, parse_port(port)?)
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Ip(ip) => SocketAddr::new(*ip, self.port).fmt(f),
            Host::Name(name) => write!(f, "{name}:{}", self.port),
        }
    }
}

/// Whether a canonical address stands for one machine. Dialling the unspecified one reaches loopback.
pub(super) fn is_dialable(ip: IpAddr) -> bool {
    !(ip.is_unspecified() || ip.is_multicast() || matches!(ip, IpAddr::V4(ip) if ip.is_broadcast()))
}

pub(super) fn parse_listen(text: &str) -> Result<SocketAddr, Invalid> {
    let (host, port) = split(text)?;
    Ok(SocketAddr::new(parse_local_ip(host)?, parse_port(port)?))
}

pub(super) fn parse_local_ip(text: &str) -> Result<IpAddr, Invalid> {
    match parse_host(text) {
        Ok(Host::Ip(ip)) if ip.is_unspecified() || is_dialable(ip) => Ok(ip),
        _ => Err(Invalid::new(
            "a listener needs an IP address of this machine",
            "use one such as 127.0.0.1 or [::1], or 0.0.0.0 or [::] for all",
        )),
    }
}

/// Splits `SCHEME://ADDRESS`, for one of two `schemes`.
pub(super) fn split_scheme<'a, T: Copy>(
    text: &'a str,
    schemes: &[(&str, T); 2],
) -> Result<(T, &'a str), Invalid> {
    let (scheme, address) = text.split_once("://").ok_or_else(|| {
        Invalid::new(
            "the scheme is missing",
            format!("begin with {}:// or {}://", schemes[0].0, schemes[1].0),
        )
    })?;
    Ok((spelling::keyword(scheme.trim(), "scheme", schemes)?, address.trim_end_matches('/')))
}

/// Splits `HOST:PORT`. An IPv6 host keeps its brackets.
pub(super) fn split(text: &str) -> Result<(&str, &str), Invalid> {
    if text.contains("://") {
        return Err(Invalid::new("a scheme does not belong here", "write just HOST:PORT"));
    }
    let parts = text.rsplit_once(':').map(|(host, port)| (host.trim(), port.trim()));
    match parts {
        Some((host, _)) if host.contains(':') && !host.starts_with('[') => Err(Invalid::new(
            "more than one colon",
            "write HOST:PORT, with IPv6 in brackets, as in [2001:db8::1]:9000",
        )),
        Some((host, port)) if !host.is_empty() && !port.contains(']') => Ok((host, port)),
        _ => Err(Invalid::new("the host or the port is missing", "write HOST:PORT, as in 192.0.2.1:9000")),
    }
}

fn parse_port(text: &str) -> Result<u16, Invalid> {
    let port = text.trim().parse().ok().filter(|&port| port != 0);
    port.ok_or_else(|| Invalid::new("the port is not valid", "use a number from 1 to 65535"))
}

/// Parses `PORT` or `FIRST-LAST`.
pub(super) fn parse_ports(text: &str) -> Result<RangeInclusive<u16>, Invalid> {
    // Word processors turn the hyphen between numbers into a dash.
    let (first, last) = text.split_once(['-', '\u{2013}']).unwrap_or((text, text));
    let ports = parse_port(first)?..=parse_port(last)?;
    if ports.is_empty() {
        return Err(Invalid::new("the port range runs backwards", "put the lower port first"));
    }
    Ok(ports)
}

pub(super) fn parse_host(text: &str) -> Result<Host, Invalid> {
    let ip = match text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(inner) => inner.trim().parse().map(|ip: Ipv6Addr| ip.to_canonical()),
        None => text.parse(),
    };
    match ip {
        Ok(ip) => Ok(Host::Ip(ip)),
        Err(_) if is_name(text) => Ok(Host::Name(text.to_ascii_lowercase())),
        Err(_) => Err(Invalid::new(
            "the host is neither an IP address nor a name",
            "write it like 192.0.2.1, [2001:db8::1] or db.example.com",
        )),
    }
}

pub(super) fn is_name(text: &str) -> bool {
    let is_label = |label: &str| {
        (1..=MAX_LABEL_LEN).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let text = text.strip_suffix('.').unwrap_or(text);
    // "10.0.1" is a mistyped address, which a resolver would take for 10.0.0.1.
    let ends_in_number = text.rsplit('.').next().is_some_and(|last| last.bytes().all(|b| b.is_ascii_digit()));
    text.split('.').all(is_label) && !ends_in_number
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn targets_are_written_back_in_one_form() {
        for (text, written) in [
            (" 192.0.2.1 : 80 ", "192.0.2.1:80"),
            ("[2001:DB8::1]:80", "[2001:db8::1]:80"),
            ("[::ffff:192.0.2.1]:80", "192.0.2.1:80"),
            ("DB-1.Example.com.:5432", "db-1.example.com.:5432"),
        ] {
            assert_eq!(text.parse::<HostPort>().unwrap().to_string(), written);
        }
    }

    #[test]
    fn malformed_targets_are_refused() {
        let long = format!("{}a:80", "a.".repeat(126));
        let hosts =
            [":80", "::1:80", "[::1]", "10.0.1:80", "010.0.0.1:80", "0.0.0.0:80", "a b:80", "a..b:80"];
        for text in hosts.into_iter().chain(["db", "db:0", "db:65536", "db:http", "tcp://db:80", &long]) {
            assert!(text.parse::<HostPort>().is_err(), "{text}");
        }
    }
}
