//! A thread that follows the kernel on behalf of the AF_XDP sockets: their devices, the host's addresses, and next hops.

mod addresses;
mod attachment;
mod echo;
mod interface;
mod next_hops;
mod self_test;
mod uplinks;

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use addresses::Addresses;
use attachment::{Attachment, Handles};
pub(crate) use interface::Choice;
use interface::{Interface, Outcome};
use longhaul_ebpf::{CounterMap, Sessions, Steering};
use next_hops::NextHops;
use uplinks::Uplinks;

use crate::buffer::Layout;
use crate::command::{Command, NetworkEvent, WorkerAddress, XdpCommand};
use crate::counters::Totals;
use crate::error::Error;
use crate::net::HopChange;
use crate::net::ip::ETHERNET_LEN;
use crate::net::xdp::Refusal;
use crate::plan::Plan;
use crate::settings::{DeviceReport, Report};
use crate::sys::mailbox::{Address, Mailbox, mailbox};
use crate::sys::netlink::{Changes, Netlink};
use crate::sys::{await_readable, lock};
use crate::transport::MonitorLink;

/// The time between two rounds of the self-test, and between two looks at the NIC's queues.
const TICK: Duration = Duration::from_secs(1);
/// The program has room for this many queues at least, in case the interface gets more.
const MIN_QUEUE_SLOTS: u32 = 256;
/// Changes come in bursts, and each look costs a few system calls per path.
const SETTLE: Duration = Duration::from_millis(2);

/// What the control plane asks of the monitor.
enum Request {
    /// Attach after this delay.
    Attach(Duration, Outcome),
    Stop,
}

/// The XDP program, loaded for some uplinks and not yet on them.
pub(crate) struct Program {
    uplinks: Uplinks,
    steering: Steering,
    sessions: Sessions,
}

impl Program {
    /// The plan must have a mode of XDP.
    pub(crate) fn load(plan: &Plan) -> Result<Self, Refusal> {
        let slots =
            plan.devices.iter().map(|device| device.nic.queues() as u32).fold(MIN_QUEUE_SLOTS, u32::max);
        let uplinks = Uplinks::new(&plan.uplinks);
        let mtu = plan.uplinks.iter().map(|uplink| uplink.link.mtu).fold(0, u32::max).min(plan.mtu as u32);
        match Steering::load(slots, mtu + ETHERNET_LEN as u32) {
            Ok((steering, sessions)) => Ok(Self { uplinks, steering, sessions }),
            Err(error) => Err(Refusal::by_program(&uplinks.link().name, &error)),
        }
    }
}

/// What the monitor is made from.
pub(crate) struct Setup {
    pub(crate) program: Program,
    pub(crate) choice: Choice,
    pub(crate) workers: Arc<[WorkerAddress]>,
    pub(crate) cores: Vec<Option<usize>>,
    pub(crate) layout: Layout,
    pub(crate) remote_addresses: Vec<IpAddr>,
    /// It keeps this current.
    pub(crate) report: Arc<Mutex<Report>>,
}

/// The running monitor. Dropping it detaches the XDP program.
pub(crate) struct Monitor {
    address: Address<Request>,
    counters: Arc<CounterMap>,
    handles: Arc<Mutex<Handles>>,
    link: MonitorLink,
    failure: Mutex<Option<oneshot::Receiver<Error>>>,
    thread: Option<JoinHandle<()>>,
}

impl Monitor {
    /// It leaves the interface alone until [`attach`](Self::attach) is called.
    pub(crate) fn start(setup: Setup) -> io::Result<Self> {
        let Program { uplinks, steering, sessions } = setup.program;
        let (address, requests) = mailbox()?;
        let (events, inbox) = mailbox()?;
        let (report_failure, failure) = oneshot::channel();
        let counters = steering.counters().clone();
        let attachment = Attachment::new(steering, setup.workers.clone(), setup.cores, setup.layout);
        let handles = attachment.handles.clone();
        let task = Task {
            changes: Changes::subscribe()?,
            netlink: Netlink::open()?,
            addresses: Addresses::default(),
            awaiting_steering: Vec::new(),
            workers: setup.workers.clone(),
            interface: Interface::new(attachment, uplinks, setup.choice, setup.report, report_failure),
            next_hops: NextHops::new(setup.workers, setup.remote_addresses),
        };
        let thread =
            std::thread::Builder::new().name("monitor".into()).spawn(move || task.run(&requests, &inbox))?;
        Ok(Self {
            address,
            counters,
            handles,
            link: MonitorLink { events, sessions: Arc::new(Mutex::new(sessions)) },
            failure: Mutex::new(Some(failure)),
            thread: Some(thread),
        })
    }

