//! Chooses the interface and the way onto it: one of XDP's modes, or the kernel's UDP.

use std::io;
use std::net::IpAddr;

use crate::frame::{Layout, XDP_HEADROOM};
use crate::ip::ETHERNET_LEN;
use crate::netlink::{Link, Netlink};
use crate::port::xdp::{Attached, Refusal, Terms};
use crate::staffing::Staff;
use crate::{Error, Mode, Preference, Report, Settings};

const DEFAULT_MTU: usize = 1500;
const MAX_MTU: usize = 9216;
const MIN_FRAME: usize = 2048;
/// Pools are a multiple of this, so that they can lie in huge pages.
const HUGE_PAGE: usize = 2 << 20;
const AS_CONFIGURED: &str = "the configuration asks for it";

pub(crate) struct Selection {
    pub(crate) report: Report,
    pub(crate) staff: Staff,
    pub(crate) layout: Layout,
    pub(crate) mtu: usize,
    pub(crate) xdp: Option<Attached>,
}

pub(crate) fn select(settings: &Settings) -> Result<Selection, Error> {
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
    let interface = link.as_ref().ok().map(|link| link.name.clone());
    let staff = Staff::choose(settings, interface.as_deref());
    let (workers, pool_bytes) = (staff.cores.len(), staff.half_share);
    let frame_size = (XDP_HEADROOM + ETHERNET_LEN + mtu).next_power_of_two().max(MIN_FRAME);
    let layout = Layout { frame_size, frames: (pool_bytes / HUGE_PAGE).max(1) * HUGE_PAGE / frame_size };
    let selection = |mode, reason, xdp| Selection {
        report: Report { mode, reason, interface, workers },
        staff,
        layout,
        mtu,
        xdp,
    };

    let modes: &[Mode] = match settings.preference {
        Preference::Udp => return Ok(selection(Mode::Udp, AS_CONFIGURED.into(), None)),
        Preference::Auto | Preference::XdpZeroCopy => &[Mode::XdpZeroCopy],
        Preference::Xdp => &[Mode::XdpZeroCopy, Mode::XdpCopy, Mode::XdpGeneric],
        Preference::XdpCopy => &[Mode::XdpCopy],
        Preference::XdpGeneric => &[Mode::XdpGeneric],
    };
    let attempt = link.map_err(Refusal::Other).and_then(|link| attach_first(&link, modes, workers, layout));
    match (attempt, settings.preference) {
        (Ok((mode, reason, attached)), _) => Ok(selection(mode, reason, Some(attached))),
        (Err(refusal @ Refusal::NoZeroCopy(_)), Preference::Auto) => {
            let reason = format!("{refusal}, and the kernel's UDP is faster than XDP that copies");
            Ok(selection(Mode::Udp, reason, None))
        }
        (Err(refusal), Preference::Auto) => Ok(selection(Mode::Udp, refusal.to_string(), None)),
        (Err(refusal), _) => Err(Error::Xdp(refusal.to_string())),
    }
}

/// The first of `modes` that can be had, and why it is no better. The error is the last one's.
fn attach_first(
    link: &Link,
    modes: &[Mode],
    workers: usize,
    layout: Layout,
) -> Result<(Mode, String, Attached), Refusal> {
    let mut last = Refusal::Other(AS_CONFIGURED.into());
    for &mode in modes {
        match (Terms { mode, workers, layout }).load(link) {
            Ok(attached) if mode == Mode::XdpZeroCopy => {
                return Ok((mode, format!("the driver of {} has zero-copy", link.name), attached));
            }
            Ok(attached) => return Ok((mode, last.to_string(), attached)),
            Err(refusal) => last = refusal,
        }
    }
    Err(last)
}

/// The interface, or why there is none.
pub(crate) fn find_interface(settings: &Settings) -> io::Result<Result<Link, String>> {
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
