//! The keys that say how flows travel on, which forwards and both kinds of proxy share.

use std::num::NonZeroU64;
use std::sync::Arc;

use longhaul_proto::tunnel::Class;

use super::{ConfigError, Peer, Table, class, spelling, units};
use crate::Invalid;

/// How the flows of one table are carried.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct UpstreamConfig {
    /// The exact names of one or more peers. The first that is up takes a new flow.
    pub(crate) peers: Arc<[String]>,
    /// Bits per second for all the flows together, in each direction.
    pub(crate) max_rate: Option<NonZeroU64>,
    /// Whether the target is first sent a PROXY protocol header.
    pub(crate) proxy_protocol: bool,
    /// The flows' name, priority and weight. Its group is left at zero.
    pub(crate) class: Class,
}

impl UpstreamConfig {
    pub(super) fn read(table: &Table<'_>, peers: &[Peer]) -> Result<Self, ConfigError> {
        let names = table.some("peer", |text| find_peer(text, peers))?;
        Ok(Self {
            peers: names.ok_or_else(|| table.missing("peer", "<the name of a [[peer]]>"))?.into(),
            max_rate: table.optional("max_rate", units::rate)?,
            proxy_protocol: table.flag("proxy_protocol")?.unwrap_or(false),
            class: Class {
                name: table.optional("name", class::name)?,
                priority: table.optional("priority", class::priority)?.unwrap_or_default(),
                weight: table.optional("weight", class::weight)?,
                group: 0,
            },
        })
    }
}

fn find_peer(name: &str, peers: &[Peer]) -> Result<String, Invalid> {
    if let Some(peer) = peers.iter().find(|peer| peer.is_named(name)) {
        return Ok(peer.name.clone());
    }
    let names: Vec<_> = peers.iter().map(|peer| peer.name.as_str()).collect();
    let remedy =
        if names.is_empty() { "add a [[peer]] table for it".into() } else { spelling::suggest(name, &names) };
    Err(Invalid::new("no peer has this name", remedy))
}
