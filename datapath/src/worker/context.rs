//! What all parts of a worker share.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use longhaul_proto::tunnel::{self, LaneId, Seat};
use longhaul_proto::wire::SocketId;
use longhaul_proto::{Allowance, CookieJar, Discard, Failure, Instant, udt};
use rustc_hash::FxHashMap;

use super::budget::Budget;
use super::load::Load;
use super::plugging::Registration;
use super::timers::Timers;
use super::{Worker, WorkerAddress, job};
use crate::Resolver;
use crate::counters::{Counter, Counters};
use crate::dispatcher::Dispatcher;
use crate::port::{Ports, Received, Route, udp};
use crate::reactor::{Reactor, Watch};
use crate::request::Order;
use crate::watcher::Subscriber;

const LOG_INTERVAL: Duration = Duration::from_millis(200);
const LOG_BURST: u32 = 20;

/// Whatever in a worker can be woken, by a descriptor or by a timer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Token {
    Mail,
    Xdp,
    Udp(usize),
    Listener(usize),
    Flow(usize),
    Bridged(SocketId),
    Socket(SocketId),
    Lane(LaneId),
    /// The flows that wait for a tunnel.
    Waiting,
    Raw,
    Rest,
}

pub(crate) struct Context {
    /// The time at which this phase of the turn began.
    pub(crate) now: Instant,
    pub(super) epoch: std::time::Instant,
    pub(crate) reactor: Reactor<Token>,
    pub(crate) ports: Ports,
    /// By the socket's index.
    pub(super) registrations: FxHashMap<usize, Registration>,
    /// `None` without XDP.
    pub(super) watcher: Option<Subscriber>,
    pub(super) xdp_watches: Vec<Watch>,
    pub(super) busy_poll: bool,
    pub(super) timers: Timers,
    pub(super) budget: Budget,
    pub(super) load: Load,
    pub(crate) counters: Arc<Counters>,
    pub(super) cookies: CookieJar,
    pub(super) log: Allowance,
    pub(super) is_draining: bool,
    pub(super) index: usize,
    /// The tunnel port, whose handshakes go to the worker that has their lane.
    pub(crate) tunnel_port: Option<SocketAddr>,
    pub(super) workers: Arc<[WorkerAddress]>,
    pub(super) dispatcher: Arc<Dispatcher>,
    pub(super) resolver: Arc<dyn Resolver>,
}

impl Context {
    pub(super) fn read_clock(&mut self) {
        self.now = Instant::ZERO + self.epoch.elapsed();
    }

    /// Answers a plain UDT client until it has proved its address. Then returns its request, and the way back.
    pub(super) fn exchange_cookie(
        &mut self,
        received: &Received,
    ) -> Result<Option<(udt::Request, Route)>, Discard> {
        let route = self.ports.reply_route(received.path).ok_or(Discard::Unexpected)?;
        let mut outlet = self.ports.outlet(route.clone());
        let request = udt::screen(self.now, &self.cookies, received.path, &received.datagram, &mut outlet)?;
        Ok(request.map(|request| (request, route)))
    }

    /// An ID that leads to this worker and is hard to guess.
    pub(super) fn new_socket_id(&self, is_taken: impl Fn(SocketId) -> bool) -> SocketId {
        SocketId::random(&mut rand::rng(), self.index, is_taken)
    }

    pub(super) fn seat(&self) -> Seat {
        Seat { worker: self.index, workers: self.workers.len() }
    }

    /// The worker that must handle a packet for `id`, if it is another.
    pub(super) fn other_owner(&self, id: SocketId, packet: &Received) -> Option<usize> {
        let owner = match id {
            SocketId::LISTENER => {
                self.tunnel_port.filter(|&port| udp::covers(port, packet.path.local))?;
                tunnel::requested_lane(&packet.datagram) % self.workers.len()
            }
            _ => id.shard(),
        };
        (owner != self.index && owner < self.workers.len()).then_some(owner)
    }

    /// A function that any thread may call, to have `then` run on this worker.
    pub(super) fn callback<T: Send + 'static>(
        &self,
        then: impl FnOnce(&mut Worker, T) + Send + 'static,
    ) -> Box<dyn FnOnce(T) + Send> {
        let this = self.workers[self.index].clone();
        Box::new(move |answer| this.post(job(move |worker| then(worker, answer))))
    }

    /// Has `name` looked up elsewhere, and runs `then` on this worker with the answer.
    pub(super) fn resolve(
        &self,
        name: Arc<str>,
        then: impl FnOnce(&mut Worker, io::Result<Vec<SocketAddr>>) + Send + 'static,
    ) {
        self.resolver.resolve(name, self.callback(then));
    }

    /// Ends a flow that never got a stream.
    pub(crate) fn refuse(&mut self, order: Order, failure: Failure) {
        self.counters.add(Counter::FlowsOpened, 1);
        self.counters.add(Counter::FlowsReset, 1);
        if self.may_log() {
            tracing::warn!(peer = order.request.peers.join(", "), "a new flow is reset: {failure}");
        }
        order.refuse(failure);
    }

    /// Whether to write a log line that the network can provoke.
    pub(super) fn may_log(&mut self) -> bool {
        self.log.take(self.now, LOG_INTERVAL, LOG_BURST)
    }
}
