//! The `[[forward]]` table.

use std::net::SocketAddr;
use std::num::NonZeroU64;

use super::listeners::{Listeners, Transport};
use super::{ConfigError, HostPort, Peer, Table, spelling, units};
use crate::Invalid;

/// A TCP listener whose flows go through a tunnel.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Forward {
    /// Where applications connect.
    pub listen: SocketAddr,
    /// Exactly the name of one of the peers.
    pub peer: String,
    /// What the peer resolves and dials.
    pub to: HostPort,
    /// Bits per second for all its flows together, in each direction.
    pub max_rate: Option<NonZeroU64>,
}

impl Forward {
    pub(super) const KEYS: &[&str] = &["listen", "peer", "to", "max_rate"];

    pub(super) fn read(
        table: &Table<'_>,
        peers: &[Peer],
        listeners: &mut Listeners,
    ) -> Result<Self, ConfigError> {
        Ok(Self {
            listen: table
                .required("listen", "127.0.0.1:15432", |text| listeners.claim(Transport::Tcp, text))?,
            peer: table.required("peer", "<the name of a [[peer]]>", |text| find_peer(text, peers))?,
            to: table.required("to", "127.0.0.1:5432", str::parse)?,
            max_rate: table.optional("max_rate", units::rate)?,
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
