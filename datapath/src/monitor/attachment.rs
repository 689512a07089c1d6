//! Puts the XDP program and the workers' AF_XDP sockets on an interface, and takes them off again.

use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use longhaul_ebpf::{AttachMode, Steering};

use crate::buffer::Layout;
use crate::command::{Command, WorkerAddress, XdpCommand};
use crate::net::xdp::{self, Handle, Refusal, RxRings, Unbound};
use crate::settings::Mode;
use crate::sys::netlink::{Link, Netlink, Nic};
use crate::sys::{lock, retry_while_busy};

/// How long a worker may take to lend its frames.
const TIMEOUT: Duration = Duration::from_secs(10);

/// The sockets that are open, as any thread may ask about them.
#[derive(Default)]
pub(super) struct Handles {
    open: Vec<Handle>,
    /// The overflows of those that have been closed.
    earlier_overflows: u64,
}

impl Handles {
    pub(super) fn overflows(&self) -> u64 {
        self.earlier_overflows + self.open.iter().map(Handle::overflows).sum::<u64>()
    }
}

/// Dropping it takes the program off its interface.
pub(super) struct Attachment {
    pub(super) steering: Steering,
    pub(super) handles: Arc<Mutex<Handles>>,
    workers: Arc<[WorkerAddress]>,
    cores: Vec<Option<usize>>,
    layout: Layout,
    /// While frames are lent: the interface's index, and how many of its queues may have some.
    lent_to: Option<(u32, u32)>,
}

impl Attachment {
    pub(super) fn new(
        steering: Steering,
        workers: Arc<[WorkerAddress]>,
        cores: Vec<Option<usize>>,
        layout: Layout,
    ) -> Self {
        Self { steering, handles: Arc::default(), workers, cores, layout, lent_to: None }
    }

    pub(super) fn workers(&self) -> usize {
        self.workers.len()
    }

    /// Puts a new socket on every queue. A program that is attached stays so, which spares the link a reset.
    /// After an error nothing is attached.
    pub(super) fn attach(
        &mut self,
        mode: Mode,
        link: &Link,
        nic: &Nic,
        netlink: &mut Netlink,
    ) -> Result<(), Refusal> {
        self.try_attach(mode, link, nic, netlink).inspect_err(|_| self.detach())
    }

    /// All memory is locked before a queue is touched, and the program comes last: most drivers take their buffers
    /// from the fill rings at that moment, and reset the link.
    fn try_attach(
        &mut self,
        mode: Mode,
        link: &Link,
        nic: &Nic,
        netlink: &mut Netlink,
    ) -> Result<(), Refusal> {
        let by_socket = |error| Refusal::by_socket(&link.name, mode, &error);
        let by_program = |error| Refusal::by_program(&link.name, &error);
        let rings = xdp::check(mode, link, nic, self.layout, self.workers.len())?;
        if !self.steering.is_attached() {
            await_no_program(link, netlink)?;
        }
        self.close_sockets().map_err(by_socket)?;

        let queues = nic.queues() as u32;
        let mut prepared = Vec::new();
        self.lent_to = Some((link.index, 0));
        for worker in 0..self.workers.len().min(queues as usize) {
            let ids = Vec::from_iter((worker as u32..queues).step_by(self.workers.len()));
            prepared.push(self.prepare(worker, &ids, rings).map_err(by_socket)?);
        }

        self.lent_to = Some((link.index, queues));
        let zero_copy = mode == Mode::XdpZeroCopy;
        for (worker, sockets) in self.workers.iter().zip(prepared) {
            let bound = sockets.bind(link.index, zero_copy).map_err(by_socket)?;
            if zero_copy && !bound.is_zero_copy() {
                return Err(Refusal::NoZeroCopy(link.name.clone()));
            }
            for handle in bound.handles().map_err(by_socket)? {
                self.steering.set_socket(handle.queue, handle.as_fd()).map_err(by_program)?;
                lock(&self.handles).open.push(handle);
            }
            worker.post(Command::Xdp(XdpCommand::Open(bound)));
        }

        if !self.steering.is_attached() {
            let place = if mode == Mode::XdpGeneric { AttachMode::Generic } else { AttachMode::Native };
            self.steering.attach(link.index, place).map_err(by_program)?;
        }
        Ok(())
    }

    /// Makes a worker's sockets on that worker's core, so that its frames and rings lie on its NUMA node.
    fn prepare(&self, worker: usize, ids: &[u32], rings: RxRings) -> io::Result<Unbound> {
        let (reply, answer) = oneshot::channel();
        self.workers[worker].post(Command::Xdp(XdpCommand::Lend(rings.lent * ids.len(), reply)));
        let loan = answer.recv_timeout(TIMEOUT).map_err(|_| io::Error::other("a worker does not answer"))?;
        let core = self.cores[worker];
        std::thread::scope(|scope| {
            let on_core = std::thread::Builder::new().spawn_scoped(scope, move || {
                if let Some(id) = core {
                    core_affinity::set_for_current(core_affinity::CoreId { id });
                }
                Unbound::new(loan, ids, rings)
            });
            on_core?.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// Gives the NIC back to the kernel. The program goes first, so that no queue is restarted on its own.
    pub(super) fn detach(&mut self) {
        self.steering.detach();
        if let Err(error) = self.close_sockets() {
            tracing::debug!(%error, "frames stay lent until AF_XDP's queues are free");
        }
    }

    /// Closes the sockets, and returns their frames to the workers once the kernel has let go.
    fn close_sockets(&mut self) -> io::Result<()> {
        let Some((interface, queues)) = self.lent_to else { return Ok(()) };
        for worker in self.workers.iter() {
            worker.post(Command::Xdp(XdpCommand::Close));
        }
        let mut handles = lock(&self.handles);
        handles.earlier_overflows = handles.overflows();
        let closing = std::mem::take(&mut handles.open);
        drop(handles);
        drop(closing);

        let released = xdp::await_release(interface, 0..queues)?;
        self.lent_to = None;
        for worker in self.workers.iter() {
            worker.post(Command::Xdp(XdpCommand::Reclaim(released.clone())));
        }
        Ok(())
    }

    /// Whether the kernel has unbound our sockets, which it does when their interface goes.
    pub(super) fn has_lost_interface(&self) -> bool {
        lock(&self.handles).open.first().is_some_and(Handle::has_lost_interface)
    }
}

/// Gives a predecessor that was just killed time to let go. A bind would restart queues under another's program.
fn await_no_program(link: &Link, netlink: &mut Netlink) -> Result<(), Refusal> {
    let outcome = retry_while_busy(libc::EBUSY, || match netlink.link(link.index) {
        Ok(Some(Link { xdp_program: Some(_), .. })) => Err(io::Error::from_raw_os_error(libc::EBUSY)),
        _ => Ok(()),
    });
    outcome.map_err(|_| {
        Refusal::Other(format!(
            "another XDP program is attached to {}; \
             find it with `ip link show` and stop its owner, or set datapath = \"udp\"",
            link.name
        ))
    })
}
