//! Keeps XDP on its interface: steering the host's current addresses, and attached again if it is made anew.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use longhaul_ebpf::Steering;

use super::lock;
use crate::ip::Service;
use crate::netlink::{Link, Netlink};
use crate::port::udp;
use crate::port::xdp::{Terms, Tripwire};
use crate::worker::{self, Worker, WorkerAddress};
use crate::{Mode, Report};

pub(super) struct Interface {
    state: State,
    terms: Terms,
    steering: Arc<Mutex<Steering>>,
    sockets: Vec<(SocketAddr, Service)>,
    report: Arc<Mutex<Report>>,
    /// Why the mode is no better, while it is the one in `terms`.
    usual_reason: String,
    workers: Arc<[WorkerAddress]>,
}

enum State {
    Attached(Link, Tripwire),
    /// It waits for an interface of this name. One that has refused is tried again when it has been down, or its
    /// index or MTU has changed.
    Gone {
        name: String,
        refused_by: Option<(u32, u32)>,
    },
}

impl Interface {
    pub(super) fn new(
        link: Link,
        tripwire: Tripwire,
        terms: Terms,
        steering: Arc<Mutex<Steering>>,
        report: Arc<Mutex<Report>>,
        workers: Arc<[WorkerAddress]>,
    ) -> Self {
        let usual_reason = lock(&report).reason.clone();
        let state = State::Attached(link, tripwire);
        Self { state, terms, steering, sockets: Vec::new(), report, usual_reason, workers }
    }

    /// The interface, while AF_XDP can send by it.
    pub(super) fn usable(&self) -> Option<&Link> {
        match &self.state {
            State::Attached(link, _) if link.up => Some(link),
            _ => None,
        }
    }

    pub(super) fn add_socket(&mut self, address: SocketAddr, service: Service) {
        self.sockets.push((address, service));
    }

    pub(super) fn remove_socket(&mut self, address: SocketAddr) {
        if let Some(position) = self.sockets.iter().position(|socket| socket.0 == address) {
            self.sockets.swap_remove(position);
        }
    }

    pub(super) fn refresh(&mut self, netlink: &mut Netlink) -> io::Result<()> {
        let links = netlink.links()?;
        if let State::Attached(known, tripwire) = &mut self.state {
            match links.iter().find(|link| link.index == known.index).filter(|_| !tripwire.has_tripped()) {
                Some(link) => known.clone_from(link),
                None => {
                    let name = known.name.clone();
                    self.let_go(name);
                }
            }
        }
        if let State::Gone { name, refused_by } = &mut self.state {
            match links.into_iter().find(|link| link.name == *name && link.up) {
                Some(link) if *refused_by != Some((link.index, link.mtu)) => self.attach_again(link),
                Some(_) => {}
                None => *refused_by = None,
            }
        }
        self.steer_addresses(netlink)
    }

    fn let_go(&mut self, name: String) {
        // SAFETY: the kernel no longer lists the interface, or has unbound our sockets from it.
        let close = |worker: &mut Worker| unsafe { worker.context.close_xdp() };
        self.workers.iter().for_each(|worker| worker.post(worker::job(close)));
        // It may only have moved to another namespace, and taken the program along.
        lock(&self.steering).detach();
        self.fall_back(format!("{name} has gone; XDP will resume when an interface of that name is up"));
        self.state = State::Gone { name, refused_by: None };
    }

    fn attach_again(&mut self, link: Link) {
        let outcome = self.terms.attach(&link, &mut lock(&self.steering));
        match outcome {
            Ok((sockets, tripwire)) => {
                for (worker, bound) in self.workers.iter().zip(sockets) {
                    worker.post(worker::job(move |worker| worker.context.reopen_xdp(bound)));
                }
                tracing::info!(interface = link.name, "the interface is back, and XDP has resumed");
                self.publish(self.terms.mode, self.usual_reason.clone());
                self.state = State::Attached(link, tripwire);
            }
            Err(refusal) => {
                self.fall_back(refusal.to_string());
                self.state = State::Gone { refused_by: Some((link.index, link.mtu)), name: link.name };
            }
        }
    }

    fn fall_back(&self, reason: String) {
        tracing::warn!("packets take the kernel's UDP: {reason}");
        self.publish(Mode::Udp, reason);
    }

    fn publish(&self, mode: Mode, reason: String) {
        let mut report = lock(&self.report);
        (report.mode, report.reason) = (mode, reason);
    }

    /// A wildcard is spelled out, or a router would lose the traffic that it forwards to the same port.
    fn steer_addresses(&self, netlink: &mut Netlink) -> io::Result<()> {
        let own = netlink.addresses()?;
        let mut steered = Vec::new();
        for &(socket, service) in &self.sockets {
            let candidates = own.iter().map(|(_, address)| SocketAddr::new(*address, socket.port()));
            let covered = candidates.filter(|&local| udp::covers(socket, local) && !local.ip().is_loopback());
            let service = match service {
                Service::Plain => longhaul_ebpf::Service::Plain,
                Service::Tunnel => longhaul_ebpf::Service::Tunnel,
            };
            steered.extend(covered.map(|local| (local, service)));
        }
        lock(&self.steering).set_addresses(&steered).map_err(io::Error::other)
    }
}
