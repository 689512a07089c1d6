//! What a datapath would find on this machine. Looking changes nothing, so it is safe beside a running one.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use longhaul_proto::tunnel::reachability;

pub use crate::net::udp::BUFFER_BYTES as UDP_BUFFER_BYTES;
use crate::net::xdp;
pub use crate::net::xdp::{Driver, MAX_MTU as MAX_XDP_MTU, Obstacle};
use crate::plan::{Device, Plan};
use crate::settings::{Mode, Settings};
use crate::sys::netlink::{Link, Netlink};
pub use crate::sys::netlink::{Nic, shell_word};
use crate::sys::reactor::Reactor;
pub use crate::sys::reactor::ReactorKind;
pub use crate::topology::parse_cpu_list;

const PROBES: usize = 3;
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

/// A network interface, and what a datapath would take of it.
#[derive(Clone, Debug, Default)]
pub struct Interface {
    /// Its name, its driver and its settings.
    pub nic: Nic,
    /// Whether the administrator has set it up.
    pub is_up: bool,
    /// Loopback is not.
    pub is_ethernet: bool,
    /// The type of a virtual device, such as `bond` or `vlan`.
    pub kind: Option<String>,
    /// The devices that it is built on: the parent of a VLAN, or the members of a bond or a bridge.
    pub lower: Vec<String>,
    /// The bond or bridge that it is a member of, unless that is how it was found.
    pub controller: Option<String>,
    /// The bond or VLAN beneath which it was found.
    pub uplink: Option<String>,
    /// Whether XDP would take its packets in several buffers.
    pub is_multi_buffer: bool,
    /// The ID of the XDP program that is attached.
    pub xdp_program: Option<u32>,
    /// How many workers there would be.
    pub workers: usize,
    /// The bytes of frames that AF_XDP would lock for its queues.
    pub locked_bytes: usize,
    /// The bytes that the kernel would allocate for those queues, at most.
    pub kernel_bytes: usize,
    /// Present if the frames would not fill the NIC's rings for zero-copy.
    pub frame_shortage: Option<Obstacle>,
}

/// Each device that `settings` lead to, or why there is none.
pub fn interfaces(settings: &Settings) -> Result<Vec<Interface>, String> {
    let links = Netlink::open().and_then(|mut netlink| netlink.links());
    let links = links.map_err(|error| format!("netlink is unavailable: {error}"))?;
    let plan = Plan::make(settings).map_err(|error| error.to_string())?;
    if plan.devices.is_empty() {
        return Err(plan.refusal.map(|refusal| refusal.to_string()).unwrap_or_default());
    }
    Ok(plan.devices.iter().map(|device| describe(device, &plan, &links)).collect())
}

fn describe(Device { link, nic, uplink }: &Device, plan: &Plan, links: &[Link]) -> Interface {
    let is_lower = |other: &&Link| {
        // The parent of a veth is its other end.
        other.controller == Some(link.index)
            || (link.parent == Some(other.index) && other.parent != Some(link.index))
    };
    let name_of = |index| links.iter().find(|other| other.index == index).map(|other| other.name.clone());
    let uplink = Some(*uplink).filter(|&uplink| uplink != link.index).and_then(name_of);
    let mode = plan.modes.first().copied().unwrap_or(Mode::XdpZeroCopy);
    let (layout, umems) = (plan.layout(mode), plan.workers().min(nic.queues()));
    let part = plan.layout(Mode::XdpZeroCopy).part(plan.devices.len());
    Interface {
        is_up: link.up,
        is_ethernet: link.mac.is_some(),
        lower: links.iter().filter(is_lower).map(|lower| lower.name.clone()).collect(),
        controller: link.controller.filter(|_| uplink.is_none()).and_then(name_of),
        uplink,
        is_multi_buffer: xdp::is_multi_buffer(mode, nic),
        xdp_program: link.xdp_program,
        kind: link.kind.clone(),
        workers: plan.workers(),
        locked_bytes: umems * layout.bytes(),
        kernel_bytes: umems * xdp::kernel_bytes(layout, nic.queues().div_ceil(plan.workers())),
        frame_shortage: xdp::zero_copy_rings(nic, part, plan.workers()).err(),
        nic: nic.clone(),
    }
}

/// Sets up a reactor as a worker does.
pub fn reactor() -> io::Result<ReactorKind> {
    Reactor::<()>::new().map(|reactor| reactor.kind().clone())
}

/// Opens an AF_XDP socket, and binds it to nothing.
pub fn af_xdp() -> io::Result<()> {
    socket2::Socket::new(libc::AF_XDP.into(), socket2::Type::RAW, None).map(drop)
}

/// What came back from a peer's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reachability {
    /// A tunnel port's answer, after this long.
    Gateway(Duration),
    /// Some other answer.
    Stranger,
    /// Nothing.
    Silence,
}

/// Asks `remote` for a cookie, a few times. An ICMP error is an `Err`.
pub fn reach(remote: SocketAddr) -> io::Result<Reachability> {
    let socket = match remote {
        SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)),
        SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)),
    }?;
    socket.connect(remote)?;
    socket.set_read_timeout(Some(PROBE_TIMEOUT))?;
    let mut reply = [0; 128];
    for _ in 0..PROBES {
        let sent = Instant::now();
        socket.send(&reachability::request(remote.ip()))?;
        match socket.recv(&mut reply) {
            Ok(len) if reachability::is_from_tunnel_port(&reply[..len]) => {
                return Ok(Reachability::Gateway(sent.elapsed()));
            }
            Ok(_) => return Ok(Reachability::Stranger),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
    }
    Ok(Reachability::Silence)
}
