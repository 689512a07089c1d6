//! The `[[transparent]]` table.

use std::net::SocketAddr;

use ipnet::IpNet;

use super::listeners::{Listeners, Transport};
use super::{ConfigError, Peer, Table, UpstreamConfig, address, allow};
use crate::Invalid;

/// Carries the flows that TPROXY diverts to a listener, if they were meant for certain networks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Transparent {
    /// Several tables may share it.
    pub(crate) listen: SocketAddr,
    /// Never empty, and none is in another table with the same listener.
    pub(crate) networks: Vec<IpNet>,
    pub(crate) upstream: UpstreamConfig,
}

impl Transparent {
    pub(super) const KEYS: &[&str] =
        &["listen", "networks", "peer", "max_rate", "proxy_protocol", "name", "priority", "weight"];

    pub(super) fn read(
        table: &Table<'_>,
        peers: &[Peer],
        earlier: &[Self],
        listeners: &mut Listeners,
    ) -> Result<Self, ConfigError> {
        let sharing = |listen| earlier.iter().filter(move |other| other.listen == listen);
        let listen =
            table.required("listen", "127.0.0.1:7100", |text| match address::parse_listen(text)? {
                listen if sharing(listen).next().is_some() => Ok(listen),
                listen => listeners.reserve(Transport::Tcp, listen),
            })?;
        let networks = table.some("networks", |text| match allow::parse_network(text)? {
            network if sharing(listen).any(|other| other.networks.contains(&network)) => Err(Invalid::new(
                "another table with this `listen` has the same network",
                "to fail over, list both peers in one table's `peer`",
            )),
            network if !takes(listen, network) => Err(Invalid::new(
                format!("the listener on {listen} takes only the other version of IP"),
                "move it to a table that listens on an address of its own version",
            )),
            network => Ok(network),
        })?;
        Ok(Self {
            listen,
            networks: networks.ok_or_else(|| table.missing("networks", "10.1.0.0/16"))?,
            upstream: UpstreamConfig::read(table, peers)?,
        })
    }
}

/// The IPv6 wildcard takes IPv4 as well.
fn takes(listen: SocketAddr, network: IpNet) -> bool {
    listen.is_ipv4() == network.addr().is_ipv4() || (listen.is_ipv6() && listen.ip().is_unspecified())
}
