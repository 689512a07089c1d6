//! Builds a worker on its own thread.

use std::sync::Arc;
use std::thread::JoinHandle;

use longhaul_proto::CookieJar;
use longhaul_proto::tunnel::Shard;

use super::{Handoff, Worker};
use crate::buffer::{Layout, Memory, Pool};
use crate::command::{Command, Lookups};
use crate::counters::Counters;
use crate::error::Error;
use crate::flow::{Hairpins, Runtime};
use crate::net::PacketIo;
use crate::settings::Keepalive;
use crate::sys::mailbox::Mailbox;
use crate::sys::reactor::ReactorKind;
use crate::transport::{Accountant, Context, CpuLoad, MonitorLink, Network};

/// What a worker is made from.
pub(crate) struct WorkerConfig {
    pub(crate) shard: Shard,
    pub(crate) core: Option<usize>,
    pub(crate) busy_poll: bool,
    pub(crate) keepalive: Keepalive,
    pub(crate) layout: Layout,
    pub(crate) receive_budget: usize,
    pub(crate) mtu: usize,
    pub(crate) commands: Mailbox<Command>,
    pub(crate) handoff: Handoff,
    pub(crate) monitor: Option<MonitorLink>,
    pub(crate) lookups: Lookups,
    pub(crate) counters: Arc<Counters>,
    pub(crate) hairpins: Hairpins,
    /// The same for all workers, as is `epoch`: a handshake may reach a different one at each step.
    pub(crate) cookies: CookieJar,
    pub(crate) epoch: std::time::Instant,
}

/// Returns once the worker runs.
pub(crate) fn spawn(config: WorkerConfig) -> Result<(JoinHandle<()>, ReactorKind), Error> {
    let (report, outcome) = crossbeam_channel::bounded(1);
    let thread =
        std::thread::Builder::new().name(format!("worker-{}", config.shard.worker)).spawn(move || {
            let _guard = AbortOnPanic;
            match build(config) {
                Ok(worker) => {
                    _ = report.send(Ok(worker.context.runtime.reactor.kind().clone()));
                    worker.run();
                }
                Err(error) => _ = report.send(Err(error)),
            }
        });
    let thread = thread.map_err(Error::Resources)?;
    Ok((thread, outcome.recv().expect("a worker reports, or aborts the process")?))
}

fn build(config: WorkerConfig) -> Result<Worker, Error> {
    if let Some(id) = config.core
        && !core_affinity::set_for_current(core_affinity::CoreId { id })
    {
        return Err(Error::Pin(id));
    }
    let may_get_xdp = config.monitor.is_some();
    let memory = if may_get_xdp { Memory::for_locking(config.layout) } else { Memory::new(config.layout) };
    let pool = Pool::new(memory.map_err(Error::Resources)?);
    let io = PacketIo::new(pool.clone(), config.mtu, may_get_xdp, config.counters.clone());
    let context = Context {
        runtime: Runtime::new(
            config.epoch,
            pool.clone(),
            config.counters,
            config.lookups,
            config.keepalive,
            config.hairpins,
        )
        .map_err(Error::Resources)?,
        network: Network::new(io, config.shard, config.monitor, config.cookies),
        memory: Accountant::new(pool, config.receive_budget),
        cpu: CpuLoad::default(),
        is_draining: false,
    };
    Ok(Worker::new(context, config.commands, config.handoff, config.busy_poll))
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
