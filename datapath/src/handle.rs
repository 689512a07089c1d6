//! Starts the workers, and is the control plane's handle on them.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::thread::JoinHandle;

use longhaul_proto::CookieJar;
use longhaul_proto::tunnel::PeerId;
use zeroize::Zeroizing;

use crate::counters::{Counter, Counters};
use crate::ip::Service;
use crate::mailbox::mailbox;
use crate::port::udp;
use crate::routes::RouteWatcher;
use crate::select::select;
use crate::sys::outlast_predecessor;
use crate::tcp::{self, Throttle};
use crate::worker::{self, Destination, Entrance, Kit, TUNNEL_WORKER, Tunnels, Worker, WorkerAddress};
use crate::{Bridge, Error, Filter, Forward, Peer, PeerStatus, Report, Settings, Totals};

/// The running workers. Dropping this resets the flows that remain and stops them.
pub struct Datapath {
    report: Report,
    workers: Arc<[WorkerAddress]>,
    counters: Vec<Arc<Counters>>,
    threads: Vec<JoinHandle<()>>,
    watcher: Option<RouteWatcher>,
}

impl Datapath {
    /// Chooses the ports and starts the workers, with nothing to do yet.
    pub fn start(settings: &Settings) -> Result<Self, Error> {
        let count = settings.cores.len().max(1);
        let share = settings.memory / count / 2;
        let selection = select(settings, count, share)?;
        let (workers, mailboxes): (Vec<_>, Vec<_>) =
            (0..count).map(|_| mailbox()).collect::<Result<_, _>>().map_err(Error::Resources)?;
        let workers: Arc<[WorkerAddress]> = workers.into();
        let (watcher, mut xdp_sockets) = match selection.xdp {
            Some(xdp) => {
                let watcher = RouteWatcher::start(xdp.interface, xdp.steering, workers.clone())
                    .map_err(Error::Resources)?;
                (Some(watcher), xdp.sockets.into_iter())
            }
            None => Default::default(),
        };

        let mut datapath =
            Self { report: selection.report, workers, counters: Vec::new(), threads: Vec::new(), watcher };
        let (cookies, epoch) = (CookieJar::new(rand::random()), std::time::Instant::now());
        for (index, mailbox) in mailboxes.into_iter().enumerate() {
            let counters = Arc::<Counters>::default();
            datapath.counters.push(counters.clone());
            datapath.threads.push(worker::spawn(Kit {
                index,
                core: settings.cores.get(index).copied(),
                layout: selection.layout,
                mtu: selection.mtu,
                xdp: xdp_sockets
                    .next()
                    .zip(datapath.watcher.as_ref().map(|watcher| watcher.subscriber(index))),
                steering: datapath.watcher.as_ref().map(|watcher| watcher.subscriber(index)),
                receive_budget: share,
                mailbox,
                workers: datapath.workers.clone(),
                counters,
                cookies: cookies.clone(),
                epoch,
                resolver: settings.resolver.clone(),
            })?);
        }
        Ok(datapath)
    }

    /// Which ports are in use, and why.
    pub fn report(&self) -> &Report {
        &self.report
    }

    /// Listens on TCP, and dials UDT for each flow.
    pub fn bridge_tcp_to_udt(&self, bridge: &Bridge) -> Result<(), Error> {
        let listener = listen_tcp(bridge.listen)?;
        for worker in self.workers.iter() {
            // A port of its own, so that the replies come to this worker.
            let socket = self
                .bind_udp((Ipv6Addr::UNSPECIFIED, 0).into(), Service::Plain, false)
                .or_else(|_| self.bind_udp((Ipv4Addr::UNSPECIFIED, 0).into(), Service::Plain, false))?;
            let (bridge, from) = (Arc::new(bridge.clone()), socket.address());
            let listener = listener.try_clone().map_err(Error::Resources)?;
            worker.post(worker::job(move |worker| {
                worker.context.add_socket(socket);
                worker.listeners.add(listener, Entrance::Bridge { bridge, from }, &mut worker.context);
            }));
        }
        Ok(())
    }

