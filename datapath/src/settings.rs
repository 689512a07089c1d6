//! What the control plane asks of the datapath, and what it got.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use longhaul_proto::congestion::Choice;
use longhaul_proto::tunnel;

use crate::request::{NoNames, Policy, Resolver, Target};
use crate::sys::reactor::ReactorKind;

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
    /// One worker is pinned to each. If empty, they follow from the interface's queues and NUMA node.
    pub cores: Vec<usize>,
    /// Bytes for all workers: half for frames, half for received data that waits for its reader.
    /// If absent, it follows from the number of workers.
    pub memory: Option<usize>,
    /// Whether workers spin instead of sleeping.
    pub busy_poll: bool,
    /// For the TCP sockets that the workers dial, and those that their bridges accept.
    pub keepalive: Keepalive,
    /// Looks up names, away from the workers.
    pub resolver: Arc<dyn Resolver>,
}

/// No addresses, and a resolver that knows no names.
impl Default for Settings {
    fn default() -> Self {
        Self {
            preference: Preference::Auto,
            interface: None,
            local_addresses: Vec::new(),
            remote_addresses: Vec::new(),
            cores: Vec::new(),
            memory: None,
            busy_poll: false,
            keepalive: Keepalive::default(),
            resolver: Arc::new(NoNames),
        }
    }
}

/// How a TCP client or target that has vanished is noticed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Keepalive {
    /// The silence before the first probe, in whole seconds.
    pub time: Duration,
    /// The time between probes, in whole seconds. If absent, it is the system's.
    pub interval: Option<Duration>,
    /// How many unanswered probes end the connection. If absent, it is the system's.
    pub probes: Option<u32>,
}

impl Default for Keepalive {
    fn default() -> Self {
        Self { time: Duration::from_secs(60), interval: None, probes: None }
    }
}

/// How packets should reach the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
pub enum Preference {
    /// Zero-copy XDP if it can be had, else UDP, which is faster than XDP that copies.
    Auto,
    /// The best mode of XDP that can be had, or fail.
    Xdp,
    /// [`Mode::XdpZeroCopy`], or fail.
    #[strum(serialize = "xdp-zerocopy")]
    XdpZeroCopy,
    /// [`Mode::XdpCopy`], or fail.
    XdpCopy,
    /// [`Mode::XdpGeneric`], or fail.
    XdpGeneric,
    /// The kernel's UDP sockets only.
    Udp,
}

impl Preference {
    /// The modes of XDP to try, the best first.
    pub(crate) fn modes(self) -> &'static [Mode] {
        match self {
            Self::Udp => &[],
            Self::Auto | Self::XdpZeroCopy => &[Mode::XdpZeroCopy],
            Self::Xdp => &[Mode::XdpZeroCopy, Mode::XdpCopy, Mode::XdpGeneric],
            Self::XdpCopy => &[Mode::XdpCopy],
            Self::XdpGeneric => &[Mode::XdpGeneric],
        }
    }

    /// Whether it is an error to get none of them.
    pub(crate) fn insists_on_xdp(self) -> bool {
        !matches!(self, Self::Auto | Self::Udp)
    }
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
    /// How many workers there are.
    pub workers: usize,
    /// What they wait in.
    pub reactor: ReactorKind,
    /// The devices beneath the uplinks.
    pub devices: Vec<DeviceReport>,
}

/// How packets pass one device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeviceReport {
    /// As `ip link` shows it.
    pub name: String,
    /// The mode that it is in now.
    pub mode: Mode,
    /// The packets that AF_XDP has sent by it.
    pub packets_sent: u64,
    /// And those that it has received.
    pub packets_received: u64,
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
    /// Where to dial it, if `config` says to. When one does not answer, the next is tried.
    pub addresses: Vec<Target>,
    /// What it may reach through us.
    pub policy: Arc<dyn Policy>,
    /// The tunnel's own settings.
    pub config: tunnel::Config,
    /// How fast all its lanes together send.
    pub congestion: Choice,
}
