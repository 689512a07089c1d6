//! The `[gateway]` table.

use std::collections::HashSet;
use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use longhaul_datapath::Keepalive;
use longhaul_datapath::probe::parse_cpu_list;

use super::listeners::{Listeners, Transport};
use super::paths::resolve;
use super::units::{self, GIB, MIB};
use super::{Api, ConfigError, Table, spelling};
use crate::Invalid;
use crate::keys::PrivateKey;

const MAX_WORKERS: usize = 64;
const MIN_MEMORY_PER_WORKER: u64 = 32 * MIB;
/// `IFNAMSIZ`, less its terminator.
const MAX_INTERFACE_LEN: usize = 15;
/// Linux takes up to 32,767 s, and up to 127 probes.
const MAX_KEEPALIVE_TIME: Duration = Duration::from_secs(9 * 3600);
const MAX_KEEPALIVE_PROBES: u16 = 127;

/// How packets reach the network.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Datapath {
    /// AF_XDP where it has zero-copy, otherwise UDP.
    #[default]
    Auto,
    /// The best mode of AF_XDP that there is, or fail.
    Xdp,
    /// AF_XDP in which the NIC reads and writes the gateway's frames, or fail.
    XdpZeroCopy,
    /// AF_XDP in the driver, with a copy, or fail.
    XdpCopy,
    /// AF_XDP after the driver, or fail.
    XdpGeneric,
    /// Kernel UDP sockets.
    Udp,
}

/// Settings for the whole gateway.
#[derive(Clone, Debug)]
pub struct Gateway {
    /// The UDP address for tunnels. Present if there are peers.
    pub listen: Option<SocketAddr>,
    /// The interface for XDP, where it is not to follow from the addresses.
    pub interface: Option<String>,
    /// The absolute path of the private key. Present if there are peers.
    pub(crate) key_file: Option<PathBuf>,
    /// The key in `key_file`.
    pub private_key: Option<PrivateKey>,
    /// How packets reach the network.
    pub datapath: Datapath,
    /// The cores to pin a worker to: 1 to 64 of them, distinct and online.
    pub(crate) cores: Option<Vec<usize>>,
    /// Where the local API listens.
    pub api: Api,
    /// Bytes of packet buffers, for all workers together. If absent, it follows from their number.
    pub(crate) memory: Option<u64>,
    /// Whether workers spin instead of sleeping.
    pub(crate) busy_poll: bool,
    /// How long open flows may take to finish after SIGTERM.
    pub(crate) drain_timeout: Duration,
    /// How TCP clients and targets that have vanished are noticed.
    pub(crate) keepalive: Keepalive,
}

impl Gateway {
    pub(super) const KEYS: &[&str] = &[
        "listen",
        "interface",
        "key_file",
        "datapath",
        "cores",
        "api_socket",
        "api_socket_owner",
        "api_socket_group",
        "api_socket_mode",
        "stream_socket",
        "stream_socket_owner",
        "stream_socket_group",
        "stream_socket_mode",
        "metrics_listen",
        "memory",
        "busy_poll",
        "drain_timeout",
        "tcp_keepalive_time",
        "tcp_keepalive_interval",
        "tcp_keepalive_probes",
    ];

    pub(super) fn read(
        table: &Table<'_>,
        has_peers: bool,
        listeners: &mut Listeners,
    ) -> Result<Self, ConfigError> {
        let listen = table.optional("listen", |text| listeners.claim(Transport::Udp, text))?;
        let (key_file, private_key) =
            table.optional("key_file", |text| load_key(table.folder(), text))?.unzip();
        let gateway = Self {
            listen,
            interface: table.optional("interface", parse_interface)?,
            key_file,
            private_key,
            datapath: table.optional("datapath", parse_datapath)?.unwrap_or_default(),
            cores: read_cores(table)?,
            api: Api::read(table, listeners)?,
            memory: table.optional("memory", units::size(MIN_MEMORY_PER_WORKER..=1024 * GIB))?,
            busy_poll: table.flag("busy_poll")?.unwrap_or_default(),
            drain_timeout: table
                .optional("drain_timeout", units::duration(Duration::ZERO))?
                .unwrap_or(Duration::from_secs(30)),
            keepalive: read_keepalive(table)?,
        };

        if has_peers && gateway.listen.is_none() {
            let remedy = "add a line such as listen = \"0.0.0.0:9000\"";
            return Err(table.error("listen", &Invalid::new("a gateway with peers needs `listen`", remedy)));
        }
        if has_peers && gateway.key_file.is_none() {
            let remedy = "run `longhaul keygen gateway.key` and add key_file = \"gateway.key\"";
            return Err(
                table.error("key_file", &Invalid::new("a gateway with peers needs `key_file`", remedy))
            );
        }
        let workers = gateway.cores.as_ref().map_or(1, Vec::len);
        let needed = workers as u64 * MIN_MEMORY_PER_WORKER;
        if gateway.memory.is_some_and(|memory| memory < needed) {
            let remedy = format!("set memory = \"{}MiB\" or more, or list fewer cores", needed / MIB);
            return Err(table
                .error("memory", &Invalid::new(format!("too little memory for {workers} workers"), remedy)));
        }
        Ok(gateway)
    }
}

