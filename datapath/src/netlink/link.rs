//! Interfaces and their addresses.

use std::io;
use std::net::IpAddr;

use netlink_packet_route::RouteNetlinkMessage::{GetAddress, GetLink, NewAddress, NewLink};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage};

use super::Netlink;

/// A network interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) index: u32,
    pub(crate) name: String,
    /// Present only for Ethernet, which loopback is not.
    pub(crate) mac: Option<[u8; 6]>,
    pub(crate) mtu: u32,
    /// Set up by the administrator; it may still lack a carrier.
    pub(crate) up: bool,
    pub(crate) loopback: bool,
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
        name: String::new(),
        mac: None,
        mtu: 0,
        up: header.flags.contains(LinkFlags::Up),
        loopback: header.flags.contains(LinkFlags::Loopback),
    };
    for attribute in attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::Address(mac) if header.link_layer_type == LinkLayerType::Ether => {
                link.mac = mac.try_into().ok();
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
