//! Interfaces and their addresses.

use std::io;
use std::net::IpAddr;

use netlink_packet_route::RouteNetlinkMessage::{GetAddress, GetLink, NewAddress, NewLink};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp};

use super::Netlink;

/// A network interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) index: u32,
    pub(crate) name: String,
    /// Present only for Ethernet, which loopback is not.
    pub(crate) mac: Option<[u8; 6]>,
    pub(crate) mtu: u32,
    pub(crate) max_mtu: u32,
    /// Set up by the administrator; it may still lack a carrier.
    pub(crate) up: bool,
    pub(crate) has_carrier: bool,
    pub(crate) loopback: bool,
    /// The type of a virtual device.
    pub(crate) kind: Option<String>,
    /// The interface in this namespace that it is stacked on or paired with.
    pub(crate) parent: Option<u32>,
    /// The bond or bridge that it is a member of.
    pub(crate) controller: Option<u32>,
    pub(crate) xdp_program: Option<u32>,
    /// Packets that have reached the NIC, those that it had no buffer for included.
    pub(crate) arrivals: u64,
}

impl Netlink {
    pub(crate) fn links(&mut self) -> io::Result<Vec<Link>> {
        let links =
            self.dump(&GetLink(LinkMessage::default()))?.into_iter().filter_map(|reply| match reply {
                NewLink(message) => Some(parse_link(message)),
                _ => None,
            });
        Ok(links.collect())
    }

    /// `None` if there is no such interface.
    pub(crate) fn link(&mut self, index: u32) -> io::Result<Option<Link>> {
        let mut query = LinkMessage::default();
        query.header.index = index;
        match self.request(GetLink(query), 0) {
            Ok(Some(NewLink(message))) => Ok(Some(parse_link(message))),
            Err(error) if error.raw_os_error() != Some(libc::ENODEV) => Err(error),
            _ => Ok(None),
        }
    }

    /// Every local address, with the index of its interface.
    pub(crate) fn addresses(&mut self) -> io::Result<Vec<(u32, IpAddr)>> {
        let replies = self.dump(&GetAddress(AddressMessage::default()))?;
        let addresses = replies.into_iter().filter_map(|reply| match reply {
            NewAddress(message) => Some((message.header.index, local_address(&message)?)),
            _ => None,
        });
        Ok(addresses.collect())
    }
}

fn parse_link(LinkMessage { header, attributes, .. }: LinkMessage) -> Link {
    let mut link = Link {
        index: header.index,
        up: header.flags.contains(LinkFlags::Up),
        has_carrier: header.flags.contains(LinkFlags::LowerUp),
        loopback: header.flags.contains(LinkFlags::Loopback),
        ..Link::default()
    };
    let parent_is_foreign =
        attributes.iter().any(|attribute| matches!(attribute, LinkAttribute::LinkNetNsId(_)));
    for attribute in attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::MaxMtu(mtu) => link.max_mtu = mtu,
            LinkAttribute::Stats64(counts) => {
                let kinds = [
                    counts.rx_packets,
                    counts.rx_missed_errors,
                    counts.rx_fifo_errors,
                    counts.rx_over_errors,
                ];
                link.arrivals = kinds.into_iter().fold(0, u64::wrapping_add);
            }
            LinkAttribute::Address(mac) if header.link_layer_type == LinkLayerType::Ether => {
                link.mac = mac.try_into().ok();
            }
            LinkAttribute::Link(parent) if !parent_is_foreign => link.parent = Some(parent),
            LinkAttribute::Controller(controller) => link.controller = Some(controller),
            LinkAttribute::LinkInfo(details) => {
                link.kind = details.iter().find_map(|detail| match detail {
                    LinkInfo::Kind(kind) => Some(kind.to_string()),
                    _ => None,
                });
            }
            LinkAttribute::Xdp(details) => {
                link.xdp_program = details.iter().find_map(|detail| match *detail {
                    LinkXdp::ProgId(id) => Some(id),
                    _ => None,
                });
            }
            _ => {}
        }
    }
    link
}

/// On a point-to-point link `Address` is the far end and `Local` is ours. Otherwise IPv6 sends no `Local`.
fn local_address(message: &AddressMessage) -> Option<IpAddr> {
    let mut found = None;
    for attribute in &message.attributes {
        match *attribute {
            AddressAttribute::Local(address) => return Some(address),
            AddressAttribute::Address(address) => found = Some(address),
            _ => {}
        }
    }
    found
}