    pub(crate) fn link(&self) -> MonitorLink {
        self.link.clone()
    }

    pub(crate) async fn attach(&self, delay: Duration) -> Result<(), Error> {
        let (reply, outcome) = oneshot::channel();
        self.address.post(Request::Attach(delay, reply));
        outcome.await.unwrap_or_else(|stopped| Err(Error::Resources(io::Error::other(stopped))))
    }

    /// Waits until XDP was demanded and has failed. Only the first caller is told.
    pub(crate) async fn failure(&self) -> Option<Error> {
        let failure = lock(&self.failure).take()?;
        failure.await.ok()
    }

    pub(crate) fn add_devices(&self, devices: &mut Vec<DeviceReport>) {
        for report in lock(&self.handles).devices() {
            match devices.iter_mut().find(|known| known.name == report.name) {
                Some(known) => *known = report,
                None => devices.push(report),
            }
        }
    }

    pub(crate) fn add_counts(&self, totals: &mut Totals) {
        if let Ok(counters) = self.counters.read() {
            totals.include_xdp(counters, lock(&self.handles).overflows());
        }
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.address.post(Request::Stop);
        _ = self.thread.take().map(JoinHandle::join);
    }
}

/// What the thread owns.
struct Task {
    changes: Changes,
    netlink: Netlink,
    addresses: Addresses,
    /// The worker of each socket that has opened since the last refresh.
    awaiting_steering: Vec<usize>,
    workers: Arc<[WorkerAddress]>,
    interface: Interface,
    next_hops: NextHops,
}

impl Task {
    fn run(mut self, requests: &Mailbox<Request>, events: &Mailbox<NetworkEvent>) {
        let mut next_tick = Instant::now();
        loop {
            let rest =
                self.interface.needs_ticks().then(|| next_tick.saturating_duration_since(Instant::now()));
            let [routing, ipsec] = self.changes.fds();
            await_readable([requests.as_fd(), events.as_fd(), routing, ipsec], rest);

            // These are counted first, so that all that the workers reported before one is known by its turn.
            let request_count = requests.open();
            // One look serves all that has gathered.
            let mut is_stale = request_count > 0;
            for event in (0..events.open()).map_while(|_| events.take()) {
                is_stale |= !matches!(event, NetworkEvent::Hop { .. });
                self.handle(event);
            }
            for request in (0..request_count).map_while(|_| requests.take()) {
                match request {
                    Request::Attach(delay, outcome) => {
                        self.refresh();
                        self.interface.start(delay, outcome, &mut self.netlink);
                    }
                    Request::Stop => return,
                }
            }
            if self.changes.drain().unwrap_or(true) {
                self.refresh();
                std::thread::sleep(SETTLE);
            } else if is_stale {
                self.refresh();
            }
            if next_tick <= Instant::now() {
                self.tick();
                next_tick = Instant::now() + TICK;
            }
        }
    }

    fn handle(&mut self, event: NetworkEvent) {
        match event {
            NetworkEvent::Hop { worker, change: HopChange::Needed(ends) } => {
                self.next_hops.follow(worker, ends, &self.interface.usable(), &mut self.netlink);
            }
            NetworkEvent::Hop { worker, change: HopChange::Unused(ends) } => {
                self.next_hops.forget(worker, ends)
            }
            NetworkEvent::SocketOpened { worker, address, service } => {
                self.addresses.add(address, service);
                self.awaiting_steering.push(worker);
            }
            NetworkEvent::SocketClosed(address) => self.addresses.remove(address),
            NetworkEvent::XdpStalled { device } => self.interface.on_stall(device, &mut self.netlink),
        }
    }

    fn refresh(&mut self) {
        let followed = self.interface.refresh(&mut self.netlink);
        let steered = self.addresses.steer(&mut self.interface.attachment.steering, &mut self.netlink);
        if let Err(error) = followed.and(steered) {
            tracing::warn!(%error, "cannot follow the interface; its packets may take the kernel's slower path");
        }
        for worker in self.awaiting_steering.drain(..) {
            self.workers[worker].post(Command::Xdp(XdpCommand::SocketSteered));
        }
        self.next_hops.refresh(&self.interface.usable(), &mut self.netlink);
    }

    fn tick(&mut self) {
        let was_usable = self.interface.usable();
        if self.interface.needs_ticks() && self.interface.refresh(&mut self.netlink).is_ok() {
            self.interface
                .tick(|link, netlink| self.next_hops.any_neighbour(link, netlink), &mut self.netlink);
        }
        if self.interface.usable() != was_usable {
            self.refresh();
        }
    }
}
