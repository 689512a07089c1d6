//! What the kernel knows of links, addresses, routes and neighbours.
//!
//! AF_XDP skips the kernel's network layers, so the datapath has to ask for the answers that those layers
//! would have used. Everything here concerns the network namespace of the calling thread.

mod changes;
pub(crate) mod ethtool;
mod features;
mod ipsec;
mod link;
mod neighbour;
mod nic;
mod route;
mod rule;
mod socket;
#[cfg(test)]
mod tests;
mod unix_peer;
mod uplink;

use std::net::IpAddr;

use netlink_packet_route::AddressFamily;

pub(crate) use self::{
    changes::Changes, features::XdpFeatures, ipsec::IpsecPolicy, link::Link, route::Route, rule::Selectors,
    socket::Netlink, uplink::Uplink,
};
pub use nic::{Nic, shell_word};
pub(crate) use unix_peer::is_peer_blocked;

fn family(address: IpAddr) -> AddressFamily {
    match address {
        IpAddr::V4(_) => AddressFamily::Inet,
        IpAddr::V6(_) => AddressFamily::Inet6,
    }
}
