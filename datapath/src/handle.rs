//! Starts the workers, and is the control plane's handle on them.

mod raw;
mod sockets;
mod tunnels;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use longhaul_proto::CookieJar;
pub use sockets::Host;

use crate::counters::Counters;
use crate::dispatcher::Dispatcher;
use crate::ip::Service;
use crate::mailbox::mailbox;
use crate::port::udp;
use crate::select::Plan;
use crate::sys::retry_while_busy;
use crate::tcp;
use crate::watcher::{self, Choice, Program, Watcher};
use crate::worker::{self, Entrance, Kit, Remote, Worker, WorkerAddress};
use crate::{Bridge, Error, Filter, Mode, Report, Settings, Totals};

/// The running workers. Dropping this resets the flows that remain and stops them.
pub struct Datapath {
    report: Arc<Mutex<Report>>,
    workers: Arc<[WorkerAddress]>,
    dispatcher: Arc<Dispatcher>,
    peers: Mutex<Vec<Arc<Remote>>>,
    counters: Vec<Arc<Counters>>,
    threads: Vec<JoinHandle<()>>,
    watcher: Option<Watcher>,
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
        if let Some((link, nic)) = plan.interface.as_ref().filter(|_| !choice.modes.is_empty()) {
            match Program::load(link, nic) {
                Ok(loaded) => program = Some(loaded),
                Err(refusal) => {
                    choice.modes.clear();
                    choice.refusal = Some(refusal);
                }
            }
        }
        let interface = plan.interface.as_ref().map(|(link, _)| link.name.clone());
        let (mode, mut reason) = choice.explain(interface.as_deref().unwrap_or_default())?;
        if program.is_some() {
            reason = "XDP is not attached yet".into();
        }
        let report =
            Arc::new(Mutex::new(Report { mode: Mode::Udp, reason, interface, workers: plan.workers() }));
        let layout = plan.layout(mode);

        let (workers, mailboxes): (Vec<_>, Vec<_>) =
            (0..plan.workers()).map(|_| mailbox()).collect::<Result<_, _>>().map_err(Error::Resources)?;
        let workers: Arc<[WorkerAddress]> = workers.into();
        let start_watcher = |program| {
            Watcher::start(watcher::Setup {
                program,
                choice,
                workers: workers.clone(),
                cores: plan.staff.cores.clone(),
                layout,
                remote_addresses: settings.remote_addresses.clone(),
                report: report.clone(),
            })
        };
        let watcher = program.map(start_watcher).transpose().map_err(Error::Resources)?;

