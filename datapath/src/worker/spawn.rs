//! Builds a worker on its own thread.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::JoinHandle;

use longhaul_proto::CookieJar;
use nix::poll::PollFlags;

use super::{Context, Job, Token, Worker, WorkerAddress};
use crate::counters::Counters;
use crate::dispatcher::Dispatcher;
use crate::frame::{Layout, Memory, Pool};
use crate::mailbox::Mailbox;
use crate::port::{Hops, Ports};
use crate::reactor::Reactor;
use crate::watcher::Subscriber;
use crate::{Error, Resolver};

/// What a worker is made from.
pub(crate) struct Kit {
    pub(crate) index: usize,
    pub(crate) core: Option<usize>,
    pub(crate) busy_poll: bool,
    pub(crate) layout: Layout,
    pub(crate) mtu: usize,
    pub(crate) watcher: Option<Subscriber>,
    pub(crate) receive_budget: usize,
    pub(crate) mailbox: Mailbox<Job>,
    pub(crate) workers: Arc<[WorkerAddress]>,
    pub(crate) dispatcher: Arc<Dispatcher>,
    pub(crate) counters: Arc<Counters>,
    /// The same for all workers, as is `epoch`: a handshake may reach a different one at each step.
    pub(crate) cookies: CookieJar,
    pub(crate) epoch: std::time::Instant,
    pub(crate) resolver: Arc<dyn Resolver>,
}

/// Returns once the worker runs.
pub(crate) fn spawn(kit: Kit) -> Result<JoinHandle<()>, Error> {
    let (report_failure, failure) = crossbeam_channel::bounded(1);
    let thread = std::thread::Builder::new().name(format!("worker-{}", kit.index)).spawn(move || {
        let _guard = AbortOnPanic;
        match build(kit) {
            Ok(worker) => {
                drop(report_failure);
                worker.run();
            }
            Err(error) => _ = report_failure.send(error),
        }
    });
    let thread = thread.map_err(Error::Resources)?;
    failure.recv().map_or(Ok(thread), Err)
}

fn build(kit: Kit) -> Result<Worker, Error> {
    if let Some(id) = kit.core
        && !core_affinity::set_for_current(core_affinity::CoreId { id })
    {
        return Err(Error::Pin(id));
    }
    let memory =
        if kit.watcher.is_some() { Memory::for_locking(kit.layout) } else { Memory::new(kit.layout) };
    let pool = Pool::new(memory.map_err(Error::Resources)?);
    let ports = Ports::new(pool, kit.mtu, kit.watcher.clone().map(Hops::new), kit.counters.clone());
    let mut reactor = Reactor::new().map_err(Error::IoUring)?;
    // It is watched for as long as the reactor lives.
    _ = reactor.watch(kit.mailbox.as_fd(), PollFlags::POLLIN, Token::Mail);

    let context = Context {
        now: longhaul_proto::Instant::ZERO + kit.epoch.elapsed(),
        epoch: kit.epoch,
        reactor,
        ports,
        registrations: Default::default(),
        watcher: kit.watcher,
        xdp_watches: Vec::new(),
        busy_poll: kit.busy_poll,
        timers: Default::default(),
        budget: super::budget::Budget::new(kit.receive_budget),
        load: Default::default(),
        counters: kit.counters,
        cookies: kit.cookies,
        log: Default::default(),
        is_draining: false,
        index: kit.index,
        tunnel_port: None,
        workers: kit.workers,
        dispatcher: kit.dispatcher,
        resolver: kit.resolver,
    };
    Ok(Worker::new(context, kit.mailbox))
}

/// A gateway that has lost a worker would swallow that worker's flows while it looks healthy.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::process::abort();
        }
    }
}
