//! Tells each worker the next hops of its paths.
//!
//! It asks the kernel about each path in use rather than copy its tables, so policy routing applies.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use crate::command::{Command, WorkerAddress, XdpCommand};
use crate::net::Ends;
use crate::net::ip::Hop;
use crate::sys::netlink::{Link, Netlink};

/// Addresses that no host has. Only their routes are asked for.
const FAR_AWAY: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(203, 0, 113, 255)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1)),
];
const MAX_LOOKUPS: usize = 16;

pub(super) struct NextHops {
    /// What each worker was last told.
    told: HashMap<(usize, Ends), Option<Hop>>,
    workers: Arc<[WorkerAddress]>,
    /// The peers' addresses, as far as the configuration gives them.
    configured: Vec<IpAddr>,
}

impl NextHops {
    pub(super) fn new(workers: Arc<[WorkerAddress]>, configured: Vec<IpAddr>) -> Self {
        Self { told: HashMap::new(), workers, configured }
    }

    /// A neighbour on `link` that our packets go to anyway: the next hop to a peer, or else the default router.
    pub(super) fn any_neighbour(&self, link: &Link, netlink: &mut Netlink) -> Option<IpAddr> {
        let mut next_hop = |destination| {
            let route = netlink.route(None, destination).ok()??;
            (route.unicast && route.interface == link.index).then_some(route.next_hop)
        };
        let peers = self.told.keys().map(|(_, ends)| ends.remote).chain(self.configured.iter().copied());
        let to_peer = peers.take(MAX_LOOKUPS).find_map(&mut next_hop);
        to_peer.or_else(|| FAR_AWAY.into_iter().find_map(|far| next_hop(far).filter(|&router| router != far)))
    }

    /// `link` is the interface, if AF_XDP can send by it.
    pub(super) fn follow(&mut self, worker: usize, ends: Ends, link: Option<&Link>, netlink: &mut Netlink) {
        // Whatever goes wrong here, the kernel socket still serves the path.
        let hop = link.and_then(|link| look_up(ends, link, netlink).ok().flatten());
        if self.told.insert((worker, ends), hop).flatten() != hop {
            self.workers[worker].post(Command::Xdp(XdpCommand::SetHop(ends, hop)));
        }
    }

    pub(super) fn forget(&mut self, worker: usize, ends: Ends) {
        self.told.remove(&(worker, ends));
    }

    pub(super) fn refresh(&mut self, link: Option<&Link>, netlink: &mut Netlink) {
        let followed: Vec<_> = self.told.keys().copied().collect();
        for (worker, ends) in followed {
            self.follow(worker, ends, link, netlink);
        }
    }
}

fn look_up(ends: Ends, link: &Link, netlink: &mut Netlink) -> io::Result<Option<Hop>> {
    let &Link { mac: Some(source), mtu, index, .. } = link else { return Ok(None) };
    let route = netlink.route(Some(ends.local), ends.remote)?;
    let Some(route) = route.filter(|route| route.unicast && route.interface == index) else {
        return Ok(None);
    };
    let Some(neighbour) = netlink.neighbour(index, route.next_hop)? else { return Ok(None) };
    if neighbour.stale {
        // The kernel does not see our traffic, so it would never check this entry again by itself.
        netlink.confirm_neighbour(index, route.next_hop)?;
    }
    Ok(Some(Hop { source, destination: neighbour.mac, mtu: route.mtu.unwrap_or(mtu).min(mtu) as usize }))
}
