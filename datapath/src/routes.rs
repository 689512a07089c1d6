//! A thread that follows the kernel's routes, neighbours and addresses on behalf of the AF_XDP ports.
//!
//! It asks the kernel about each path in use rather than copy its tables, so policy routing applies.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use longhaul_ebpf::Steering;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::ip::Hop;
use crate::mailbox::{Address, Mailbox, mailbox};
use crate::netlink::{Changes, Link, Netlink};
use crate::port::{Ends, udp};
use crate::worker::{self, WorkerAddress};

/// Changes come in bursts, and each look costs a few system calls per path.
const SETTLE: Duration = Duration::from_millis(2);

enum Request {
    Follow(usize, Ends),
    Forget(usize, Ends),
    /// Steer what this socket would receive, and then drop the sender.
    Steer(SocketAddr, Option<crossbeam_channel::Sender<()>>),
    /// Undo one `Steer`.
    Unsteer(SocketAddr),
    Stop,
}

/// A worker's line to the watcher.
pub(crate) struct Subscriber {
    worker: usize,
    watcher: Address<Request>,
}

impl Subscriber {
    pub(crate) fn follow(&self, ends: Ends) {
        self.watcher.post(Request::Follow(self.worker, ends));
    }

    pub(crate) fn forget(&self, ends: Ends) {
        self.watcher.post(Request::Forget(self.worker, ends));
    }

    pub(crate) fn steer(&self, address: SocketAddr) {
        self.watcher.post(Request::Steer(address, None));
    }

    pub(crate) fn unsteer(&self, address: SocketAddr) {
        self.watcher.post(Request::Unsteer(address));
    }
}

/// The running watcher. Dropping it detaches the XDP program.
pub(crate) struct RouteWatcher {
    address: Address<Request>,
    steering: Arc<Mutex<Steering>>,
    thread: Option<JoinHandle<()>>,
}

impl RouteWatcher {
    pub(crate) fn start(
        interface: u32,
        steering: Steering,
        workers: Arc<[WorkerAddress]>,
    ) -> io::Result<Self> {
        let (address, requests) = mailbox()?;
        let steering = Arc::new(Mutex::new(steering));
        let watcher = Watcher {
            changes: Changes::subscribe()?,
            netlink: Netlink::open()?,
            interface,
            link: None,
            steering: steering.clone(),
            sockets: Vec::new(),
            hops: HashMap::new(),
            workers,
        };
        let thread =
            std::thread::Builder::new().name("routes".into()).spawn(move || watcher.run(&requests))?;
        Ok(Self { address, steering, thread: Some(thread) })
    }

    pub(crate) fn subscriber(&self, worker: usize) -> Subscriber {
        Subscriber { worker, watcher: self.address.clone() }
    }

    /// Has the XDP program steer to AF_XDP what a socket bound to `address` would receive.
    pub(crate) fn steer(&self, address: SocketAddr) {
        let (done, finished) = crossbeam_channel::bounded(0);
        self.address.post(Request::Steer(address, Some(done)));
        _ = finished.recv();
    }

    pub(crate) fn counters(&self) -> Option<longhaul_ebpf::Counters> {
        self.steering.lock().unwrap_or_else(PoisonError::into_inner).counters().ok()
    }
}

impl Drop for RouteWatcher {
    fn drop(&mut self) {
        self.address.post(Request::Stop);
        _ = self.thread.take().map(JoinHandle::join);
    }
}

struct Watcher {
    changes: Changes,
    netlink: Netlink,
    interface: u32,
    /// The interface, while it is up.
    link: Option<Link>,
    steering: Arc<Mutex<Steering>>,
    sockets: Vec<SocketAddr>,
    /// What each worker was last told.
    hops: HashMap<(usize, Ends), Option<Hop>>,
    workers: Arc<[WorkerAddress]>,
}

impl Watcher {
    fn run(mut self, requests: &Mailbox<Request>) {
        loop {
            let mut sources =
                [requests.as_fd(), self.changes.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            _ = poll(&mut sources, PollTimeout::NONE);
            // One look serves all requests that have gathered. Those who wait are let go after it.
            let (mut has_new_ports, mut waiting) = (false, Vec::new());
            for request in (0..requests.open()).filter_map(|_| requests.take()) {
                match request {
                    Request::Follow(worker, ends) => self.update_hop(worker, ends),
                    Request::Forget(worker, ends) => _ = self.hops.remove(&(worker, ends)),
                    Request::Steer(address, done) => {
                        self.sockets.push(address);
                        waiting.push(done);
                        has_new_ports = true;
                    }
                    Request::Unsteer(address) => {
                        if let Some(position) = self.sockets.iter().position(|&socket| socket == address) {
                            self.sockets.swap_remove(position);
                            has_new_ports = true;
                        }
                    }
                    Request::Stop => return,
                }
            }
            if self.changes.drain().unwrap_or(true) {
                self.refresh();
                std::thread::sleep(SETTLE);
            } else if has_new_ports {
                self.refresh();
            }
        }
    }

    fn refresh(&mut self) {
        if let Err(error) = self.update_interface() {
            tracing::warn!(%error, "cannot follow the interface; its packets may take the kernel's slower path");
        }
        let followed: Vec<_> = self.hops.keys().copied().collect();
        followed.into_iter().for_each(|(worker, ends)| self.update_hop(worker, ends));
    }

    fn update_interface(&mut self) -> io::Result<()> {
        self.link = self.netlink.links()?.into_iter().find(|link| link.index == self.interface && link.up);
        // A wildcard is spelled out, or a router would lose the traffic that it forwards to the same port.
        let own = self.netlink.addresses()?;
        let candidates = self
            .sockets
            .iter()
            .flat_map(|&socket| own.iter().map(move |own| (socket, (own.1, socket.port()).into())));
        let steered: Vec<SocketAddr> = candidates
            .filter(|&(socket, local): &(_, SocketAddr)| {
                udp::covers(socket, local) && !local.ip().is_loopback()
            })
            .map(|(_, local)| local)
            .collect();
        self.steering
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .set_addresses(&steered)
            .map_err(io::Error::other)
    }

    fn update_hop(&mut self, worker: usize, ends: Ends) {
        // Whatever goes wrong here, the kernel socket still serves the path.
        let hop = self.look_up(ends).ok().flatten();
        if self.hops.insert((worker, ends), hop).flatten() != hop {
            self.workers[worker].post(worker::job(move |worker| worker.context.ports.set_hop(ends, hop)));
        }
    }

    fn look_up(&mut self, ends: Ends) -> io::Result<Option<Hop>> {
        let Some(&Link { mac: Some(source), mtu, .. }) = self.link.as_ref() else { return Ok(None) };
        let route = self.netlink.route(Some(ends.local), ends.remote)?;
        let Some(route) = route.filter(|route| route.unicast && route.interface == self.interface) else {
            return Ok(None);
        };
        let Some(neighbour) = self.netlink.neighbour(self.interface, route.next_hop)? else {
            return Ok(None);
        };
        if neighbour.stale {
            // The kernel does not see our traffic, so it would never check this entry again by itself.
            self.netlink.confirm_neighbour(self.interface, route.next_hop)?;
        }
        Ok(Some(Hop { source, destination: neighbour.mac, mtu: route.mtu.unwrap_or(mtu).min(mtu) as usize }))
    }
}
