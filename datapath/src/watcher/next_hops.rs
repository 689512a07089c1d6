//! Tells each worker the next hops of its paths.
//!
//! It asks the kernel about each path in use rather than copy its tables, so policy routing applies.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use crate::ip::Hop;
use crate::netlink::{Link, Netlink};
use crate::port::Ends;
use crate::worker::{self, WorkerAddress};

pub(super) struct NextHops {
    /// What each worker was last told.
    told: HashMap<(usize, Ends), Option<Hop>>,
    workers: Arc<[WorkerAddress]>,
}

impl NextHops {
    pub(super) fn new(workers: Arc<[WorkerAddress]>) -> Self {
        Self { told: HashMap::new(), workers }
    }

    /// `link` is the interface, if AF_XDP can send by it.
    pub(super) fn follow(&mut self, worker: usize, ends: Ends, link: Option<&Link>, netlink: &mut Netlink) {
        // Whatever goes wrong here, the kernel socket still serves the path.
        let hop = link.and_then(|link| look_up(ends, link, netlink).ok().flatten());
        if self.told.insert((worker, ends), hop).flatten() != hop {
            self.workers[worker].post(worker::job(move |worker| worker.context.ports.set_hop(ends, hop)));
        }
    }

    pub(super) fn forget(&mut self, worker: usize, ends: Ends) {
        self.told.remove(&(worker, ends));
    }

    pub(super) fn refresh(&mut self, link: Option<&Link>, netlink: &mut Netlink) {
        let followed: Vec<_> = self.told.keys().copied().collect();
        followed.into_iter().for_each(|(worker, ends)| self.follow(worker, ends, link, netlink));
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
