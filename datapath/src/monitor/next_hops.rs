//! Tells each worker the next hops of its paths.
//!
//! It asks the kernel about each path in use rather than copy its tables, so policy routing applies.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use crate::command::{Command, WorkerAddress, XdpCommand};
use crate::net::Ends;
use crate::net::ip::Hop;
use crate::sys::netlink::{IpsecPolicy, Link, Netlink, Route, Selectors, Uplink};

/// Addresses that no host has. Only their routes are asked for.
const FAR_AWAY: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(203, 0, 113, 255)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1)),
];
const MAX_LOOKUPS: usize = 16;
/// A bridge may have many clients.
const MAX_LOGGED: usize = 64;
const LOOPBACK: u32 = 1;

pub(super) struct NextHops {
    /// What each worker was last told.
    told: HashMap<(usize, Ends), Option<Hop>>,
    /// The paths of which the log has said that the kernel sends their packets.
    doubted: HashSet<Ends>,
    workers: Arc<[WorkerAddress]>,
    /// The peers' addresses, as far as the configuration gives them.
    configured: Vec<IpAddr>,
}

impl NextHops {
    pub(super) fn new(workers: Arc<[WorkerAddress]>, configured: Vec<IpAddr>) -> Self {
        Self { told: HashMap::new(), doubted: HashSet::new(), workers, configured }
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

    /// `usable` has the devices by which AF_XDP can send.
    pub(super) fn follow(&mut self, worker: usize, ends: Ends, usable: &[u32], netlink: &mut Netlink) {
        self.tell(vec![(worker, ends)], usable, netlink);
    }

    pub(super) fn forget(&mut self, worker: usize, ends: Ends) {
        self.told.remove(&(worker, ends));
        self.doubted.remove(&ends);
    }

    pub(super) fn refresh(&mut self, usable: &[u32], netlink: &mut Netlink) {
        self.tell(self.told.keys().copied().collect(), usable, netlink);
    }

    /// Whatever goes wrong here, the kernel socket still serves the path.
    fn tell(&mut self, paths: Vec<(usize, Ends)>, usable: &[u32], netlink: &mut Netlink) {
        let is_needed = !usable.is_empty() && !paths.is_empty();
        let mut lookup = is_needed.then(|| Lookup::new(usable, netlink)).and_then(Result::ok);
        for (worker, ends) in paths {
            let hop = lookup.as_mut().and_then(|lookup| match lookup.sure_route(ends).ok()? {
                Ok(route) => {
                    if self.doubted.remove(&ends) {
                        tracing::info!("AF_XDP may send to {} again", ends.remote);
                    }
                    lookup.hop(worker, route?).ok()?
                }
                Err(doubt) => {
                    if self.doubted.len() < MAX_LOGGED && self.doubted.insert(ends) {
                        tracing::info!("the kernel sends to {}, because {doubt}", ends.remote);
                    }
                    None
                }
            });
            if self.told.insert((worker, ends), hop).flatten() != hop {
                self.workers[worker].post(Command::Xdp(XdpCommand::SetHop(ends, hop)));
            }
        }
    }
}

/// What all paths share, as it is at one moment.
struct Lookup<'a> {
    usable: &'a [u32],
    netlink: &'a mut Netlink,
    selectors: Vec<Selectors>,
    policies: Vec<IpsecPolicy>,
    uplinks: HashMap<u32, Uplink>,
}

impl<'a> Lookup<'a> {
    fn new(usable: &'a [u32], netlink: &'a mut Netlink) -> io::Result<Self> {
        let (selectors, policies) = (netlink.selectors()?, IpsecPolicy::all()?);
        Ok(Self { usable, netlink, selectors, policies, uplinks: HashMap::new() })
    }

    /// A doubt, unless the kernel would surely send every datagram between `ends` this way, and as it is.
    fn sure_route(
        &mut self,
        Ends { local, remote }: Ends,
    ) -> io::Result<Result<Option<Route>, &'static str>> {
        if self.policies.iter().any(|policy| policy.covers(local, remote)) {
            return Ok(Err("an IPsec policy covers that address; see `ip xfrm policy`"));
        }
        let route = self.netlink.route(Some(local), remote)?;
        for selectors in &self.selectors {
            let other = self.netlink.route_with(Some(local), remote, selectors)?;
            // A rule that leads back to this host is for TPROXY, whose mark our packets cannot have.
            if other != route && other.is_none_or(|other| other.interface != LOOPBACK) {
                return Ok(Err("a rule with a port or a mark leads elsewhere; see `ip rule`"));
            }
        }
        Ok(Ok(route.filter(|route| route.unicast)))
    }

    fn hop(&mut self, worker: usize, route: Route) -> io::Result<Option<Hop>> {
        let uplink = match self.uplinks.entry(route.interface) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                let Some(link) = self.netlink.link(route.interface)? else { return Ok(None) };
                place.insert(self.netlink.uplink(link)?)
            }
        };
        let Link { mac: Some(source), mtu, index, vlan, .. } = uplink.link else { return Ok(None) };
        // Workers take turns among a bond's active members.
        let senders = uplink.senders().filter(|device| self.usable.contains(&device.index));
        let Some(device) = senders.cycle().nth(worker) else { return Ok(None) };
        let Some(neighbour) = self.netlink.neighbour(index, route.next_hop)? else { return Ok(None) };
        if neighbour.stale {
            // The kernel does not see our traffic, so it would never check this entry again by itself.
            self.netlink.confirm_neighbour(index, route.next_hop)?;
        }
        let mtu = route.mtu.unwrap_or(mtu).min(mtu) as usize;
        Ok(Some(Hop { device: device.index, vlan, source, destination: neighbour.mac, mtu }))
    }
}