        let mut datapath = Self {
            report,
            dispatcher: Arc::new(Dispatcher::new(workers.clone())),
            peers: Mutex::default(),
            workers,
            counters: Vec::new(),
            threads: Vec::new(),
            watcher,
        };
        let (cookies, epoch) = (CookieJar::new(rand::random()), std::time::Instant::now());
        for (index, mailbox) in mailboxes.into_iter().enumerate() {
            let counters = Arc::<Counters>::default();
            datapath.counters.push(counters.clone());
            datapath.threads.push(worker::spawn(Kit {
                index,
                core: plan.staff.cores[index],
                busy_poll: settings.busy_poll,
                layout,
                mtu: plan.mtu,
                watcher: datapath.watcher.as_ref().map(|watcher| watcher.subscriber(index)),
                receive_budget: plan.staff.half_share,
                mailbox,
                workers: datapath.workers.clone(),
                dispatcher: datapath.dispatcher.clone(),
                counters,
                cookies: cookies.clone(),
                epoch,
                resolver: settings.resolver.clone(),
            })?);
        }
        Ok(datapath)
    }

    /// Puts XDP on the interface after `delay`, if it is to be used. That resets many links, so call it after all
    /// else that can fail. It waits out the delay only if XDP is demanded.
    pub async fn attach_xdp(&self, delay: Duration) -> Result<(), Error> {
        match &self.watcher {
            Some(watcher) => watcher.attach(delay).await,
            None => Ok(()),
        }
    }

    /// Whether [`attach_xdp`](Self::attach_xdp) will touch the interface.
    pub fn plans_xdp(&self) -> bool {
        self.watcher.is_some()
    }

    /// Waits until a mode of XDP that was demanded turns out not to work, which it may never. The flows are on
    /// UDP by then. Only the first caller is told.
    pub async fn failure(&self) -> Error {
        if let Some(watcher) = &self.watcher
            && let Some(error) = watcher.failure().await
        {
            return error;
        }
        std::future::pending().await
    }

    /// Which ports are in use now, and why.
    pub fn report(&self) -> Report {
        self.report.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Listens on TCP, and dials UDT for each flow.
    pub fn bridge_tcp_to_udt(&self, bridge: &Bridge) -> Result<(), Error> {
        let listener = listen_tcp(bridge.listen, false)?;
        for worker in self.workers.iter() {
            // A port of its own, so that the replies come to this worker.
            let socket = self
                .bind_udp((Ipv6Addr::UNSPECIFIED, 0).into(), Service::Plain, false)
                .or_else(|_| self.bind_udp((Ipv4Addr::UNSPECIFIED, 0).into(), Service::Plain, false))?;
            let (bridge, from) = (Arc::new(bridge.clone()), socket.address());
            let listener = listener.try_clone().map_err(Error::Resources)?;
            worker.post(worker::job(move |worker| {
                worker.context.add_socket(socket);
                worker.listeners.add(listener, Entrance { bridge, from }, &mut worker.context);
            }));
        }
        Ok(())
    }

    /// Listens on UDT for the sources that `allow` lets in, and dials TCP for each connection.
    pub fn bridge_udt_to_tcp(&self, bridge: &Bridge, allow: &Filter) -> Result<(), Error> {
        for (worker, socket) in
            self.workers.iter().zip(self.bind_for_each_worker(bridge.listen, Service::Plain)?)
        {
            let (bridge, allow) = (bridge.clone(), allow.clone());
            worker.post(worker::job(move |worker| {
                worker.context.add_socket(socket);
                worker.carriers.bridges.listen(bridge, allow);
            }));
        }
        Ok(())
    }

    fn bind_for_each_worker(&self, address: SocketAddr, service: Service) -> Result<Vec<udp::Bound>, Error> {
        // Sharing the port among workers at once would also share it, silently, with another gateway.
        let alone = self.bind_udp(address, service, false)?;
        if self.workers.len() == 1 {
            return Ok(vec![alone]);
        }
        let address = alone.address();
        drop(alone);
        self.workers.iter().map(|_| self.bind_udp(address, service, true)).collect()
    }

    fn bind_udp(&self, address: SocketAddr, service: Service, shared: bool) -> Result<udp::Bound, Error> {
        let socket = retry_while_busy(libc::EADDRINUSE, || udp::Bound::new(address, service, shared))
            .map_err(|cause| Error::Bind { protocol: "UDP", address, cause })?;
        if let Some(watcher) = &self.watcher {
            watcher.steer(socket.address(), service);
        }
        Ok(socket)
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
        !self.dispatcher.has_waiting()
            && self.ask_all(Worker::is_drained).into_iter().all(|is_drained| is_drained)
    }

    /// Whether every worker answers within `patience`.
    pub fn is_responsive(&self, patience: Duration) -> bool {
        let (answers, give_up) = (self.post_all(|_| ()), std::time::Instant::now() + patience);
        self.workers.iter().all(|_| answers.recv_deadline(give_up).is_ok())
    }

    /// Runs `question` on every worker between two turns, and waits for the answers, which come in any order.
    fn ask_all<R: Send + 'static>(
        &self,
        question: impl Fn(&mut Worker) -> R + Clone + Send + 'static,
    ) -> Vec<R> {
        self.post_all(question).iter().collect()
    }

    fn post_all<R: Send + 'static>(
        &self,
        question: impl Fn(&mut Worker) -> R + Clone + Send + 'static,
    ) -> crossbeam_channel::Receiver<R> {
        let (reply, answers) = crossbeam_channel::unbounded();
        for worker in self.workers.iter() {
            let (reply, question) = (reply.clone(), question.clone());
            worker.post(worker::job(move |worker| _ = reply.send(question(worker))));
        }
        answers
    }

    /// The counters as they are now.
    pub fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        self.counters.iter().for_each(|counters| totals.include(counters));
        if let Some(watcher) = &self.watcher {
            watcher.add_counts(&mut totals);
        }
        totals
    }
}

/// A listener that never blocks, with the options that flows need and inherit. A `transparent` one takes what
/// TPROXY diverts to it.
pub fn listen_tcp(address: SocketAddr, transparent: bool) -> Result<socket2::Socket, Error> {
    tcp::listen(address, transparent).map_err(|cause| Error::Bind { protocol: "TCP", address, cause })
}

impl Drop for Datapath {
    fn drop(&mut self) {
        self.workers.iter().for_each(|worker| worker.post(worker::job(Worker::stop)));
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
