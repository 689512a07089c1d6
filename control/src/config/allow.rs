//! What a peer may reach.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use ipnet::{IpNet, Ipv4Net};

use super::{HostPort, ServiceName, address};
use crate::Invalid;

/// The bits of an IPv4-mapped IPv6 address that come before the IPv4 address.
const MAPPED_PREFIX_LEN: u8 = 96;

/// The targets that a peer may dial through this gateway. The default permits nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct AllowList {
    pub(super) allowed: Vec<Rule>,
    /// These win over `allowed`.
    pub(super) denied: Vec<Rule>,
}

impl AllowList {
    /// Whether `target`, the address about to be dialled, is permitted.
    ///
    /// IPv4-mapped IPv6 counts as IPv4. Unspecified, multicast and broadcast addresses are never permitted.
    pub(crate) fn permits(&self, target: SocketAddr) -> bool {
        let ip = target.ip().to_canonical();
        address::is_dialable(ip) && self.decide(|rule| rule.covers(Some(ip.into()), target.port()))
    }

    /// Whether the service `name`, given without its `@`, is permitted. No wildcard covers services.
    pub(crate) fn permits_service(&self, name: &str) -> bool {
        self.decide(
            |rule| matches!(rule, Rule::Service(listed) if listed.as_str().eq_ignore_ascii_case(name)),
        )
    }

    /// Whether `text` is a well-formed `HOST:PORT`, and some address might be permitted at that port.
    pub(crate) fn permits_lookup(&self, text: &str) -> bool {
        let Ok(HostPort { port, .. }) = text.parse() else { return false };
        self.allowed.iter().any(|rule| match rule {
            Rule::Hosts { network, ports } => {
                ports.contains(&port) && !self.denied.iter().any(|denied| denied.covers(*network, port))
            }
            Rule::Service(_) => false,
        })
    }

