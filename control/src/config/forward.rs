//! The `[[forward]]` table.

use std::net::SocketAddr;

use super::listeners::{Listeners, Transport};
use super::{ConfigError, HostPort, Peer, Sources, Table, Target, UpstreamConfig, address};
use crate::Invalid;

/// Each port takes a descriptor.
const MAX_PORTS: usize = 4096;

/// TCP listeners whose flows go through a tunnel to fixed targets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Forward {
    /// Each address where applications connect, and where it leads. Never empty.
    pub(crate) ports: Vec<(SocketAddr, Target)>,
    /// Who may connect.
    pub(crate) sources: Sources,
    /// How the flows travel.
    pub(crate) upstream: UpstreamConfig,
}

impl Forward {
    pub(super) const KEYS: &[&str] =
        &["listen", "peer", "to", "sources", "max_rate", "proxy_protocol", "name", "priority", "weight"];

    pub(super) fn read(
        table: &Table<'_>,
        peers: &[Peer],
        listeners: &mut Listeners,
    ) -> Result<Self, ConfigError> {
        let listen = table.required("listen", "127.0.0.1:15432", |text| claim_range(text, listeners))?;
        let upstream = UpstreamConfig::read(table, peers)?;
        let targets = table.required("to", "127.0.0.1:5432", |text| parse_targets(text, listen.len()))?;
        Ok(Self {
            ports: listen.into_iter().zip(targets).collect(),
            sources: Sources::read(table)?,
            upstream,
        })
    }
}

fn claim_range(text: &str, listeners: &mut Listeners) -> Result<Vec<SocketAddr>, Invalid> {
    let (host, ports) = address::split(text)?;
    let (ip, ports) = (address::parse_local_ip(host)?, address::parse_ports(ports)?);
    if ports.len() > MAX_PORTS {
        let remedy = format!("list at most {MAX_PORTS}, or use a [[transparent]] table");
        return Err(Invalid::new(format!("the range has {} ports", ports.len()), remedy));
    }
    ports.map(|port| listeners.reserve(Transport::Tcp, SocketAddr::new(ip, port))).collect()
}

/// A target for each of `count` listening ports: the same for all, or the next of a range.
fn parse_targets(text: &str, count: usize) -> Result<Vec<Target>, Invalid> {
    if text.starts_with('@') {
        return Ok(vec![text.parse()?; count]);
    }
    let (host, ports) = address::split(text)?;
    let ports = address::parse_ports(ports)?;
    if ![1, count].contains(&ports.len()) {
        let cause = format!("the range has {} ports, and `listen` has {count}", ports.len());
        return Err(Invalid::new(cause, "give one port, or as many as `listen` has"));
    }
    let host = address::parse_host(host)?;
    ports.cycle().take(count).map(|port| HostPort::new(host.clone(), port).map(Target::Host)).collect()
}
