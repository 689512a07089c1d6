//! The ARP and NDP tables.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage::{GetNeighbour, NewNeighbour};
use netlink_packet_route::neighbour::NeighbourState::{Delay, Noarp, Permanent, Probe, Reachable, Stale};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage,
};

use super::{Netlink, family};

/// A next hop that frames can be addressed to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Neighbour {
    pub(crate) mac: [u8; 6],
    /// The address is old, and the kernel will not check it until [`Netlink::confirm_neighbour`] asks.
    pub(crate) stale: bool,
}

impl Netlink {
    /// The neighbour's entry, unless it is absent, unresolved or failed.
    pub(crate) fn neighbour(&mut self, interface: u32, address: IpAddr) -> io::Result<Option<Neighbour>> {
        Ok(self.neighbour_entry(interface, address)?.as_ref().and_then(parse_usable))
    }

    /// Has the kernel resolve or probe a neighbour, as its own traffic would and AF_XDP traffic never does.
    ///
    /// Needs CAP_NET_ADMIN. The outcome arrives later, as a change.
    pub(crate) fn confirm_neighbour(&mut self, interface: u32, address: IpAddr) -> io::Result<()> {
        let flags = match self.neighbour_entry(interface, address)? {
            Some(entry) if is_administered(&entry) => return Ok(()),
            Some(_) => 0,
            None => NLM_F_CREATE | NLM_F_EXCL,
        };
        let mut request = naming(interface, address);
        request.header.flags = NeighbourFlags::Use;
        match self.request(NewNeighbour(request), flags) {
            // The entry came or went since we looked, which is itself reported as a change.
            Err(error) if matches!(error.raw_os_error(), Some(libc::EEXIST | libc::ENOENT)) => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    fn neighbour_entry(&mut self, interface: u32, address: IpAddr) -> io::Result<Option<NeighbourMessage>> {
        match self.request(GetNeighbour(naming(interface, address)), 0) {
            Ok(Some(NewNeighbour(entry))) => Ok(Some(entry)),
            Ok(_) => Ok(None),
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENODEV)) => Ok(None),
            Err(error) => Err(error),
        }
    }
}

fn naming(interface: u32, address: IpAddr) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    message.header.family = family(address);
    message.header.ifindex = interface;
    message.attributes.push(NeighbourAttribute::Destination(match address {
        IpAddr::V4(ip) => NeighbourAddress::Inet(ip),
        IpAddr::V6(ip) => NeighbourAddress::Inet6(ip),
    }));
    message
}

fn parse_usable(entry: &NeighbourMessage) -> Option<Neighbour> {
    let mac = entry.attributes.iter().find_map(|attribute| match attribute {
        NeighbourAttribute::LinkLayerAddress(mac) => mac.as_slice().try_into().ok(),
        _ => None,
    })?;
    let state = entry.header.state;
    matches!(state, Reachable | Stale | Delay | Probe | Permanent | Noarp)
        .then_some(Neighbour { mac, stale: state == Stale })
}

/// Whether an operator or a routing daemon owns the entry. NTF_USE would strip it of that standing.
fn is_administered(entry: &NeighbourMessage) -> bool {
    matches!(entry.header.state, Permanent | Noarp)
        || entry.header.flags.contains(NeighbourFlags::ExtLearned)
        || entry.attributes.iter().any(|attribute| match attribute {
            NeighbourAttribute::ExtFlags(flags) => !flags.is_empty(),
            _ => false,
        })
}