    fn decide(&self, matches: impl Fn(&Rule) -> bool) -> bool {
        self.allowed.iter().any(&matches) && !self.denied.iter().any(&matches)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Rule {
    Hosts {
        /// `None` for any address of either family.
        network: Option<IpNet>,
        ports: RangeInclusive<u16>,
    },
    Service(ServiceName),
}

impl Rule {
    /// Whether it names `port` at all of `hosts`, where `None` stands for every address.
    fn covers(&self, hosts: Option<IpNet>, port: u16) -> bool {
        let Self::Hosts { network, ports } = self else { return false };
        ports.contains(&port)
            && network.is_none_or(|network| hosts.is_some_and(|hosts| network.contains(&hosts)))
    }

    pub(super) fn parse(text: &str) -> Result<Self, Invalid> {
        if let Some(name) = text.strip_prefix('@') {
            return name.parse().map(Self::Service);
        }
        let (host, ports) = address::split(text)?;
        Ok(Self::Hosts {
            network: (host != "*").then(|| parse_network(host)).transpose()?,
            ports: if ports == "*" { 1..=u16::MAX } else { address::parse_ports(ports)? },
        })
    }
}

/// Parses an address or a CIDR network. Brackets may enclose the address or the whole network.
pub(super) fn parse_network(text: &str) -> Result<IpNet, Invalid> {
    if address::is_name(text) {
        return Err(Invalid::new(
            "names cannot be listed, because the list applies to resolved addresses",
            "list the addresses or networks that the name resolves to",
        ));
    }
    let network = parse_cidr(&text.replace(['[', ']'], "")).ok_or_else(|| {
        Invalid::new("not an address or a network", "write it like 10.1.2.3, 10.1.0.0/16 or [2001:db8::/32]")
    })?;
    if network != network.trunc() {
        let remedy = format!("write {} for the network, or {} for the host", network.trunc(), network.addr());
        return Err(Invalid::new("the address has bits beyond its prefix length", remedy));
    }
    if network.prefix_len() == network.max_prefix_len() && !address::is_dialable(network.addr()) {
        return Err(Invalid::new(
            "this address can never match",
            "for every address, write 0.0.0.0/0 or [::/0]",
        ));
    }
    Ok(network)
}

/// Unlike `IpNet`'s own parser, this refuses leading zeros, which some programs read as octal.
fn parse_cidr(text: &str) -> Option<IpNet> {
    let network = match text.split_once('/') {
        Some((ip, prefix_len)) => {
            IpNet::new(ip.trim().parse().ok()?, prefix_len.trim().parse().ok()?).ok()?
        }
        None => text.trim().parse::<IpAddr>().ok()?.into(),
    };
    match (network.addr().to_canonical(), network.prefix_len().checked_sub(MAPPED_PREFIX_LEN)) {
        (IpAddr::V4(ip), Some(prefix_len)) => Ipv4Net::new(ip, prefix_len).ok().map(IpNet::V4),
        _ => Some(network),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(allowed: &[&str], denied: &[&str]) -> AllowList {
        let parse = |rules: &[&str]| rules.iter().map(|rule| Rule::parse(rule).unwrap()).collect();
        AllowList { allowed: parse(allowed), denied: parse(denied) }
    }

    fn permits(rule: &str, target: &str) -> bool {
        list(&[rule], &[]).permits(target.parse().unwrap())
    }

    #[test]
    fn deny_wins_over_allow_however_the_target_is_spelled() {
        let list = list(&["*:*", "10.1.9.1:22", "@one", "@two"], &["10.1.9.0/24:1-1023", "@Two"]);
        let targets = ["10.1.9.1:22", "[::ffff:10.1.9.1]:22", "10.1.9.1:1024", "10.1.8.1:22"];
        assert_eq!(targets.map(|target| list.permits(target.parse().unwrap())), [false, false, true, true]);
        assert!(list.permits_service("one") && !list.permits_service("TWO"));
    }

    #[test]
    fn only_a_well_formed_name_with_a_port_that_could_be_permitted_is_looked_up() {
        let list = list(&["10.1.0.0/16:80-82", "@db"], &["10.0.0.0/8:81", "10.1.9.0/24:82"]);
        assert!(list.permits_lookup("db.test:80") && list.permits_lookup("db.test:82"));
        for name in ["db.test:81", "db.test:83", "db.test", "a b:80", "a\0.test:80", "10.1.1:80", ""] {
            assert!(!list.permits_lookup(name), "{name:?}");
        }
        assert!(!AllowList::default().permits_lookup("db.test:80"));
    }

    #[test]
    fn a_rule_permits_its_hosts_and_ports_and_no_others() {
        for (rule, inside, outside) in [
            ("127.0.0.1:5432", "127.0.0.1:5432", "127.0.0.1:5433"),
            ("10.1.0.0/16:*", "10.1.255.255:65535", "10.2.0.0:1"),
            ("*:80 - 89", "[2001:db8::1]:89", "10.0.0.1:90"),
            ("[2001:db8::/32]:443", "[2001:db8::1]:443", "[2001:db9::1]:443"),
            ("[2001:db8::]/32:443", "[2001:db8::1]:443", "[2001:db8::1]:442"),
            ("10.0.0.0/8:*", "[::ffff:10.0.0.1]:1", "[::10.0.0.1]:1"),
            ("[::ffff:10.0.0.0/104]:*", "10.0.0.1:1", "11.0.0.1:1"),
            ("[::/0]:*", "[::1]:1", "[::ffff:127.0.0.1]:1"),
        ] {
            assert!(permits(rule, inside), "{rule} {inside}");
            assert!(!permits(rule, outside), "{rule} {outside}");
        }
        assert!(!AllowList::default().permits("127.0.0.1:1".parse().unwrap()));
    }

    #[test]
    fn no_rule_permits_what_is_not_one_machine() {
        for target in
            ["0.0.0.0:1", "[::]:1", "[::ffff:0.0.0.0]:1", "224.0.0.1:1", "[ff02::1]:1", "10.0.0.1:0"]
        {
            assert!(!permits("*:*", target), "{target}");
        }
    }

    #[test]
    fn a_service_is_permitted_only_by_its_name() {
        let list = list(&["*:*", "@Backup"], &[]);
        assert!(list.permits_service("backup") && !list.permits_service("backups"));
        assert!(!permits("@backup", "127.0.0.1:1"));
    }

    #[test]
    fn doubtful_rules_are_refused_with_the_reason() {
        for (rule, reason) in [
            ("db.example.com:5432", "resolved addresses"),
            ("10.1.2.3/16:*", "write 10.1.0.0/16"),
            ("10.0.0.0/33:*", "not an address"),
            ("010.0.0.0/8:*", "not an address"),
            ("10.0.0.0/8", "port is missing"),
            ("2001:db8::1:80", "brackets"),
            ("0.0.0.0:80", "never match"),
            ("*:90-80", "backwards"),
            ("@backup:22", "no port"),
        ] {
            let error = Rule::parse(rule).unwrap_err().to_string();
            assert!(error.contains(reason), "{rule}: {error}");
        }
    }
}
