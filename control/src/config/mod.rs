//! The configuration file, as described in `docs/configuration.md`.
//!
//! Each table has a file that holds its struct, its keys and its rules. A new key takes a field, an entry
//! in `KEYS` and a line in `read`.

mod address;
mod allow;
mod api;
mod bridge;
mod carriage;
mod error;
mod forward;
mod gateway;
mod listeners;
mod peer;
mod sending;
mod sources;
mod spelling;
mod table;
mod target;
#[cfg(test)]
mod tests;
mod units;

use std::path::{Path, PathBuf};

pub use self::address::{Host, HostPort};
pub use self::allow::AllowList;
pub use self::api::{Api, SocketFile};
pub use self::bridge::{Bridge, Direction};
pub use self::carriage::Carriage;
pub use self::error::ConfigError;
pub use self::forward::Forward;
pub use self::gateway::{Datapath, Gateway};
use self::listeners::Listeners;
pub use self::peer::Peer;
pub use self::sending::{Congestion, Sending};
pub use self::sources::Sources;
use self::table::{Source, Table};
pub use self::target::{ServiceName, Target};
use crate::{Invalid, keys, text};

const MAX_FILE_LEN: usize = 4 << 20;

/// A whole configuration, validated and with defaults filled in.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Where it was read from.
    pub(crate) path: PathBuf,
    /// The `[gateway]` table.
    pub gateway: Gateway,
    /// The `[[peer]]` tables.
    pub peers: Vec<Peer>,
    /// The `[[forward]]` tables.
    pub forwards: Vec<Forward>,
    /// The `[[bridge]]` tables.
    pub bridges: Vec<Bridge>,
    /// What works but should be mended, each as one line with file, line, cause and remedy.
    pub warnings: Vec<String>,
}

impl Config {
    /// Reads and validates a configuration file, and the key file that it names.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let text =
            text::read(path, MAX_FILE_LEN).map_err(|problem| ConfigError::new(path, None, &problem))?;
        if keys::decode(&text).is_some() {
            let problem =
                Invalid::new("this is a key file", "give the configuration that names it in key_file");
            return Err(ConfigError::new(path, Some(1), &problem));
        }
        let source = Source { path, text: &text };
        let document = source.parse()?;
        Self::read(path, &Table::root(source, &document, &["gateway", "peer", "forward", "bridge"])?)
    }

    fn read(path: &Path, root: &Table<'_>) -> Result<Self, ConfigError> {
        let gateway_table = root.table("gateway", Gateway::KEYS)?;
        let peer_tables = root.tables("peer", Peer::KEYS)?;
        let mut listeners = Listeners::default();

        let gateway = Gateway::read(&gateway_table, !peer_tables.is_empty(), &mut listeners)?;
        let mut peers = Vec::new();
        for table in &peer_tables {
            peers.push(Peer::read(table, &gateway, &peers)?);
        }
        let mut forwards = Vec::new();
        for table in &root.tables("forward", Forward::KEYS)? {
            forwards.push(Forward::read(table, &peers, &mut listeners)?);
        }
        let mut bridges = Vec::new();
        for table in &root.tables("bridge", Bridge::KEYS)? {
            bridges.push(Bridge::read(table, &mut listeners)?);
        }

        let exposure = gateway.key_exposure().map(|problem| gateway_table.error("key_file", &problem));
        let warnings = exposure.iter().map(ConfigError::to_string).collect();
        Ok(Self { path: path.into(), gateway, peers, forwards, bridges, warnings })
    }
}
