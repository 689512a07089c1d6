//! What a datapath would find on this machine. Looking changes nothing, so it is safe beside a running one.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use longhaul_proto::tunnel::knock;

use crate::Settings;
pub use crate::netlink::ethtool::Channels;
use crate::netlink::{Link, Netlink, XdpFeatures, ethtool};
pub use crate::port::udp::BUFFER_BYTES as UDP_BUFFER_BYTES;
pub use crate::port::xdp::MAX_MTU as MAX_XDP_MTU;
use crate::reactor::Reactor;
use crate::select::find_interface;
use crate::staffing::Staff;
pub use crate::staffing::parse_cpu_list;

const KNOCKS: usize = 3;
const KNOCK_PATIENCE: Duration = Duration::from_secs(1);

/// A network interface and its driver. What the kernel does not say is `None` or empty.
#[derive(Clone, Debug, Default)]
pub struct Interface {
    /// As `ip link` shows it.
    pub name: String,
    /// Whether the administrator has set it up.
    pub is_up: bool,
    /// Loopback is not.
    pub is_ethernet: bool,
    /// The largest IP packet.
    pub mtu: u32,
    /// The type of a virtual device, such as `bond` or `vlan`.
    pub kind: Option<String>,
    /// The devices that it is built on: the parent of a VLAN, or the members of a bond or a bridge.
    pub lower: Vec<String>,
    /// The bond or bridge that it is a member of.
    pub controller: Option<String>,
    /// As `ethtool -i` shows it.
    pub driver: String,
    /// The queues in use, and the most that there can be.
    pub channels: Option<(Channels, Channels)>,
    /// The offloads that are on, by the kernel's names for them.
    pub offloads: Vec<String>,
    /// Whether the driver offers to run XDP itself.
    pub native_xdp: Option<bool>,
    /// Whether it offers zero-copy.
    pub zero_copy: Option<bool>,
    /// The ID of the XDP program that is attached.
    pub xdp_program: Option<u32>,
    /// The bytes of frames that AF_XDP would lock for its queues.
    pub locked_bytes: usize,
}

/// The interface that `settings` lead to, or why there is none.
pub fn interface(settings: &Settings) -> Result<Interface, String> {
    let describe = || -> io::Result<_> {
        let links = Netlink::open()?.links()?;
        Ok(find_interface(settings)?.map(|link| describe(link, &links, settings)))
    };
    describe().unwrap_or_else(|error| Err(format!("netlink is unavailable: {error}")))
}

fn describe(link: Link, links: &[Link], settings: &Settings) -> Interface {
    let is_lower = |other: &&Link| {
        // The parent of a veth is its other end.
        other.controller == Some(link.index)
            || (link.parent == Some(other.index) && other.parent != Some(link.index))
    };
    let controller = links.iter().find(|other| link.controller == Some(other.index));
    let features = XdpFeatures::of(link.index);
    let staff = Staff::choose(settings, Some(&link.name));
    Interface {
        locked_bytes: staff.half_share * staff.cores.len().min(ethtool::receive_queues(&link.name) as usize),
        is_up: link.up,
        is_ethernet: link.mac.is_some(),
        mtu: link.mtu,
        lower: links.iter().filter(is_lower).map(|lower| lower.name.clone()).collect(),
        controller: controller.map(|controller| controller.name.clone()),
        driver: ethtool::driver(&link.name).unwrap_or_default(),
        channels: ethtool::channels(&link.name).ok(),
        offloads: ethtool::active_offloads(&link.name).unwrap_or_default(),
        native_xdp: features.map(XdpFeatures::has_native),
        zero_copy: features.map(XdpFeatures::has_zero_copy),
        xdp_program: link.xdp_program,
        kind: link.kind,
        name: link.name,
    }
}

/// Sets up an io_uring as a worker does.
pub fn io_uring() -> io::Result<()> {
    Reactor::<()>::new().map(drop)
}

/// Opens an AF_XDP socket, and binds it to nothing.
pub fn af_xdp() -> io::Result<()> {
    socket2::Socket::new(libc::AF_XDP.into(), socket2::Type::RAW, None).map(drop)
}

/// What came back from a peer's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Echo {
    /// A tunnel port's answer, after this long.
    Gateway(Duration),
    /// Some other answer.
    Stranger,
    /// Nothing.
    Silence,
}

/// Asks `remote` for a cookie, a few times. An ICMP error is an `Err`.
pub fn knock(remote: SocketAddr) -> io::Result<Echo> {
    let socket = match remote {
        SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)),
        SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)),
    }?;
    socket.connect(remote)?;
    socket.set_read_timeout(Some(KNOCK_PATIENCE))?;
    let mut reply = [0; 128];
    for _ in 0..KNOCKS {
        let sent = Instant::now();
        socket.send(&knock::request(remote.ip()))?;
        match socket.recv(&mut reply) {
            Ok(len) if knock::is_from_tunnel_port(&reply[..len]) => return Ok(Echo::Gateway(sent.elapsed())),
            Ok(_) => return Ok(Echo::Stranger),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
    }
    Ok(Echo::Silence)
}
