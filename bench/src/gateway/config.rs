//! Configuration files for gateways in the lab.

use std::fmt;
use std::net::SocketAddr;

/// The name of the API socket, beside the configuration file.
pub(super) const API_SOCKET: &str = "api.sock";

/// The value of a gateway's `datapath` key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Datapath {
    /// The best that is available.
    Auto,
    /// AF_XDP or nothing.
    Xdp,
    /// AF_XDP without a copy, or nothing.
    XdpZerocopy,
    /// AF_XDP in the driver, with a copy, or nothing.
    XdpCopy,
    /// AF_XDP after the driver, or nothing.
    XdpGeneric,
    /// Kernel UDP sockets.
    Udp,
}

impl fmt::Display for Datapath {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::Xdp => "xdp",
            Self::XdpZerocopy => "xdp-zerocopy",
            Self::XdpCopy => "xdp-copy",
            Self::XdpGeneric => "xdp-generic",
            Self::Udp => "udp",
        })
    }
}

/// The text of a configuration file. Nothing is validated, so tests can write wrong ones too.
#[derive(Clone, Debug)]
#[must_use]
pub struct Config {
    gateway: String,
    tables: String,
    memory: Option<&'static str>,
    pub(super) environment: Vec<(&'static str, &'static str)>,
}

impl Config {
    /// A gateway on this datapath. It has little `memory` unless a line sets that, since AF_XDP clears it all
    /// at each start.
    pub fn new(datapath: Datapath) -> Self {
        Self { memory: Some("128MiB"), ..Self::full_size(datapath) }
    }

    /// A gateway on this datapath, with defaults for the rest.
    pub fn full_size(datapath: Datapath) -> Self {
        let gateway = format!("datapath = \"{datapath}\"\napi_socket = \"{API_SOCKET}\"\n");
        Self { gateway, tables: String::new(), memory: None, environment: Vec::new() }
    }

    /// Adds a line of TOML to the `[gateway]` table.
    pub fn gateway(mut self, line: &str) -> Self {
        self.memory = self.memory.filter(|_| !line.contains("memory ="));
        self.gateway.extend([line, "\n"]);
        self
    }

    /// Sets a variable in the environment of the gateway that starts with this file.
    pub fn env(mut self, name: &'static str, value: &'static str) -> Self {
        self.environment.push((name, value));
        self
    }

    /// Changes text that was added to the `[gateway]` table.
    pub fn replace(self, old: &str, new: &str) -> Self {
        Self { gateway: self.gateway.replace(old, new), ..self }
    }

    /// Adds TOML at the end: a key of the last table, or further tables.
    pub fn append(mut self, lines: &str) -> Self {
        self.tables.extend([lines, "\n"]);
        self
    }

    /// Adds a bridge that accepts TCP and dials UDT.
    pub fn tcp_to_udt(self, listen: SocketAddr, to: SocketAddr) -> Self {
        self.append(&format!("\n[[bridge]]\nlisten = \"tcp://{listen}\"\nto = \"udt://{to}\""))
    }

    /// Adds a bridge that accepts UDT and dials TCP.
    pub(crate) fn udt_to_tcp(self, listen: SocketAddr, to: SocketAddr) -> Self {
        self.append(&format!("\n[[bridge]]\nlisten = \"udt://{listen}\"\nto = \"tcp://{to}\""))
    }
}

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let memory = self.memory.map(|size| format!("memory = \"{size}\"\n")).unwrap_or_default();
        write!(f, "[gateway]\n{memory}{}{}", self.gateway, self.tables)
    }
}
