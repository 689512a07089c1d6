//! A thread that follows the kernel on behalf of the AF_XDP ports: their interface, its addresses, and next hops.

mod addresses;
mod attachment;
mod echo;
mod interface;
mod next_hops;
mod self_test;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use addresses::Addresses;
use attachment::{Attachment, Handles};
pub(crate) use interface::Choice;
use interface::{Interface, Outcome};
use longhaul_ebpf::{CounterMap, Sessions, Steering};
use longhaul_proto::wire::SocketId;
use next_hops::NextHops;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::frame::Layout;
use crate::ip::{ETHERNET_LEN, Service};
use crate::mailbox::{Address, Mailbox, mailbox};
use crate::netlink::{Changes, Link, Netlink, Nic};
use crate::port::Ends;
use crate::port::xdp::Refusal;
use crate::worker::WorkerAddress;
use crate::{Error, Report, Totals};

/// The time between two rounds of the self-test, and between two looks at the NIC's queues.
const TICK: Duration = Duration::from_secs(1);
/// The program has room for this many queues at least, in case the interface gets more.
const MIN_QUEUE_SLOTS: u32 = 256;
/// Changes come in bursts, and each look costs a few system calls per path.
const SETTLE: Duration = Duration::from_millis(2);

enum Request {
    Follow(usize, Ends),
    Forget(usize, Ends),
    /// Steer what this socket would receive.
    Steer(SocketAddr, Service),
    /// Undo one `Steer`.
    Unsteer(SocketAddr),
    /// Attach after this delay.
    Attach(Duration, Outcome),
    /// A worker's driver has stopped sending.
    Stalled,
    Stop,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A worker's line to the watcher.
#[derive(Clone)]
pub(crate) struct Subscriber {
    worker: usize,
    watcher: Address<Request>,
    sessions: Arc<Mutex<Sessions>>,
}

impl Subscriber {
    pub(crate) fn follow(&self, ends: Ends) {
        self.watcher.post(Request::Follow(self.worker, ends));
    }

    pub(crate) fn forget(&self, ends: Ends) {
        self.watcher.post(Request::Forget(self.worker, ends));
    }

    pub(crate) fn steer(&self, address: SocketAddr, service: Service) {
        self.watcher.post(Request::Steer(address, service));
    }

    pub(crate) fn report_stall(&self) {
        self.watcher.post(Request::Stalled);
    }

    pub(crate) fn unsteer(&self, address: SocketAddr) {
        self.watcher.post(Request::Unsteer(address));
    }

    /// Has XDP let tunnel packets through for `new` in place of `old`. Unlike the rest this is done at once,
    /// since the peer may answer within microseconds.
    pub(crate) fn replace_sessions(&self, old: &[SocketId], new: &[SocketId]) {
        let mut sessions = lock(&self.sessions);
        let inserted = new.iter().try_for_each(|id| sessions.insert(id.0));
        if let Err(error) = inserted.and_then(|()| old.iter().try_for_each(|id| sessions.remove(id.0))) {
            tracing::error!("{error}");
        }
    }
}

/// The XDP program, loaded for an interface and not yet on it.
pub(crate) struct Program {
    link: Link,
    steering: Steering,
    sessions: Sessions,
}

impl Program {
    pub(crate) fn load(link: &Link, nic: &Nic) -> Result<Self, Refusal> {
        let slots = MIN_QUEUE_SLOTS.max(nic.queues() as u32);
        match Steering::load(slots, link.mtu + ETHERNET_LEN as u32) {
            Ok((steering, sessions)) => Ok(Self { link: link.clone(), steering, sessions }),
            Err(error) => Err(Refusal::by_program(&link.name, &error)),
        }
    }
}

/// What the watcher is made from.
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

/// The running watcher. Dropping it detaches the XDP program.
pub(crate) struct Watcher {
    address: Address<Request>,
    counters: Arc<CounterMap>,
    handles: Arc<Mutex<Handles>>,
    sessions: Arc<Mutex<Sessions>>,
    failure: Mutex<Option<oneshot::Receiver<Error>>>,
    thread: Option<JoinHandle<()>>,
}

impl Watcher {
    /// It leaves the interface alone until [`attach`](Self::attach) is called.
    pub(crate) fn start(setup: Setup) -> io::Result<Self> {
        let Program { link, steering, sessions } = setup.program;
        let (address, requests) = mailbox()?;
        let (report_failure, failure) = oneshot::channel();
        let counters = steering.counters().clone();
        let attachment = Attachment::new(steering, setup.workers.clone(), setup.cores, setup.layout);
        let handles = attachment.handles.clone();
        let task = Task {
            changes: Changes::subscribe()?,
            netlink: Netlink::open()?,
            addresses: Addresses::default(),
            interface: Interface::new(attachment, link, setup.choice, setup.report, report_failure),
            next_hops: NextHops::new(setup.workers, setup.remote_addresses),
        };
        let thread = std::thread::Builder::new().name("watcher".into()).spawn(move || task.run(&requests))?;
        Ok(Self {
            address,
            counters,
            handles,
            sessions: Arc::new(Mutex::new(sessions)),
            failure: Mutex::new(Some(failure)),
            thread: Some(thread),
        })
    }

