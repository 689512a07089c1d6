//! Chooses the interfaces, the workers, their memory, and the modes of XDP that are worth trying. It changes nothing.

use std::io;
use std::net::IpAddr;

use crate::buffer::{Layout, XDP_HEADROOM};
use crate::error::Error;
use crate::net::ip::ETHERNET_LEN;
use crate::net::xdp::{self, Refusal};
use crate::settings::{Mode, Settings};
use crate::sys::netlink::{Link, Netlink, Nic, Uplink};
use crate::topology::Topology;

const DEFAULT_MTU: usize = 1500;
const MAX_MTU: usize = 9216;
/// It holds a packet of 1500 bytes. A jumbo packet takes several, so only a path that carries those pays for them.
const FRAME_SIZE: usize = 2048;
/// Set to anything, it gives zero-copy chunks no larger than frames. The lab makes a driver fail that way.
const SMALL_CHUNKS: &str = "LONGHAUL_LAB_SMALL_CHUNKS";

/// A device beneath an uplink.
#[derive(Clone)]
pub(crate) struct Device {
    pub(crate) link: Link,
    pub(crate) nic: Nic,
    /// The uplink's index.
    pub(crate) uplink: u32,
}

impl Device {
    /// Each once, though several VLANs may lie on it.
    pub(crate) fn beneath<'a>(uplinks: impl IntoIterator<Item = &'a Uplink>) -> Vec<Self> {
        let mut devices = Vec::<Self>::new();
        for uplink in uplinks {
            for link in &uplink.devices {
                if devices.iter().all(|device| device.link.index != link.index) {
                    devices.push(Self {
                        link: link.clone(),
                        nic: Nic::read(link),
                        uplink: uplink.link.index,
                    });
                }
            }
        }
        devices
    }
}

pub(crate) struct Plan {
    /// The main one first. The others are those that XDP can serve along with it.
    pub(crate) uplinks: Vec<Uplink>,
    pub(crate) devices: Vec<Device>,
    /// The devices of further uplinks, which are left to the kernel.
    pub(crate) other_devices: Vec<Device>,
    pub(crate) topology: Topology,
    pub(crate) mtu: usize,
    /// The best first. There are none without an interface.
    pub(crate) modes: Vec<Mode>,
    /// Why the mode before those was ruled out, if there was one.
    pub(crate) refusal: Option<Refusal>,
}

impl Plan {
    pub(crate) fn make(settings: &Settings) -> Result<Self, Error> {
        let found =
            find_uplinks(settings).unwrap_or_else(|error| Err(format!("netlink is unavailable: {error}")));
        let (mut uplinks, refusal) = match found {
            Ok(uplinks) => (uplinks, None),
            Err(reason) if settings.interface.is_some() => return Err(Error::Interface(reason)),
            Err(reason) => (Vec::new(), Some(Refusal::Other(reason))),
        };
        let mtus =
            uplinks.iter().filter(|uplink| !uplink.link.loopback).map(|uplink| uplink.link.mtu as usize);
        let mtu = mtus.max().unwrap_or(0).clamp(DEFAULT_MTU, MAX_MTU);
        let further = uplinks.split_off(uplinks.len().min(1));
        let devices = Device::beneath(&uplinks);
        let topology = Topology::choose(settings, devices.first().map(|device| &device.nic));
        let mut plan =
            Self { uplinks, devices, other_devices: Vec::new(), topology, mtu, modes: Vec::new(), refusal };
        plan.choose_modes(settings.preference.modes());
        further.into_iter().for_each(|uplink| plan.add(uplink));
        Ok(plan)
    }

    fn choose_modes(&mut self, wanted: &[Mode]) {
        let Some(name) = self.interface().map(|link| link.name.clone()) else { return };
        if self.devices.is_empty() {
            self.refusal = Some(Refusal::Other(format!("{name} has no members; add them, and restart")));
            return;
        }
        for (rank, &mode) in wanted.iter().enumerate() {
            match self.check(mode) {
                Ok(()) => return self.modes = wanted[rank..].to_vec(),
                Err(refusal) => self.refusal = Some(refusal),
            }
        }
    }

