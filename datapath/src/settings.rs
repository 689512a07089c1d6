//! What the control plane asks of the datapath, and what it got.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use longhaul_proto::congestion::{Choice, Rate};
use longhaul_proto::tunnel;

use crate::{Filter, Resolver, Target};

/// What is fixed for the life of a datapath.
pub struct Settings {
    /// Whether to use XDP.
    pub preference: Preference,
    /// The interface for XDP. Without it, the addresses below imply one.
    pub interface: Option<String>,
    /// The addresses on which UDT will listen.
    pub local_addresses: Vec<IpAddr>,
    /// The addresses that UDT will dial, as far as they are known.
    pub remote_addresses: Vec<IpAddr>,
    /// One worker is pinned to each. If empty, there is one worker, and the scheduler places it.
    pub cores: Vec<usize>,
    /// Bytes for all workers: half for frames, half for received data that waits for its reader.
    pub memory: usize,
    /// Looks up names, away from the workers.
    pub resolver: Arc<dyn Resolver>,
}

/// Which ports to use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preference {
    /// XDP if it can be had, else UDP.
    Auto,
    /// XDP, or fail.
    Xdp,
    /// The kernel's UDP sockets only.
    Udp,
}

/// How packets reach the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum Mode {
    /// The NIC reads and writes our frames.
    #[strum(serialize = "xdp-zerocopy")]
    XdpZeroCopy,
    /// XDP runs in the driver, which copies.
    XdpCopy,
    /// XDP runs after the driver.
    XdpGeneric,
    /// The kernel's UDP sockets.
    Udp,
}

/// The datapath that was obtained.
#[derive(Clone, Debug)]
pub struct Report {
    /// What it is.
    pub mode: Mode,
    /// Why it is that and nothing better.
    pub reason: String,
    /// The interface that was considered.
    pub interface: Option<String>,
}

/// Carries each TCP flow in a plain UDT connection of its own, or the other way round.
#[derive(Clone, Debug)]
pub struct Bridge {
    /// Where flows come in.
    pub listen: SocketAddr,
    /// Where they go.
    pub to: Target,
    /// How fast to send.
    pub congestion: Choice,
    /// An upper limit for the path's MTU.
    pub mtu: Option<usize>,
    /// See [`longhaul_proto::udt::Config`].
    pub close_delay: Duration,
    /// See [`longhaul_proto::udt::Config`].
    pub peer_timeout: Duration,
}

/// Another gateway, with which we keep a tunnel.
#[derive(Clone)]
pub struct Peer {
    /// For logs and status.
    pub name: String,
    /// Where to dial it, if `config` says to.
    pub address: Option<Target>,
    /// What it may reach through us.
    pub allow: Filter,
    /// The tunnel's own settings.
    pub config: tunnel::Config,
}

/// Carries the TCP flows that come in at one address through a tunnel.
#[derive(Clone, Debug)]
pub struct Forward {
    /// Where flows come in.
    pub listen: SocketAddr,
    /// The peer's position among those given to [`Datapath::open_tunnels`](crate::Datapath::open_tunnels).
    pub peer: usize,
    /// `host:port`, for the peer to resolve.
    pub to: String,
    /// A limit for all its flows together, in each direction.
    pub cap: Option<Rate>,
}

/// A tunnel at one moment.
#[derive(Clone, Debug)]
pub struct PeerStatus {
    /// The peer's name.
    pub name: String,
    /// Whether it can be used.
    pub state: tunnel::State,
    /// Where the session's packets go.
    pub address: Option<SocketAddr>,
    /// Why the last attempt to reach the peer failed, unless the tunnel is up.
    pub trouble: Option<String>,
    /// What the session has measured.
    pub statistics: Option<tunnel::Statistics>,
}