    /// Listens on UDT for the sources that `allow` lets in, and dials TCP for each connection.
    pub fn bridge_udt_to_tcp(&self, bridge: &Bridge, allow: &Filter) -> Result<(), Error> {
        let shared = self.workers.len() > 1;
        if shared {
            // Sharing the port among workers would also share it, silently, with another gateway.
            self.bind_udp(bridge.listen, Service::Plain, false)?;
        }
        for worker in self.workers.iter() {
            let (socket, bridge, allow) =
                (self.bind_udp(bridge.listen, Service::Plain, shared)?, bridge.clone(), allow.clone());
            worker.post(worker::job(move |worker| {
                worker.context.add_socket(socket);
                worker.carriers.bridges.listen(bridge, allow);
            }));
        }
        Ok(())
    }

    fn bind_udp(&self, address: SocketAddr, service: Service, shared: bool) -> Result<udp::Bound, Error> {
        let socket = outlast_predecessor(libc::EADDRINUSE, || udp::Bound::new(address, service, shared))
            .map_err(|cause| Error::Bind { protocol: "UDP", address, cause })?;
        if let Some(watcher) = &self.watcher {
            watcher.steer(socket.address());
        }
        Ok(socket)
    }

    /// Opens the tunnel port, and keeps a tunnel to each of `peers`.
    pub fn open_tunnels(
        &self,
        listen: SocketAddr,
        private_key: &[u8; 32],
        peers: Vec<Peer>,
    ) -> Result<(), Error> {
        let socket = self.bind_udp(listen, Service::Tunnel, false)?;
        let (address, private_key) = (socket.address(), Zeroizing::new(*private_key));
        self.ask_all(move |worker| worker.context.tunnel_port = Some(address));
        self.workers[TUNNEL_WORKER].post(worker::job(move |worker| {
            worker.context.add_socket(socket);
            worker.carriers.tunnels = Some(Tunnels::new(address, &private_key, peers, &worker.context));
        }));
        Ok(())
    }

    /// Listens on TCP, and opens a stream in a tunnel for each flow.
    pub fn forward(&self, forward: Forward) -> Result<(), Error> {
        let listener = listen_tcp(forward.listen)?;
        self.workers[TUNNEL_WORKER].post(worker::job(move |worker| {
            let destination = Destination {
                peer: PeerId(forward.peer),
                target: forward.to.into(),
                throttle: forward.cap.map(Throttle::new),
            };
            worker.listeners.add(listener, Entrance::Forward(destination), &mut worker.context);
        }));
        Ok(())
    }

    /// Returns once every worker has acted on what was asked before.
    pub fn settle(&self) {
        self.ask_all(|_| ());
    }

    /// Takes no new flows from now on.
    pub fn drain(&self) {
        self.ask_all(Worker::drain);
    }

    /// Whether stopping now would cut nothing off.
    pub fn is_drained(&self) -> bool {
        self.ask_all(Worker::is_drained).into_iter().all(|is_drained| is_drained)
    }

    /// The tunnels as they are now.
    pub fn peers(&self) -> Vec<PeerStatus> {
        let status = |worker: &mut Worker| {
            worker.carriers.tunnels.as_mut().map(|tunnels| tunnels.status(&worker.context))
        };
        self.ask_all(status).into_iter().flatten().flatten().collect()
    }

    /// Runs `question` on every worker between two turns, and waits for the answers.
    fn ask_all<R: Send + 'static>(
        &self,
        question: impl Fn(&mut Worker) -> R + Copy + Send + 'static,
    ) -> Vec<R> {
        let (reply, answers) = crossbeam_channel::unbounded();
        for (worker, reply) in self.workers.iter().zip(std::iter::repeat_n(reply, self.workers.len())) {
            worker.post(worker::job(move |worker| _ = reply.send(question(worker))));
        }
        answers.iter().collect()
    }

    /// The counters as they are now.
    pub fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        self.counters.iter().for_each(|counters| totals.include(counters));
        if let Some(xdp) = self.watcher.as_ref().and_then(RouteWatcher::counters) {
            totals.add(Counter::XdpRedirected, xdp.redirected);
            totals.add(Counter::XdpPassed, xdp.passed);
        }
        totals
    }
}

fn listen_tcp(address: SocketAddr) -> Result<socket2::Socket, Error> {
    tcp::listen(address).map_err(|cause| Error::Bind { protocol: "TCP", address, cause })
}

impl Drop for Datapath {
    fn drop(&mut self) {
        self.workers.iter().for_each(|worker| worker.post(worker::job(Worker::stop)));
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
