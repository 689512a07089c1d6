//! Chooses the interface and the best way onto it: native XDP, generic XDP, or the kernel's UDP.

use std::io;
use std::net::IpAddr;

use longhaul_ebpf::{AttachMode, Steering};

use crate::frame::{Layout, XDP_HEADROOM};
use crate::ip::ETHERNET_LEN;
use crate::netlink::{Link, Netlink, receive_queues};
use crate::port::xdp;
use crate::{Error, Mode, Preference, Report, Settings};

const DEFAULT_MTU: usize = 1500;
const MAX_MTU: usize = 9216;
const MIN_FRAME: usize = 2048;
/// AF_XDP's frames are at most a page.
const MAX_XDP_FRAME: usize = 4096;

pub(crate) struct Selection {
    pub(crate) report: Report,
    pub(crate) layout: Layout,
    pub(crate) mtu: usize,
    pub(crate) xdp: Option<Attached>,
}

pub(crate) struct Attached {
    pub(crate) interface: u32,
    pub(crate) steering: Steering,
    /// By worker. Workers beyond the number of queues have none.
    pub(crate) sockets: Vec<xdp::Bound>,
}

/// `pool_bytes` is the size of each worker's pool.
pub(crate) fn select(settings: &Settings, workers: usize, pool_bytes: usize) -> Result<Selection, Error> {
    let link =
        find_interface(settings).unwrap_or_else(|error| Err(format!("netlink is unavailable: {error}")));
    let link = match (link, &settings.interface) {
        (Err(reason), Some(_)) => return Err(Error::Interface(reason)),
        (link, _) => link,
    };
    let mtu = match &link {
        Ok(link) if !link.loopback => (link.mtu as usize).clamp(DEFAULT_MTU, MAX_MTU),
        _ => DEFAULT_MTU,
    };
    let frame_size = (XDP_HEADROOM + ETHERNET_LEN + mtu).next_power_of_two().max(MIN_FRAME);
    let layout = Layout { frame_size, frames: pool_bytes / frame_size };
    let interface = link.as_ref().ok().map(|link| link.name.clone());

    let attempt = match settings.preference {
        Preference::Udp => Err("the configuration asks for it".into()),
        Preference::Auto | Preference::Xdp => link.and_then(|link| attach(&link, workers, layout)),
    };
    let (mode, reason, xdp) = match attempt {
        Ok((mode, reason, attached)) => (mode, reason, Some(attached)),
        Err(reason) if settings.preference == Preference::Xdp => return Err(Error::Xdp(reason)),
        Err(reason) => (Mode::Udp, reason, None),
    };
    Ok(Selection { report: Report { mode, reason, interface }, layout, mtu, xdp })
}

/// The interface, or why there is none.
fn find_interface(settings: &Settings) -> io::Result<Result<Link, String>> {
    let mut netlink = Netlink::open()?;
    let mut links = netlink.links()?;
    if let Some(name) = &settings.interface {
        let names = links.iter().map(|link| link.name.as_str()).collect::<Vec<_>>().join(", ");
        let link = links.into_iter().find(|link| link.name == *name);
        return Ok(
            link.ok_or_else(|| format!("there is no interface {name:?}; set `interface` to one of {names}"))
        );
    }
    let addresses = netlink.addresses()?;
    let owner = |address: &IpAddr| addresses.iter().find(|own| own.1 == *address).map(|own| own.0);
    let mut implied: Vec<u32> = settings.local_addresses.iter().filter_map(owner).collect();
    for &remote in &settings.remote_addresses {
        implied.extend(netlink.route(None, remote)?.map(|route| route.interface));
    }
    let with_index = |index: &u32| links.iter().position(|link| link.index == *index);
    if let Some(best) = implied.iter().filter_map(with_index).min_by_key(|&at| links[at].loopback) {
        return Ok(Ok(links.swap_remove(best)));
    }
    if settings.local_addresses.iter().any(IpAddr::is_loopback) {
        links.retain(|link| link.loopback);
    } else {
        links.retain(|link| link.up && link.mac.is_some() && addresses.iter().any(|own| own.0 == link.index));
    }
    Ok(match <[Link; 1]>::try_from(links) {
        Ok([only]) => Ok(only),
        Err(_) => Err("the addresses do not imply one interface; name it with `interface`".into()),
    })
}

/// The mode and why it is no better, or why XDP cannot be used.
fn attach(link: &Link, workers: usize, layout: Layout) -> Result<(Mode, String, Attached), String> {
    let name = &link.name;
    if link.mac.is_none() {
        let kind = if link.loopback { "the loopback interface" } else { "not an Ethernet interface" };
        return Err(format!(
            "{name} is {kind}; for XDP, name the interface that faces the WAN with `interface`"
        ));
    }
    if layout.frame_size > MAX_XDP_FRAME {
        let most = MAX_XDP_FRAME - XDP_HEADROOM - ETHERNET_LEN;
        return Err(format!("the MTU of {name} is {}, and AF_XDP's frames hold at most {most}", link.mtu));
    }
    let queues = receive_queues(name);
    let mut steering =
        Steering::load(queues, link.mtu + ETHERNET_LEN as u32).map_err(|error| error.to_string())?;
    let not_native = steering.attach(link.index, AttachMode::Native).err();
    if not_native.is_some() {
        steering.attach(link.index, AttachMode::Generic).map_err(|error| format!("{name}: {error}"))?;
    }

    let mut sockets = Vec::new();
    for worker in (0..queues).take(workers) {
        let own: Vec<u32> = (worker..queues).step_by(workers).collect();
        let bound = xdp::Bound::new(link, &own, layout, not_native.is_none())
            .map_err(|error| explain(name, &error))?;
        bound
            .sockets()
            .try_for_each(|(queue, fd)| steering.set_socket(queue, fd))
            .map_err(|error| error.to_string())?;
        sockets.push(bound);
    }
    let (mode, reason) = match not_native {
        Some(error) => (Mode::XdpGeneric, format!("{name}: {error}")),
        None if sockets.iter().all(xdp::Bound::is_zero_copy) => {
            (Mode::XdpZeroCopy, format!("the driver of {name} has zero-copy"))
        }
        None => (Mode::XdpCopy, format!("the driver of {name} has native XDP but no zero-copy")),
    };
    Ok((mode, reason, Attached { interface: link.index, steering, sockets }))
}

fn explain(interface: &str, error: &io::Error) -> String {
    let remedy = match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => "; run as root or grant CAP_NET_RAW",
        Some(libc::ENOBUFS | libc::ENOMEM) => {
            "; raise the locked-memory limit, grant CAP_IPC_LOCK, or lower `memory`"
        }
        Some(libc::EBUSY) => "; stop the program that has an AF_XDP socket on it",
        Some(libc::EAFNOSUPPORT) => "; the kernel needs CONFIG_XDP_SOCKETS",
        _ => "",
    };
    format!("cannot bind AF_XDP to {interface}: {error}{remedy}")
}