fn load_key(folder: &Path, text: &str) -> Result<(PathBuf, PrivateKey), Invalid> {
    let path = resolve(folder, text)?;
    if !path.exists() && crate::keys::decode(text).is_some() {
        return Err(Invalid::new(
            "this is a key, not a path",
            "keep the key in a file, and name the file here",
        ));
    }
    if matches!(path.try_exists(), Ok(false)) {
        let cause = format!("{} does not exist", path.display());
        return Err(Invalid::new(cause, "correct the path, or make a key there with `longhaul keygen`"));
    }
    PrivateKey::load(&path).map(|key| (path, key))
}

fn read_keepalive(table: &Table<'_>) -> Result<Keepalive, ConfigError> {
    let seconds = |text: &str| match units::duration(Duration::from_secs(1))(text)? {
        time if time > MAX_KEEPALIVE_TIME => Err(Invalid::new("too large", "use at most 9h")),
        time if time.subsec_nanos() != 0 => {
            Err(Invalid::new("the kernel counts this in whole seconds", "round it to one"))
        }
        time => Ok(time),
    };
    Ok(Keepalive {
        time: table.optional("tcp_keepalive_time", seconds)?.unwrap_or(Keepalive::default().time),
        interval: table.optional("tcp_keepalive_interval", seconds)?,
        probes: table
            .optional("tcp_keepalive_probes", units::integer(1..=MAX_KEEPALIVE_PROBES))?
            .map(u32::from),
    })
}

fn parse_interface(text: &str) -> Result<String, Invalid> {
    let forbidden =
        |character: char| character.is_whitespace() || character.is_control() || "/:".contains(character);
    if text.len() > MAX_INTERFACE_LEN || text.contains(forbidden) {
        return Err(Invalid::new("not an interface name", "use a name that `ip link show` lists"));
    }
    Ok(text.to_owned())
}

fn parse_datapath(text: &str) -> Result<Datapath, Invalid> {
    spelling::keyword(
        text,
        "datapath",
        &[
            ("auto", Datapath::Auto),
            ("xdp", Datapath::Xdp),
            ("udp", Datapath::Udp),
            ("xdp-zerocopy", Datapath::XdpZeroCopy),
            ("xdp-copy", Datapath::XdpCopy),
            ("xdp-generic", Datapath::XdpGeneric),
        ],
    )
}

fn read_cores(table: &Table<'_>) -> Result<Option<Vec<usize>>, ConfigError> {
    // Our own affinity would not do: it leaves out isolated cores, which are the best to pin to.
    let online = fs::read_to_string("/sys/devices/system/cpu/online").ok();
    let mut seen = HashSet::new();
    let cores = table.list("cores", |text| {
        let core = text.parse().map_err(|_| Invalid::new("not a core's number", "list them like [2, 3]"))?;
        match online.as_deref().map(str::trim) {
            _ if !seen.insert(core) => {
                Err(Invalid::new("listed twice", "give each worker a core of its own"))
            }
            Some(online) if !parse_cpu_list(online).contains(&core) => {
                Err(Invalid::new("this machine has no such core", format!("choose among {online}")))
            }
            _ => Ok(core),
        }
    })?;
    if cores.as_ref().is_some_and(|cores| !(1..=MAX_WORKERS).contains(&cores.len())) {
        let remedy = format!("list 1 to {MAX_WORKERS}, or remove the key");
        return Err(table.error("cores", &Invalid::new(format!("{} cores are listed", seen.len()), remedy)));
    }
    Ok(cores)
}
