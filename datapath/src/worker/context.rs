//! What all parts of a worker share.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use longhaul_proto::wire::SocketId;
use longhaul_proto::{CookieJar, Instant};
use nix::poll::PollFlags;

use super::budget::Budget;
use super::timers::Timers;
use super::{Worker, WorkerAddress, job};
use crate::Resolver;
use crate::counters::Counters;
use crate::port::{Ports, udp};
use crate::reactor::Reactor;

/// The low bits of a socket ID name the worker that has the connection.
const WORKER_BITS: u32 = 6;
const LOG_LINES_PER_SECOND: u32 = 10;

/// Whatever in a worker can be woken, by a descriptor or by a timer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Token {
    Mail,
    Xdp,
    Udp(usize),
    Listener(usize),
    Flow(usize),
    Bridged(SocketId),
}

pub(crate) struct Context {
    /// The time at which this phase of the turn began.
    pub(crate) now: Instant,
    pub(super) epoch: std::time::Instant,
    pub(crate) reactor: Reactor<Token>,
    pub(crate) ports: Ports,
    pub(super) timers: Timers,
    pub(super) budget: Budget,
    pub(crate) counters: Arc<Counters>,
    pub(super) cookies: CookieJar,
    pub(super) log: LogLimit,
    pub(super) is_draining: bool,
    pub(super) index: usize,
    pub(super) workers: Arc<[WorkerAddress]>,
    pub(super) resolver: Arc<dyn Resolver>,
}

impl Context {
    pub(super) fn read_clock(&mut self) {
        self.now = Instant::ZERO + self.epoch.elapsed();
    }

    pub(crate) fn add_socket(&mut self, socket: udp::Bound) {
        let (index, fd) = self.ports.add_socket(udp::Socket::new(socket));
        // It is watched for as long as the reactor lives.
        _ = self.reactor.watch(fd, PollFlags::POLLIN, Token::Udp(index));
    }

    /// An ID that leads to this worker and is hard to guess.
    pub(super) fn new_socket_id(&self, is_taken: impl Fn(SocketId) -> bool) -> SocketId {
        loop {
            let id =
                SocketId(rand::random_range(1..1 << (31 - WORKER_BITS)) << WORKER_BITS | self.index as u32);
            if !is_taken(id) {
                return id;
            }
        }
    }

    /// The worker that issued `id`, if it is another.
    pub(super) fn other_owner(&self, id: SocketId) -> Option<&WorkerAddress> {
        let index = id.0 as usize % (1 << WORKER_BITS);
        self.workers.get(index).filter(|_| index != self.index && id != SocketId::LISTENER)
    }

    /// Has `name` looked up elsewhere, and runs `then` on this worker with the answer.
    pub(super) fn resolve(
        &self,
        name: Arc<str>,
        then: impl FnOnce(&mut Worker, io::Result<Vec<SocketAddr>>) + Send + 'static,
    ) {
        let this = self.workers[self.index].clone();
        self.resolver
            .resolve(name, Box::new(move |answer| this.post(job(move |worker| then(worker, answer)))));
    }

    /// Whether to write a log line that the network can provoke.
    pub(super) fn may_log(&mut self) -> bool {
        if self.now >= self.log.until {
            self.log = LogLimit { until: self.now + Duration::from_secs(1), lines: 0 };
        }
        self.log.lines = self.log.lines.saturating_add(1);
        self.log.lines <= LOG_LINES_PER_SECOND
    }
}

#[derive(Default)]
pub(super) struct LogLimit {
    until: Instant,
    lines: u32,
}
