//! Chooses the interface, the workers, their memory, and the modes of XDP that are worth trying. It changes nothing.

use std::io;
use std::net::IpAddr;

use crate::buffer::{Layout, XDP_HEADROOM};
use crate::error::Error;
use crate::net::ip::ETHERNET_LEN;
use crate::net::xdp::{self, Refusal};
use crate::settings::{Mode, Settings};
use crate::sys::netlink::{Link, Netlink, Nic};
use crate::topology::Topology;

const DEFAULT_MTU: usize = 1500;
const MAX_MTU: usize = 9216;
const MIN_FRAME: usize = 2048;
/// Set to anything, it gives zero-copy chunks no larger than frames. The lab makes a driver fail that way.
const SMALL_CHUNKS: &str = "LONGHAUL_LAB_SMALL_CHUNKS";

pub(crate) struct Plan {
    pub(crate) interface: Option<(Link, Nic)>,
    pub(crate) topology: Topology,
    pub(crate) mtu: usize,
    /// The best first. There are none without an interface.
    pub(crate) modes: Vec<Mode>,
    /// Why the mode before those was ruled out, if there was one.
    pub(crate) refusal: Option<Refusal>,
}

impl Plan {
    pub(crate) fn make(settings: &Settings) -> Result<Self, Error> {
        let link =
            find_interface(settings).unwrap_or_else(|error| Err(format!("netlink is unavailable: {error}")));
        let (link, refusal) = match link {
            Ok(link) => (Some(link), None),
            Err(reason) if settings.interface.is_some() => return Err(Error::Interface(reason)),
            Err(reason) => (None, Some(Refusal::Other(reason))),
        };
        let mtu = match &link {
            Some(link) if !link.loopback => (link.mtu as usize).clamp(DEFAULT_MTU, MAX_MTU),
            _ => DEFAULT_MTU,
        };
        let nic = link.as_ref().map(Nic::read);
        let topology = Topology::choose(settings, nic.as_ref());
        let mut plan = Self { interface: link.zip(nic), topology, mtu, modes: Vec::new(), refusal };
        if let Some((link, nic)) = &plan.interface {
            let wanted = settings.preference.modes();
            for (rank, &mode) in wanted.iter().enumerate() {
                match xdp::check(mode, link, nic, plan.layout(mode), plan.workers()) {
                    Ok(_) => {
                        plan.modes = wanted[rank..].to_vec();
                        break;
                    }
                    Err(refusal) => plan.refusal = Some(refusal),
                }
            }
        }
        Ok(plan)
    }

    pub(crate) fn workers(&self) -> usize {
        self.topology.cores.len()
    }

    /// The most AF_XDP sockets that one worker has in `mode`.
    pub(crate) fn queues_per_worker(&self, mode: Mode) -> usize {
        match &self.interface {
            Some((_, nic)) if mode != Mode::Udp => nic.queues().div_ceil(self.workers()),
            _ => 0,
        }
    }

    /// Each worker's pool, if `mode` is the best that it will be used in.
    pub(crate) fn layout(&self, mode: Mode) -> Layout {
        let frame_size = (XDP_HEADROOM + ETHERNET_LEN + self.mtu).next_power_of_two().max(MIN_FRAME);
        let chunk_size = if mode == Mode::XdpZeroCopy && std::env::var_os(SMALL_CHUNKS).is_none() {
            frame_size.max(xdp::ZERO_COPY_CHUNK)
        } else {
            frame_size
        };
        xdp::layout_within(self.topology.half_share, frame_size, chunk_size, self.queues_per_worker(mode))
    }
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
