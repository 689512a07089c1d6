//! Starts the workers, and is the control plane's handle on them.
//!
//! Nothing here waits for a running worker. A command is posted at once, and takes effect in order; a question is
//! posted at once too, and its answer is a future that borrows nothing.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use longhaul_proto::congestion::{Rate, SharedRate};
use longhaul_proto::tunnel::Shard;
use longhaul_proto::{CookieJar, Failure};
use socket2::Socket;
use zeroize::Zeroizing;

use crate::balancer::Balancer;
use crate::command::{BridgeCommand, Command, Lookups, PeerConfig, ReplyTo, TunnelCommand, WorkerAddress};
use crate::counters::{Counters, Totals};
use crate::error::Error;
use crate::flow::{Hairpins, tcp};
use crate::monitor::{self, Choice, Monitor, Program};
use crate::net::ip::Service;
use crate::net::udp;
use crate::plan::{Device, Plan};
use crate::request::{Application, Classes, End, Filter, PendingFlow, Request, Services};
use crate::settings::{Bridge, DeviceReport, Keepalive, Mode, Peer, Report, Settings};
use crate::status::{ClassStatus, FlowStatus, PeerStatus};
use crate::sys::mailbox::mailbox;
use crate::sys::reactor::ReactorKind;
use crate::sys::{lock, retry_while_busy};
use crate::worker::{self, Handoff, WorkerConfig};

/// How long the workers may take to stop. One that is stuck is left to end with the process.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// The running workers. Dropping this resets the flows that remain and stops them.
pub struct Datapath {
    report: Arc<Mutex<Report>>,
    workers: Arc<[WorkerAddress]>,
    counters: Vec<Arc<Counters>>,
    threads: Vec<JoinHandle<()>>,
    peers: Mutex<Vec<Arc<PeerConfig>>>,
    /// It comes with the tunnel port.
    balancer: OnceLock<Balancer>,
    monitor: Option<Monitor>,
    keepalive: Keepalive,
}

impl Datapath {
    /// Starts the workers, on UDP and with nothing to do yet. The interface is not touched.
    pub fn start(settings: &Settings) -> Result<Self, Error> {
        let plan = Plan::make(settings)?;
        let mut choice = Choice {
            preference: settings.preference,
            modes: plan.modes.clone(),
            refusal: plan.refusal.clone(),
        };
        let mut program = None;
        if !choice.modes.is_empty() {
            match Program::load(&plan) {
                Ok(loaded) => program = Some(loaded),
                Err(refusal) => {
                    choice.modes.clear();
                    choice.refusal = Some(refusal);
                }
            }
        }
        let interface = plan.interface().map(|link| link.name.clone());
        let (mode, mut reason) = choice.explain(interface.as_deref().unwrap_or_default())?;
        if program.is_some() {
            reason = "XDP is not attached yet".into();
        }
        let report = Arc::new(Mutex::new(Report {
            mode: Mode::Udp,
            reason,
            interface,
            workers: plan.workers(),
            reactor: ReactorKind::IoUring,
            devices: plan.devices.iter().chain(&plan.other_devices).map(left_to_the_kernel).collect(),
        }));
        let layout = plan.layout(mode);

        let (workers, mailboxes): (Vec<_>, Vec<_>) =
            (0..plan.workers()).map(|_| mailbox()).collect::<Result<_, _>>().map_err(Error::Resources)?;
        let workers: Arc<[WorkerAddress]> = workers.into();
        let start_watcher = |program| {
            Monitor::start(monitor::Setup {
                program,
                choice,
                workers: workers.clone(),
                cores: plan.topology.cores.clone(),
                layout,
                remote_addresses: settings.remote_addresses.clone(),
                report: report.clone(),
            })
        };
        let monitor = program.map(start_watcher).transpose().map_err(Error::Resources)?;

        let mut datapath = Self {
            report,
            workers,
            counters: Vec::new(),
            threads: Vec::new(),
            peers: Mutex::default(),
            balancer: OnceLock::new(),
            monitor,
            keepalive: settings.keepalive,
        };
        let handoffs = Handoff::for_workers(plan.workers(), plan.mtu).map_err(Error::Resources)?;
        let hairpins = Hairpins::default();
        let (cookies, epoch) = (CookieJar::new(rand::random()), Instant::now());
        for (index, (commands, handoff)) in mailboxes.into_iter().zip(handoffs).enumerate() {
            let counters = Arc::<Counters>::default();
            datapath.counters.push(counters.clone());
            let (thread, reactor) = worker::spawn(WorkerConfig {
                shard: Shard { worker: index, workers: plan.workers() },
                core: plan.topology.cores[index],
                busy_poll: settings.busy_poll,
                keepalive: settings.keepalive,
                layout,
                receive_budget: plan.topology.half_share,
                mtu: plan.mtu,
                commands,
                handoff,
                monitor: datapath.monitor.as_ref().map(Monitor::link),
                lookups: Lookups {
                    resolver: settings.resolver.clone(),
                    worker: datapath.workers[index].clone(),
                },
                counters,
                hairpins: hairpins.clone(),
                cookies: cookies.clone(),
                epoch,
            })?;
            datapath.threads.push(thread);
            if reactor != ReactorKind::IoUring {
                lock(&datapath.report).reactor = reactor;
            }
        }
        Ok(datapath)
    }

