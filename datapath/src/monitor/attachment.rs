//! Puts the XDP program and the workers' AF_XDP sockets on devices, and takes them off again.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use longhaul_ebpf::{AttachMode, Steering};

use crate::buffer::Layout;
use crate::command::{Command, WorkerAddress, XdpCommand};
use crate::net::xdp::{self, DeviceCounts, Handle, Refusal, RxRings, Unbound};
use crate::plan::Device;
use crate::settings::{DeviceReport, Mode};
use crate::sys::netlink::{Link, Netlink};
use crate::sys::{lock, retry_while_busy};

/// How long a worker may take to lend its frames.
const TIMEOUT: Duration = Duration::from_secs(10);

/// The sockets that are open, as any thread may ask about them.
#[derive(Default)]
pub(super) struct Handles {
    /// With the index of each one's device.
    open: Vec<(u32, Handle)>,
    /// By name, those that XDP is on or has been on.
    devices: BTreeMap<String, (Mode, Arc<DeviceCounts>)>,
    /// The overflows of those that have been closed.
    earlier_overflows: u64,
}

impl Handles {
    pub(super) fn overflows(&self) -> u64 {
        self.earlier_overflows + self.open.iter().map(|(_, handle)| handle.overflows()).sum::<u64>()
    }

    pub(super) fn devices(&self) -> impl Iterator<Item = DeviceReport> {
        self.devices.iter().map(|(name, (mode, counts))| DeviceReport {
            name: name.clone(),
            mode: *mode,
            packets_sent: counts.sent.load(Relaxed),
            packets_received: counts.received.load(Relaxed),
        })
    }
}

/// Dropping it takes the program off its devices.
pub(super) struct Attachment {
    pub(super) steering: Steering,
    pub(super) handles: Arc<Mutex<Handles>>,
    workers: Arc<[WorkerAddress]>,
    cores: Vec<Option<usize>>,
    layout: Layout,
    /// While frames are lent: the devices' queues that may have some.
    lent_to: Option<Vec<(u32, u32)>>,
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
        devices: &[Device],
        netlink: &mut Netlink,
    ) -> Result<(), Refusal> {
        self.try_attach(mode, devices, netlink).inspect_err(|_| self.detach())
    }

    /// All memory is locked before a queue is touched, and the program comes last: most drivers take their buffers
    /// from the fill rings at that moment, and reset the link.
    fn try_attach(&mut self, mode: Mode, devices: &[Device], netlink: &mut Netlink) -> Result<(), Refusal> {
        let (name, workers) = (&devices[0].link.name, self.workers.len());
        let mut rings = Vec::new();
        for Device { link, nic, .. } in devices {
            rings.push(xdp::check(mode, link, nic, self.layout.part(devices.len()), workers)?);
            if !self.steering.is_attached(link.index) {
                await_no_program(link, netlink)?;
            }
        }
        self.close_sockets().map_err(|error| Refusal::by_socket(name, mode, &error))?;
        let indices = Vec::from_iter(devices.iter().map(|device| device.link.index));
        self.steering.set_devices(&indices).map_err(|error| Refusal::by_program(name, &error))?;

        self.lent_to = Some(Vec::new());
        let mut prepared = Vec::new();
        for (Device { link, nic, .. }, rings) in devices.iter().zip(rings) {
            let prepare = |worker: usize| {
                let ids = Vec::from_iter((worker as u32..nic.queues() as u32).step_by(workers));
                self.prepare(worker, &ids, rings)
                    .map_err(|error| Refusal::by_socket(&link.name, mode, &error))
            };
            prepared.push((0..workers.min(nic.queues())).map(prepare).collect::<Result<Vec<_>, _>>()?);
        }
        devices.iter().zip(prepared).try_for_each(|(device, sockets)| self.bind(mode, device, sockets))
    }

    /// `prepared` has each worker's sockets.
    fn bind(&mut self, mode: Mode, device: &Device, prepared: Vec<Unbound>) -> Result<(), Refusal> {
        let &Device { link: Link { index, ref name, .. }, ref nic, uplink } = device;
        let by_socket = |error| Refusal::by_socket(name, mode, &error);
        let by_program = |error| Refusal::by_program(name, &error);
        let (zero_copy, is_multi_buffer) = (mode == Mode::XdpZeroCopy, xdp::is_multi_buffer(mode, nic));
        let counts = lock(&self.handles).devices.get(name).map(|known| known.1.clone()).unwrap_or_default();
        let target = xdp::Device { index, uplink, is_multi_buffer, counts };

        self.lent_to.get_or_insert_default().extend((0..nic.queues() as u32).map(|queue| (index, queue)));
        for (worker, sockets) in self.workers.iter().zip(prepared) {
            let bound = sockets.bind(target.clone(), zero_copy).map_err(by_socket)?;
            if zero_copy && !bound.is_zero_copy() {
                return Err(Refusal::NoZeroCopy(name.clone()));
            }
            for handle in bound.handles().map_err(by_socket)? {
                self.steering.set_socket(index, handle.queue, handle.as_fd()).map_err(by_program)?;
                lock(&self.handles).open.push((index, handle));
            }
            worker.post(Command::Xdp(XdpCommand::Open(bound)));
        }

        if !self.steering.is_attached(index) {
            let place = match mode {
                Mode::XdpGeneric => AttachMode::Generic,
                _ if is_multi_buffer => AttachMode::MultiBuffer,
                _ => AttachMode::Native,
            };
            self.steering.attach(index, place).map_err(by_program)?;
        }
        lock(&self.handles).devices.insert(name.clone(), (mode, target.counts));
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
        let Some(queues) = self.lent_to.clone() else { return Ok(()) };
        for worker in self.workers.iter() {
            worker.post(Command::Xdp(XdpCommand::Close));
        }
        let mut handles = lock(&self.handles);
        handles.earlier_overflows = handles.overflows();
        let closing = std::mem::take(&mut handles.open);
        handles.devices.values_mut().for_each(|(mode, _)| *mode = Mode::Udp);
        drop(handles);
        drop(closing);

        let released = xdp::await_release(queues)?;
        self.lent_to = None;
        for worker in self.workers.iter() {
            worker.post(Command::Xdp(XdpCommand::Reclaim(released.clone())));
        }
        Ok(())
    }

    /// Whether the kernel has unbound our sockets from a device, which it does when that goes.
    pub(super) fn has_lost(&self, device: u32) -> bool {
        let handles = lock(&self.handles);
        handles.open.iter().find(|open| open.0 == device).is_some_and(|open| open.1.has_lost_interface())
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
