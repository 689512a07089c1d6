//! The configuration file, as described in `docs/configuration.md`.
//!
//! Each table has a file that holds its struct, its keys and its rules. A new key takes a field, an entry
//! in `KEYS`, a line in `read`, and a use in a new file under `tests/frozen`.

mod address;
mod allow;
mod api;
mod bridge;
pub(crate) mod class;
mod error;
mod forward;
#[cfg(test)]
mod frozen;
mod gateway;
mod listeners;
mod paths;
mod peer;
mod proxy;
mod sending;
mod sources;
mod spelling;
mod table;
mod target;
#[cfg(test)]
mod tests;
mod transparent;
mod units;
mod upstream;
mod users;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

pub use self::address::{Host, HostPort};
pub(crate) use self::allow::AllowList;
pub(crate) use self::api::{Api, SocketFile};
pub(crate) use self::bridge::{Bridge, Direction};
use self::error::ConfigError;
pub(crate) use self::forward::Forward;
pub use self::gateway::Datapath;
pub(crate) use self::gateway::Gateway;
pub(crate) use self::listeners::ListenAddresses;
use self::listeners::Listeners;
pub use self::peer::Peer;
pub(crate) use self::peer::same_name;
pub(crate) use self::proxy::{Proxy, ProxyScheme};
pub(crate) use self::sending::{Congestion, Sending};
pub(crate) use self::sources::Sources;
use self::table::{Source, Table};
pub(crate) use self::target::ServiceName;
pub use self::target::Target;
pub(crate) use self::transparent::Transparent;
pub(crate) use self::upstream::UpstreamConfig;
pub(crate) use self::users::{User, Users};
use crate::{Invalid, keys, text};

const TABLES: &[&str] = &["gateway", "peer", "forward", "proxy", "transparent", "bridge"];
const MAX_FILE_LEN: usize = 4 << 20;

/// A whole configuration, validated and with defaults filled in.
#[derive(Clone, Debug)]
pub struct Config {
    /// Where it was read from.
    pub(crate) path: PathBuf,
    /// The `[gateway]` table.
    pub gateway: Gateway,
    /// The `[[peer]]` tables.
    pub peers: Vec<Peer>,
    /// The `[[forward]]` tables.
    pub(crate) forwards: Vec<Forward>,
    /// The `[[proxy]]` tables.
    pub(crate) proxies: Vec<Proxy>,
    /// The `[[transparent]]` tables.
    pub(crate) transparents: Vec<Transparent>,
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
        Self::read(path, &Table::root(source, &document, TABLES)?)
    }

    /// Counts the tables, as in `1 peer, 2 forwards, 0 bridges`. Proxies are left out where there are none.
    pub fn summary(&self) -> String {
        let count = |number, one, many| format!("{number} {}", if number == 1 { one } else { many });
        let unless_none = |number, one, many| (number > 0).then(|| count(number, one, many));
        let counts = [
            Some(count(self.peers.len(), "peer", "peers")),
            Some(count(self.forwards.len(), "forward", "forwards")),
            unless_none(self.proxies.len(), "proxy", "proxies"),
            unless_none(self.transparents.len(), "transparent proxy", "transparent proxies"),
            Some(count(self.bridges.len(), "bridge", "bridges")),
        ];
        counts.into_iter().flatten().collect::<Vec<_>>().join(", ")
    }

    /// The key file and the credentials files, each once.
    pub fn secret_files(&self) -> BTreeSet<&Path> {
        let credentials = self.proxies.iter().flat_map(|proxy| &proxy.credentials_file);
        self.gateway.key_file.iter().chain(credentials).map(PathBuf::as_path).collect()
    }

    fn read(path: &Path, root: &Table<'_>) -> Result<Self, ConfigError> {
        let gateway_table = root.table("gateway", Gateway::KEYS)?;
        let peer_tables = root.tables("peer", Peer::KEYS)?;
        let mut listeners = Listeners::default();

        let gateway = Gateway::read(&gateway_table, !peer_tables.is_empty(), &mut listeners)?;
        let mut warnings = Vec::new();
        let mut check_secrecy = |table: &Table<'_>, key, kind, file: Option<&Path>| {
            let exposure = file.and_then(|file| paths::exposure(file, kind));
            warnings.extend(exposure.map(|problem| table.error(key, &problem).to_string()));
        };
        check_secrecy(&gateway_table, "key_file", "key file", gateway.key_file.as_deref());
        let mut peers = Vec::new();
        for table in &peer_tables {
            peers.push(Peer::read(table, &gateway, &peers)?);
        }
        let mut forwards = Vec::new();
        for table in &root.tables("forward", Forward::KEYS)? {
            forwards.push(Forward::read(table, &peers, &mut listeners)?);
        }
        let mut proxies = Vec::new();
        for table in &root.tables("proxy", Proxy::KEYS)? {
            let proxy = Proxy::read(table, &peers, &mut listeners)?;
            check_secrecy(table, "credentials_file", "passwords", proxy.credentials_file.as_deref());
            proxies.push(proxy);
        }
        let mut transparents = Vec::new();
        for table in &root.tables("transparent", Transparent::KEYS)? {
            transparents.push(Transparent::read(table, &peers, &transparents, &mut listeners)?);
        }
        let mut bridges = Vec::new();
        for table in &root.tables("bridge", Bridge::KEYS)? {
            bridges.push(Bridge::read(table, &mut listeners)?);
        }
        Ok(Self { path: path.into(), gateway, peers, forwards, proxies, transparents, bridges, warnings })
    }
}