    fn check(&self, mode: Mode) -> Result<(), Refusal> {
        let part = self.layout(mode).part(self.devices.len());
        let check = |device: &Device| xdp::check(mode, &device.link, &device.nic, part, self.workers());
        self.devices.iter().try_for_each(|device| check(device).map(drop))
    }

    /// A further uplink gets XDP only with the main one's driver, since one self-test vouches for all.
    fn add(&mut self, uplink: Uplink) {
        let count = self.devices.len();
        self.devices = Device::beneath(self.uplinks.iter().chain([&uplink]));
        let is_alike =
            self.devices.iter().skip(count).all(|device| device.nic.driver == self.devices[0].nic.driver);
        if is_alike && self.modes.first().is_some_and(|&mode| self.check(mode).is_ok()) {
            self.uplinks.push(uplink);
        } else {
            self.other_devices.extend(self.devices.drain(count..));
        }
    }

    pub(crate) fn interface(&self) -> Option<&Link> {
        Some(&self.uplinks.first()?.link)
    }

    pub(crate) fn workers(&self) -> usize {
        self.topology.cores.len()
    }

    /// The most AF_XDP sockets that one worker has in `mode`.
    pub(crate) fn queues_per_worker(&self, mode: Mode) -> usize {
        let queues = self.devices.iter().map(|device| device.nic.queues().div_ceil(self.workers()));
        if mode == Mode::Udp { 0 } else { queues.sum() }
    }

    /// Each worker's pool, if `mode` is the best that it will be used in.
    pub(crate) fn layout(&self, mode: Mode) -> Layout {
        let jumbo_size = (XDP_HEADROOM + ETHERNET_LEN + self.mtu).next_power_of_two().max(FRAME_SIZE);
        let is_zero_copy = mode == Mode::XdpZeroCopy && std::env::var_os(SMALL_CHUNKS).is_none();
        let chunk_size =
            if is_zero_copy || jumbo_size > FRAME_SIZE { xdp::ZERO_COPY_CHUNK } else { FRAME_SIZE };
        let sizes = Layout { frame_size: FRAME_SIZE, chunk_size, jumbo_size, frames: 0 };
        xdp::layout_within(self.topology.half_share, sizes, self.queues_per_worker(mode))
    }
}

fn find_uplinks(settings: &Settings) -> io::Result<Result<Vec<Uplink>, String>> {
    let mut netlink = Netlink::open()?;
    match find_interfaces(settings, &mut netlink)? {
        Ok(links) => links.into_iter().map(|link| netlink.uplink(link)).collect::<io::Result<_>>().map(Ok),
        Err(reason) => Ok(Err(reason)),
    }
}

/// The interfaces that face the WAN, or why there is none.
fn find_interfaces(settings: &Settings, netlink: &mut Netlink) -> io::Result<Result<Vec<Link>, String>> {
    let mut links = netlink.links()?;
    if let Some(name) = &settings.interface {
        let names = links.iter().map(|link| link.name.as_str()).collect::<Vec<_>>().join(", ");
        let link = links.into_iter().find(|link| link.name == *name).map(|link| vec![link]);
        return Ok(
            link.ok_or_else(|| format!("there is no interface {name:?}; set `interface` to one of {names}"))
        );
    }
    let addresses = netlink.addresses()?;
    let owner = |address: &IpAddr| addresses.iter().find(|own| own.1 == *address).map(|own| own.0);
    let mut indices: Vec<u32> = settings.local_addresses.iter().filter_map(owner).collect();
    for &remote in &settings.remote_addresses {
        indices.extend(netlink.route(None, remote)?.map(|route| route.interface));
    }
    let mut implied = Vec::new();
    for index in indices {
        implied.extend(links.extract_if(.., |link| link.index == index));
    }
    if implied.iter().any(|link| !link.loopback) {
        implied.retain(|link| !link.loopback);
    }
    if !implied.is_empty() {
        return Ok(Ok(implied));
    }
    if settings.local_addresses.iter().any(IpAddr::is_loopback) {
        links.retain(|link| link.loopback);
    } else {
        links.retain(|link| link.up && link.mac.is_some() && addresses.iter().any(|own| own.0 == link.index));
        // A bond's members may keep a link-local address.
        links.retain(|link| link.controller.is_none());
    }
    Ok(match links.len() {
        1 => Ok(links),
        _ => Err("the addresses do not imply one interface; name it with `interface`".into()),
    })
}
