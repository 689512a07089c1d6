//! The `[[proxy]]` table.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::listeners::{Listeners, Transport};
use super::{ConfigError, Peer, Sources, Table, UpstreamConfig, Users, address, paths};
use crate::Invalid;

/// How a proxy's clients name their targets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ProxyScheme {
    Socks5,
    HttpConnect,
}

impl ProxyScheme {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Socks5 => "socks5",
            Self::HttpConnect => "http",
        }
    }
}

/// A TCP listener whose clients choose their targets. It is on loopback, or has sources or users.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Proxy {
    pub(crate) protocol: ProxyScheme,
    pub(crate) listen: SocketAddr,
    pub(crate) sources: Sources,
    pub(super) credentials_file: Option<PathBuf>,
    /// Those in `credentials_file`. Without it, no password is asked for.
    pub(crate) users: Option<Users>,
    pub(crate) upstream: UpstreamConfig,
}

impl Proxy {
    pub(super) const KEYS: &[&str] = &[
        "listen",
        "peer",
        "sources",
        "credentials_file",
        "max_rate",
        "proxy_protocol",
        "name",
        "priority",
        "weight",
    ];

    pub(super) fn read(
        table: &Table<'_>,
        peers: &[Peer],
        listeners: &mut Listeners,
    ) -> Result<Self, ConfigError> {
        let (protocol, listen) = table.required("listen", "socks5://127.0.0.1:1080", |text| {
            let schemes = [ProxyScheme::Socks5, ProxyScheme::HttpConnect].map(|known| (known.name(), known));
            let (protocol, address) = address::split_scheme(text, &schemes)?;
            Ok((protocol, listeners.claim(Transport::Tcp, address)?))
        })?;
        let upstream = UpstreamConfig::read(table, peers)?;
        let sources = Sources::read(table)?;
        let load = |text: &str| {
            let path = paths::resolve(table.folder(), text)?;
            Users::load(&path).map(|users| (path, users))
        };
        let (credentials_file, users) = table.optional("credentials_file", load)?.unzip();
        if !listen.ip().is_loopback() && !sources.is_listed() && users.is_none() {
            let problem = Invalid::new(
                format!("anyone who can reach {listen} could use this proxy"),
                "listen on 127.0.0.1, or add `sources` or `credentials_file`",
            );
            return Err(table.error("listen", &problem));
        }
        Ok(Self { protocol, listen, sources, credentials_file, users, upstream })
    }
}
