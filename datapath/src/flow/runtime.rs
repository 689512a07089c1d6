//! A worker's clock, readiness and timers, and the other things that every part of it needs.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use longhaul_proto::tunnel::LaneId;
use longhaul_proto::wire::SocketId;
use longhaul_proto::{Instant, TokenBucket};

use super::Hairpins;
use super::dial_queue::DialQueue;
use crate::buffer::Pool;
use crate::command::Lookups;
use crate::counters::Counters;
use crate::settings::Keepalive;
use crate::sys::Timers;
use crate::sys::reactor::Reactor;

const LOG_INTERVAL: Duration = Duration::from_millis(200);
const LOG_BURST: u32 = 20;

/// Whatever in a worker can be woken, by a descriptor or by a timer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Token {
    Commands,
    SocketCommands,
    Handoff,
    Xdp,
    Udp(usize),
    Listener(usize),
    Flow(usize),
    Bridge(SocketId),
    Socket(SocketId),
    Lane(LaneId),
    Raw,
    Housekeeping,
}

pub(crate) struct Runtime {
    /// The time at which this phase of the turn began.
    pub(crate) now: Instant,
    epoch: std::time::Instant,
    pub(crate) reactor: Reactor<Token>,
    pub(crate) timers: Timers<Token>,
    pub(crate) pool: Pool,
    pub(crate) counters: Arc<Counters>,
    pub(crate) lookups: Lookups,
    /// For the sockets that are dialled.
    pub(super) keepalive: Keepalive,
    pub(super) dials: DialQueue,
    pub(crate) hairpins: Hairpins,
    log: TokenBucket,
}

impl Runtime {
    /// Must be called on the thread that will use it.
    pub(crate) fn new(
        epoch: std::time::Instant,
        pool: Pool,
        counters: Arc<Counters>,
        lookups: Lookups,
        keepalive: Keepalive,
        hairpins: Hairpins,
    ) -> io::Result<Self> {
        Ok(Self {
            now: Instant::ZERO + epoch.elapsed(),
            epoch,
            reactor: Reactor::new()?,
            timers: Timers::new(),
            pool,
            counters,
            lookups,
            keepalive,
            hairpins,
            dials: DialQueue::default(),
            log: TokenBucket::default(),
        })
    }

    pub(crate) fn read_clock(&mut self) {
        self.now = Instant::ZERO + self.epoch.elapsed();
    }

    /// Whether to write a log line that the network can provoke.
    pub(crate) fn may_log(&mut self) -> bool {
        self.log.take(self.now, LOG_INTERVAL, LOG_BURST)
    }
}
