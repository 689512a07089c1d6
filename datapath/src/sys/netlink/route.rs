//! Route lookup.

use std::io;
use std::net::IpAddr;

use netlink_packet_route::RouteNetlinkMessage::{GetRoute, NewRoute};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteType, RouteVia,
};

use super::{Netlink, Selectors, family};

/// How a lookup fails when there is no route, or an `unreachable`, `prohibit` or `blackhole` one.
const NO_ROUTE: [i32; 4] = [libc::ENETUNREACH, libc::EHOSTUNREACH, libc::EACCES, libc::EINVAL];

/// The way that the kernel would send a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    pub(crate) interface: u32,
    /// The gateway, which may be of the other family, or else the destination itself.
    pub(crate) next_hop: IpAddr,
    /// The route's own MTU or a learnt path MTU. Without one, the link's applies.
    pub(crate) mtu: Option<u32>,
    /// False for local, broadcast, multicast and encapsulating routes, which only the kernel can follow.
    pub(crate) unicast: bool,
}

impl Netlink {
    /// Asks the kernel to route a UDP datagram, so that policy rules apply. `None` if it is unreachable.
    pub(crate) fn route(&mut self, source: Option<IpAddr>, destination: IpAddr) -> io::Result<Option<Route>> {
        self.route_with(source, destination, &Selectors::default())
    }

    pub(crate) fn route_with(
        &mut self,
        source: Option<IpAddr>,
        destination: IpAddr,
        selectors: &Selectors,
    ) -> io::Result<Option<Route>> {
        let destination = destination.to_canonical();
        let prefix_len = if destination.is_ipv4() { 32 } else { 128 };

        let mut query = RouteMessage::default();
        query.header.address_family = family(destination);
        query.header.destination_prefix_length = prefix_len;
        query.attributes.push(RouteAttribute::Destination(destination.into()));
        query.attributes.push(RouteAttribute::IpProto(libc::IPPROTO_UDP as u8));
        query.attributes.extend_from_slice(&selectors.0);
        if let Some(source) = source.map(|ip| ip.to_canonical()).filter(|ip| !ip.is_unspecified()) {
            if family(source) != family(destination) {
                return Ok(None);
            }
            query.header.source_prefix_length = prefix_len;
            query.attributes.push(RouteAttribute::Source(source.into()));
        }

        match self.request(GetRoute(query), 0) {
            Ok(Some(NewRoute(message))) => Ok(parse_route(message, destination)),
            Ok(_) => Ok(None),
            Err(error) if error.raw_os_error().is_some_and(|code| NO_ROUTE.contains(&code)) => Ok(None),
            Err(error) => Err(error),
        }
    }
}

fn parse_route(message: RouteMessage, destination: IpAddr) -> Option<Route> {
    let mut interface = None;
    let mut next_hop = destination;
    let mut mtu = None;
    let mut unicast = message.header.kind == RouteType::Unicast;
    for attribute in message.attributes {
        match attribute {
            RouteAttribute::Oif(index) => interface = Some(index),
            RouteAttribute::Gateway(RouteAddress::Inet(ip)) | RouteAttribute::Via(RouteVia::Inet(ip)) => {
                next_hop = ip.into();
            }
            RouteAttribute::Gateway(RouteAddress::Inet6(ip)) | RouteAttribute::Via(RouteVia::Inet6(ip)) => {
                next_hop = ip.into();
            }
            RouteAttribute::Metrics(metrics) => {
                mtu = metrics.into_iter().find_map(|metric| match metric {
                    RouteMetric::Mtu(mtu) => Some(mtu),
                    _ => None,
                });
            }
            RouteAttribute::Encap(_) | RouteAttribute::EncapType(_) => unicast = false,
            _ => {}
        }
    }
    Some(Route { interface: interface?, next_hop, mtu, unicast })
}