    /// Puts XDP on the interface after `delay`, if it is to be used. That resets many links, so call it after all
    /// else that can fail. It waits out the delay only if XDP is demanded.
    pub async fn attach_xdp(&self, delay: Duration) -> Result<(), Error> {
        let Some(monitor) = &self.monitor else { return Ok(()) };
        // By then the workers have told the monitor what to steer.
        self.settle().await;
        monitor.attach(delay).await
    }

    /// Whether [`attach_xdp`](Self::attach_xdp) will touch the interface.
    pub fn plans_xdp(&self) -> bool {
        self.monitor.is_some()
    }

    /// Waits until a mode of XDP that was demanded turns out not to work, which it may never. The flows are on
    /// UDP by then. Only the first caller is told.
    pub async fn failure(&self) -> Error {
        if let Some(monitor) = &self.monitor
            && let Some(error) = monitor.failure().await
        {
            return error;
        }
        std::future::pending().await
    }

    /// How packets reach the network now, and why.
    pub fn report(&self) -> Report {
        let mut report = lock(&self.report).clone();
        if let Some(monitor) = &self.monitor {
            monitor.add_devices(&mut report.devices);
        }
        report
    }

    /// The counters as they are now.
    pub fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        for counters in &self.counters {
            totals.include(counters);
        }
        if let Some(monitor) = &self.monitor {
            monitor.add_counts(&mut totals);
        }
        totals
    }

    pub(crate) fn first_worker(&self) -> &WorkerAddress {
        &self.workers[0]
    }

    fn tell_all(&self, command: impl Fn() -> Command) {
        for worker in self.workers.iter() {
            worker.post(command());
        }
    }

    fn ask_all<T>(&self, question: impl Fn(ReplyTo<T>) -> Command) -> Answers<T> {
        let ask = |worker: &WorkerAddress| {
            let (reply, answer) = oneshot::channel();
            worker.post(question(reply));
            answer
        };
        Answers(self.workers.iter().map(ask).collect())
    }

    /// Gives each worker a command with its own socket at `address`.
    fn bind_for_each_worker(
        &self,
        address: SocketAddr,
        service: Service,
        command: impl Fn(udp::Bound) -> Command,
    ) -> Result<(), Error> {
        // Sharing the port among workers at once would also share it, silently, with another gateway.
        let mut sockets = vec![bind_udp(address, service, false)?];
        if self.workers.len() > 1 {
            let address = sockets.remove(0).address();
            sockets =
                self.workers.iter().map(|_| bind_udp(address, service, true)).collect::<Result<_, _>>()?;
        }
        for (worker, socket) in self.workers.iter().zip(sockets) {
            worker.post(command(socket));
        }
        Ok(())
    }

    /// Listens on TCP, and dials UDT for each flow.
    pub fn bridge_tcp_to_udt(&self, bridge: &Bridge) -> Result<(), Error> {
        let listener = listen_tcp(bridge.listen, false, self.keepalive)?;
        for worker in self.workers.iter() {
            // A port of its own, so that the replies come to this worker.
            let socket = bind_udp((Ipv6Addr::UNSPECIFIED, 0).into(), Service::Plain, false)
                .or_else(|_| bind_udp((Ipv4Addr::UNSPECIFIED, 0).into(), Service::Plain, false))?;
            let listener = listener.try_clone().map_err(Error::Resources)?;
            worker.post(Command::Bridge(BridgeCommand::AcceptTcp {
                bridge: bridge.clone(),
                listener,
                socket,
            }));
        }
        Ok(())
    }

    /// Listens on UDT for the sources that `allow` lets in, and dials TCP for each connection.
    pub fn bridge_udt_to_tcp(&self, bridge: &Bridge, allow: &Filter) -> Result<(), Error> {
        self.bind_for_each_worker(bridge.listen, Service::Plain, |socket| {
            Command::Bridge(BridgeCommand::AcceptUdt { bridge: bridge.clone(), allow: allow.clone(), socket })
        })
    }

    /// Opens the tunnel port, with no peers yet.
    pub fn open_tunnels(
        &self,
        listen: SocketAddr,
        private_key: &[u8; 32],
        services: Option<Arc<dyn Services>>,
    ) -> Result<(), Error> {
        let balancer = Balancer::start(self.workers.clone()).map_err(Error::Resources)?;
        let balancer = self.balancer.get_or_init(|| balancer);
        self.bind_for_each_worker(listen, Service::Tunnel, |socket| {
            Command::Tunnel(TunnelCommand::Open {
                socket,
                private_key: Zeroizing::new(*private_key),
                services: services.clone(),
                balancer: balancer.address(),
            })
        })
    }

    /// Ends every session. The peers stay, and are dialled afresh.
    pub fn set_private_key(&self, private_key: &[u8; 32]) {
        self.tell_all(|| Command::Tunnel(TunnelCommand::SetPrivateKey(Zeroizing::new(*private_key))));
    }

    /// Adds a peer, or updates the one with its name. A new public key ends its sessions, and flows that the
    /// new policy forbids are reset. All else applies without touching a flow.
    pub fn set_peer(&self, peer: Peer) {
        // A key can move from one name to another, and belongs to one at a time.
        self.remove_peers(|old| *old.name != peer.name && old.config.public_key == peer.config.public_key);

        let mut peers = lock(&self.peers);
        let known = peers.iter().position(|old| *old.name == peer.name);
        let rate = known.map(|at| peers[at].rate.clone()).filter(|rate| rate.choice() == peer.congestion);
        let config = Arc::new(PeerConfig {
            name: peer.name.into(),
            addresses: peer.addresses,
            policy: peer.policy,
            config: peer.config,
            rate: rate.unwrap_or_else(|| SharedRate::new(peer.congestion)),
        });
        self.tell_all(|| Command::Tunnel(TunnelCommand::SetPeer(config.clone())));
        match known {
            Some(at) => peers[at] = config,
            None => peers.push(config),
        }
    }

    /// Resets a peer's flows, and forgets it.
    pub fn remove_peer(&self, name: &str) {
        self.remove_peers(|peer| *peer.name == *name);
    }

    fn remove_peers(&self, test: impl Fn(&PeerConfig) -> bool) {
        for peer in lock(&self.peers).extract_if(.., |peer| test(peer)) {
            self.tell_all(|| Command::Tunnel(TunnelCommand::RemovePeer(peer.name.clone())));
        }
    }

    /// Unlike [`peers`](Self::peers), this interrupts no worker.
    pub fn peer_names(&self) -> Vec<Arc<str>> {
        lock(&self.peers).iter().map(|peer| peer.name.clone()).collect()
    }

    /// The tunnels as they are now, in the order in which they were added.
    pub fn peers(&self) -> impl Future<Output = Vec<PeerStatus>> + use<> {
        let names = self.peer_names();
        let answers = self.ask_all(|reply| Command::Tunnel(TunnelCommand::ListLanes(reply)));
        async move {
            let mut lanes = HashMap::<String, Vec<PeerStatus>>::new();
            for lane in answers.gather().await.into_iter().flatten() {
                lanes.entry(lane.name.clone()).or_default().push(lane);
            }
            names.iter().filter_map(|name| PeerStatus::merge(lanes.remove(&**name)?)).collect()
        }
    }

    /// Joins a connected TCP or Unix socket to a new stream. With no peer up, the flow waits five seconds for one.
    ///
    /// A Unix socket must have exactly one byte unread that is not part of the stream. Closing it with a
    /// byte unread is the only way to give its client a reset.
    pub fn carry(&self, socket: Socket, request: Request) {
        self.submit(PendingFlow { end: End::Socket(socket), request });
    }

    /// Joins `application` to a new stream. The request's cap, preamble and reply are for sockets only.
    pub fn attach(&self, application: Box<dyn Application>, request: Request) {
        self.submit(PendingFlow { end: End::Application(application), request });
    }

    fn submit(&self, flow: PendingFlow) {
        match self.balancer.get() {
            Some(balancer) => balancer.submit(flow),
            None => self.first_worker().post(Command::Refuse(flow, Failure::Unanswered)),
        }
    }

    /// The flows as they are now, in no order.
    pub fn flows(&self) -> impl Future<Output = Vec<FlowStatus>> + use<> {
        let answers = self.ask_all(Command::ListFlows);
        async { answers.gather().await.into_iter().flatten().collect() }
    }

    /// The classes that open flows have, but for the default one.
    pub fn classes(&self) -> impl Future<Output = Vec<ClassStatus>> + use<> {
        let answers = self.ask_all(Command::ListClasses);
        async { ClassStatus::merge(answers.gather().await.into_iter().flatten()) }
    }

    /// Changes the class of the flows that began here, open or waiting, at both gateways.
    pub fn set_classes(&self, classes: Classes) {
        if let Some(balancer) = self.balancer.get() {
            balancer.reclassify(&classes);
        }
        let classes = Arc::new(classes);
        self.tell_all(|| Command::Tunnel(TunnelCommand::SetClasses(classes.clone())));
    }

    /// Resets a flow. Says whether there was one.
    pub fn close_flow(&self, id: u64) -> impl Future<Output = bool> + use<> {
        let answers = self.ask_all(|reply| Command::CloseFlow(id, reply));
        async { answers.gather().await.contains(&true) }
    }

    /// Resets the flows, open or waiting for a tunnel, whose label and source are unwanted.
    pub fn evict(&self, is_unwanted: impl Fn(&str, SocketAddr) -> bool + Send + Sync + 'static) {
        let is_unwanted = Arc::new(is_unwanted);
        if let Some(balancer) = self.balancer.get() {
            balancer.evict(&*is_unwanted);
        }
        self.tell_all(|| Command::Evict(is_unwanted.clone()));
    }

    /// Is ready once every worker has acted on what it was told before.
    pub fn settle(&self) -> impl Future<Output = ()> + use<> {
        let answers = self.ask_all(Command::Ping);
        async { _ = answers.gather().await }
    }

    /// Takes no new flows from now on.
    pub fn drain(&self) {
        self.tell_all(|| Command::Drain);
    }

    /// Whether stopping now would cut nothing off.
    pub fn is_drained(&self) -> impl Future<Output = bool> + use<> {
        let has_waiting = self.balancer.get().is_some_and(Balancer::has_waiting);
        let answers = self.ask_all(Command::IsDrained);
        async move { !answers.gather().await.contains(&false) && !has_waiting }
    }

    /// Counts and drops the datagrams that arrive at `listen`, to measure what the protocol is up against. The
    /// workers do nothing else from then on.
    pub fn open_raw(&self, listen: SocketAddr) -> Result<(), Error> {
        self.bind_for_each_worker(listen, Service::Plain, Command::ServeRaw)
    }

    /// After [`open_raw`](Self::open_raw), sends full datagrams from a port of each worker's until the datapath
    /// stops. There is no congestion control: without a `rate`, it takes all that the interface accepts.
    pub async fn flood(&self, mut from: SocketAddr, to: SocketAddr, rate: Option<Rate>) -> Result<(), Error> {
        from.set_port(0);
        for worker in self.workers.iter() {
            let (reply, outcome) = oneshot::channel();
            worker.post(Command::Flood { socket: bind_udp(from, Service::Plain, false)?, to, rate, reply });
            outcome.await.unwrap_or(Ok(())).map_err(Error::Resources)?;
        }
        Ok(())
    }
}

