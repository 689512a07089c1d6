//! Who may connect to a listener.

use std::net::IpAddr;

use ipnet::IpNet;

use super::{ConfigError, Table, allow};
use crate::Invalid;

/// The networks that clients may come from. The default admits all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sources(Option<Vec<IpNet>>);

impl Sources {
    pub(super) fn read(table: &Table<'_>) -> Result<Self, ConfigError> {
        match table.list("sources", allow::parse_network)? {
            Some(networks) if networks.is_empty() => {
                let cause = "an empty `sources` could mean nobody or everybody";
                let remedy = "list the source networks, or remove the key to admit all";
                Err(table.error("sources", &Invalid::new(cause, remedy)))
            }
            networks => Ok(Self(networks)),
        }
    }

    pub(super) fn is_listed(&self) -> bool {
        self.0.is_some()
    }

    /// IPv4-mapped IPv6 counts as IPv4.
    pub(crate) fn admit(&self, source: IpAddr) -> bool {
        let source = source.to_canonical();
        self.0.as_ref().is_none_or(|networks| networks.iter().any(|network| network.contains(&source)))
    }
}
