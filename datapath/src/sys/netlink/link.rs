//! Interfaces and their addresses.

use std::io;
use std::net::IpAddr;

use netlink_packet_route::RouteNetlinkMessage::{GetAddress, GetLink, NewAddress, NewLink};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    BondMode, BondPortState, InfoBond, InfoBondPort, InfoData, InfoPortData, InfoVlan, LinkAttribute,
    LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp, MiiStatus, VlanProtocol,
};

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
    /// Its ID, if it is an 802.1Q VLAN.
    pub(crate) vlan: Option<u16>,
    /// Whether it is a bond that sends each frame by any one of its active members, and unchanged.
    pub(crate) is_plain_bond: bool,
    /// Whether its bond would send by it now.
    pub(crate) is_active_member: bool,
    pub(crate) xdp_program: Option<u32>,
    /// Packets that have reached the NIC, those that it had no buffer for included.
    pub(crate) arrivals: u64,
}

impl Netlink {
    pub(crate) fn links(&mut self) -> io::Result<Vec<Link>> {
        self.links_like(LinkMessage::default())
    }

    /// The members of a bond. The kernel picks them out, so the host's other links cost next to nothing.
    pub(super) fn members(&mut self, bond: u32) -> io::Result<Vec<Link>> {
        let mut filter = LinkMessage::default();
        filter.attributes.push(LinkAttribute::Controller(bond));
        self.links_like(filter)
    }

    fn links_like(&mut self, filter: LinkMessage) -> io::Result<Vec<Link>> {
        let links = self.dump(&GetLink(filter))?.into_iter().filter_map(|reply| match reply {
            NewLink(message) => Some(parse_link(message)),
            _ => None,
        });
        Ok(links.collect())
    }

    /// `None` if there is no such interface.
    pub(crate) fn link(&mut self, index: u32) -> io::Result<Option<Link>> {
        let mut query = LinkMessage::default();
        query.header.index = index;
        self.link_like(query)
    }

    pub(crate) fn link_named(&mut self, name: &str) -> io::Result<Option<Link>> {
        let mut query = LinkMessage::default();
        query.attributes.push(LinkAttribute::IfName(name.into()));
        self.link_like(query)
    }

    fn link_like(&mut self, query: LinkMessage) -> io::Result<Option<Link>> {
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
                details.into_iter().for_each(|detail| parse_detail(detail, &mut link))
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

fn parse_detail(detail: LinkInfo, link: &mut Link) {
    match detail {
        LinkInfo::Kind(kind) => link.kind = Some(kind.to_string()),
        LinkInfo::Data(InfoData::Vlan(vlan))
            if vlan.contains(&InfoVlan::Protocol(VlanProtocol::Ieee8021Q)) =>
        {
            link.vlan =
                vlan.iter().find_map(|detail| if let InfoVlan::Id(id) = detail { Some(*id) } else { None });
        }
        LinkInfo::Data(InfoData::Bond(bond)) => {
            let plain =
                [BondMode::ActiveBackup, BondMode::Ieee8023Ad, BondMode::BalanceXor, BondMode::BalanceRr];
            link.is_plain_bond = plain.into_iter().any(|mode| bond.contains(&InfoBond::Mode(mode)));
        }
        LinkInfo::PortData(InfoPortData::BondPort(member)) => {
            link.is_active_member = member.contains(&InfoBondPort::BondPortState(BondPortState::Active))
                && member.contains(&InfoBondPort::MiiStatus(MiiStatus::Up));
        }
        _ => {}
    }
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