    pub(crate) fn subscriber(&self, worker: usize) -> Subscriber {
        Subscriber { worker, watcher: self.address.clone(), sessions: self.sessions.clone() }
    }

    /// Has the XDP program steer to AF_XDP what a socket bound to `address` would receive.
    pub(crate) fn steer(&self, address: SocketAddr, service: Service) {
        self.address.post(Request::Steer(address, service));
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

    pub(crate) fn add_counts(&self, totals: &mut Totals) {
        if let Ok(counters) = self.counters.read() {
            totals.include_xdp(counters, lock(&self.handles).overflows());
        }
    }
}

impl Drop for Watcher {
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
    interface: Interface,
    next_hops: NextHops,
}

impl Task {
    fn run(mut self, requests: &Mailbox<Request>) {
        let mut next_tick = Instant::now();
        loop {
            let mut sources =
                [requests.as_fd(), self.changes.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            // Rounded up, or the last millisecond would be spent spinning.
            let rest = next_tick.saturating_duration_since(Instant::now()).as_millis() as u16 + 1;
            _ = poll(&mut sources, PollTimeout::from(self.interface.needs_ticks().then_some(rest)));

            // One look serves all requests that have gathered.
            let mut is_stale = false;
            for request in (0..requests.open()).filter_map(|_| requests.take()) {
                is_stale |= !matches!(request, Request::Follow(..) | Request::Forget(..));
                match request {
                    Request::Follow(worker, ends) => {
                        self.next_hops.follow(worker, ends, self.interface.usable(), &mut self.netlink)
                    }
                    Request::Forget(worker, ends) => self.next_hops.forget(worker, ends),
                    Request::Steer(address, service) => self.addresses.add(address, service),
                    Request::Unsteer(address) => self.addresses.remove(address),
                    Request::Attach(delay, outcome) => {
                        self.refresh();
                        self.interface.start(delay, outcome, &mut self.netlink);
                    }
                    Request::Stalled => self.interface.on_stall(&mut self.netlink),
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

    fn refresh(&mut self) {
        let followed = self.interface.refresh(&mut self.netlink);
        let steered = self.addresses.steer(&mut self.interface.attachment.steering, &mut self.netlink);
        if let Err(error) = followed.and(steered) {
            tracing::warn!(%error, "cannot follow the interface; its packets may take the kernel's slower path");
        }
        self.next_hops.refresh(self.interface.usable(), &mut self.netlink);
    }

    fn tick(&mut self) {
        let was_usable = self.interface.usable().is_some();
        if self.interface.needs_ticks() && self.interface.refresh(&mut self.netlink).is_ok() {
            self.interface
                .tick(|link, netlink| self.next_hops.any_neighbour(link, netlink), &mut self.netlink);
        }
        if self.interface.usable().is_some() != was_usable {
            self.refresh();
        }
    }
}