impl Drop for Datapath {
    fn drop(&mut self) {
        let give_up = Instant::now() + STOP_TIMEOUT;
        let Answers(stopped) = self.ask_all(Command::Stop);
        for (stopped, thread) in stopped.into_iter().zip(self.threads.drain(..)) {
            if stopped.recv_deadline(give_up).is_ok() {
                _ = thread.join();
            }
        }
    }
}

/// One from each worker.
struct Answers<T>(Vec<oneshot::Receiver<T>>);

impl<T> Answers<T> {
    /// A worker that has nothing to say is left out.
    async fn gather(self) -> Vec<T> {
        let mut answers = Vec::new();
        for answer in self.0 {
            answers.extend(answer.await);
        }
        answers
    }
}

fn left_to_the_kernel(device: &Device) -> DeviceReport {
    DeviceReport { name: device.link.name.clone(), mode: Mode::Udp, packets_sent: 0, packets_received: 0 }
}

fn bind_udp(address: SocketAddr, service: Service, shared: bool) -> Result<udp::Bound, Error> {
    retry_while_busy(libc::EADDRINUSE, || udp::Bound::new(address, service, shared))
        .map_err(|cause| Error::Bind { protocol: "UDP", address, cause })
}

/// A listener that never blocks, with the options that flows need and inherit. A `transparent` one takes what
/// TPROXY diverts to it.
pub fn listen_tcp(address: SocketAddr, transparent: bool, keepalive: Keepalive) -> Result<Socket, Error> {
    tcp::listen(address, transparent, keepalive).map_err(|cause| Error::Bind {
        protocol: "TCP",
        address,
        cause,
    })
}
