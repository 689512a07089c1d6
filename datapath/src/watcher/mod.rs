//! A thread that follows the kernel on behalf of the AF_XDP ports: their interface, its addresses, and next hops.

mod interface;
mod next_hops;

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use interface::Interface;
use longhaul_ebpf::{Sessions, Steering};
use longhaul_proto::wire::SocketId;
use next_hops::NextHops;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::Report;
use crate::ip::Service;
use crate::mailbox::{Address, Mailbox, mailbox};
use crate::netlink::{Changes, Netlink};
use crate::port::Ends;
use crate::port::xdp::Attachment;
use crate::worker::WorkerAddress;

/// Changes come in bursts, and each look costs a few system calls per path.
const SETTLE: Duration = Duration::from_millis(2);

enum Request {
    Follow(usize, Ends),
    Forget(usize, Ends),
    /// Steer what this socket would receive, and then drop the sender.
    Steer(SocketAddr, Service, Option<crossbeam_channel::Sender<()>>),
    /// Undo one `Steer`.
    Unsteer(SocketAddr),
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
        self.watcher.post(Request::Steer(address, service, None));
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

/// The running watcher. Dropping it detaches the XDP program.
pub(crate) struct Watcher {
    address: Address<Request>,
    steering: Arc<Mutex<Steering>>,
    sessions: Arc<Mutex<Sessions>>,
    thread: Option<JoinHandle<()>>,
}

impl Watcher {
    /// It keeps `report` current.
    pub(crate) fn start(
        Attachment { terms, link, tripwire, steering, sessions }: Attachment,
        report: Arc<Mutex<Report>>,
        workers: Arc<[WorkerAddress]>,
    ) -> io::Result<Self> {
        let (address, requests) = mailbox()?;
        let (steering, sessions) = (Arc::new(Mutex::new(steering)), Arc::new(Mutex::new(sessions)));
        let task = Task {
            changes: Changes::subscribe()?,
            netlink: Netlink::open()?,
            interface: Interface::new(link, tripwire, terms, steering.clone(), report, workers.clone()),
            next_hops: NextHops::new(workers),
        };
        let thread = std::thread::Builder::new().name("watcher".into()).spawn(move || task.run(&requests))?;
        Ok(Self { address, steering, sessions, thread: Some(thread) })
    }

    pub(crate) fn subscriber(&self, worker: usize) -> Subscriber {
        Subscriber { worker, watcher: self.address.clone(), sessions: self.sessions.clone() }
    }

    /// Has the XDP program steer to AF_XDP what a socket bound to `address` would receive.
    pub(crate) fn steer(&self, address: SocketAddr, service: Service) {
        let (done, finished) = crossbeam_channel::bounded(0);
        self.address.post(Request::Steer(address, service, Some(done)));
        _ = finished.recv();
    }

    pub(crate) fn counters(&self) -> Option<longhaul_ebpf::Counters> {
        lock(&self.steering).counters().ok()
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
    interface: Interface,
    next_hops: NextHops,
}

impl Task {
    fn run(mut self, requests: &Mailbox<Request>) {
        loop {
            let mut sources =
                [requests.as_fd(), self.changes.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            _ = poll(&mut sources, PollTimeout::NONE);
            // One look serves all requests that have gathered. Those who wait are let go after it.
            let (mut has_new_ports, mut waiting) = (false, Vec::new());
            for request in (0..requests.open()).filter_map(|_| requests.take()) {
                has_new_ports |= matches!(request, Request::Steer(..) | Request::Unsteer(_));
                match request {
                    Request::Follow(worker, ends) => {
                        self.next_hops.follow(worker, ends, self.interface.usable(), &mut self.netlink)
                    }
                    Request::Forget(worker, ends) => self.next_hops.forget(worker, ends),
                    Request::Steer(address, service, done) => {
                        self.interface.add_socket(address, service);
                        waiting.push(done);
                    }
                    Request::Unsteer(address) => self.interface.remove_socket(address),
                    Request::Stop => return,
                }
            }
            if self.changes.drain().unwrap_or(true) {
                self.refresh();
                std::thread::sleep(SETTLE);
            } else if has_new_ports {
                self.refresh();
            }
        }
    }

    fn refresh(&mut self) {
        if let Err(error) = self.interface.refresh(&mut self.netlink) {
            tracing::warn!(%error, "cannot follow the interface; its packets may take the kernel's slower path");
        }
        self.next_hops.refresh(self.interface.usable(), &mut self.netlink);
    }
}
