//! Waiting for many UDT and system sockets at once.
//!
//! A socket that is not ready holds a waker, which puts it on a list of candidates. A wait looks only at that
//! list. An eventfd is readable while the list is not empty, and sits in a kernel epoll with the system sockets.

use std::collections::HashMap;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::{Arc, Mutex};
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};

use longhaul_datapath::socket::{Endpoint, Readiness};
use nix::errno::Errno;
use nix::sys::epoll::{self as kernel, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::process::Owner;
use crate::wait::{deadline, lock};
use crate::{Error, ErrorCode, Events, Result, Socket};

/// Marks the eventfd among the descriptors.
const EVENTFD_TOKEN: u64 = u64::MAX;
/// System sockets reported by one wait. The kernel takes them in turn.
const BATCH: usize = 1024;

/// One socket that is ready.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// What it was added with.
    pub token: u64,
    /// What it is ready for.
    pub events: Events,
}

/// A level-triggered set of sockets, which threads can share. A wait costs time for the ready ones only.
///
/// Its descriptor is readable whenever a wait may have something to report, so it fits into any event loop.
pub struct Epoll {
    owner: Owner,
    kernel: kernel::Epoll,
    candidates: Arc<Candidates>,
    /// By the socket's ID.
    members: Mutex<HashMap<u32, Member>>,
    system_tokens: Mutex<HashMap<RawFd, u64>>,
}

struct Member {
    endpoint: Endpoint,
    interest: Events,
    token: u64,
    waker: Waker,
}

impl Drop for Member {
    fn drop(&mut self) {
        self.endpoint.forget(&self.waker);
    }
}

/// The sockets that may be ready.
struct Candidates {
    ids: Mutex<Vec<u32>>,
    eventfd: EventFd,
}

impl Candidates {
    fn add(&self, new: impl IntoIterator<Item = u32>) {
        let mut ids = lock(&self.ids);
        let was_empty = ids.is_empty();
        ids.extend(new);
        if was_empty && !ids.is_empty() {
            _ = self.eventfd.write(1);
        }
    }

    fn take(&self) -> Vec<u32> {
        let mut ids = lock(&self.ids);
        if !ids.is_empty() {
            _ = self.eventfd.read();
        }
        std::mem::take(&mut ids)
    }
}

/// Makes a member a candidate when its socket may have become ready.
struct MemberWaker {
    id: u32,
    candidates: Arc<Candidates>,
}

impl Wake for MemberWaker {
    fn wake(self: Arc<Self>) {
        self.candidates.add([self.id]);
    }
}

impl Epoll {
    /// An empty set.
    pub fn new() -> Result<Self> {
        let create = || {
            let kernel = kernel::Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
            let eventfd = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
            kernel.add(&eventfd, EpollEvent::new(EpollFlags::EPOLLIN, EVENTFD_TOKEN))?;
            let candidates = Arc::new(Candidates { ids: Mutex::default(), eventfd });
            Ok(Self {
                owner: Owner::current(),
                kernel,
                candidates,
                members: Mutex::default(),
                system_tokens: Mutex::default(),
            })
        };
        create().map_err(|cause: Errno| Error::caused(ErrorCode::Resource, cause))
    }

    /// A child of `fork` shares the kernel's objects with its parent, and would take the parent's events.
    fn require_owner(&self) -> Result<()> {
        if self.owner.is_current() { Ok(()) } else { Err(Error::inherited(ErrorCode::InvalidEpoll)) }
    }

    /// Watches `socket` for `interest` until it is removed or closed. Adding it again replaces both values.
    pub fn add(&self, socket: &Socket, interest: Events, token: u64) -> Result<()> {
        self.require_owner()?;
        drop(socket.lock_open()?);
        let waker = Arc::new(MemberWaker { id: socket.id(), candidates: self.candidates.clone() }).into();
        let mut members = lock(&self.members);
        members.insert(socket.id(), Member { endpoint: socket.endpoint.clone(), interest, token, waker });
        let member = &members[&socket.id()];
        if !member.poll().is_empty() {
            member.waker.wake_by_ref();
        }
        Ok(())
    }

    /// Stops watching `socket`, if it was watched.
    pub fn remove(&self, socket: &Socket) {
        if self.owner.is_current() {
            lock(&self.members).remove(&socket.id());
        }
    }

    /// Like [`add`](Self::add), for anything that the kernel's epoll takes. Errors and hang-ups are reported
    /// whatever the `interest`.
    pub fn add_system(&self, socket: impl AsFd, interest: Events, token: u64) -> Result<()> {
        self.require_owner()?;
        let fd = socket.as_fd();
        let flags = EpollFlags::from_bits_truncate(interest.readiness().bits().cast_signed());
        let mut event = EpollEvent::new(flags, fd.as_raw_fd() as u64);
        let mut tokens = lock(&self.system_tokens);
        match self.kernel.add(fd, event) {
            Err(Errno::EEXIST) => self.kernel.modify(fd, &mut event),
            outcome => outcome,
        }
        .map_err(|cause| Error::caused(ErrorCode::InvalidParameter, cause))?;
        tokens.insert(fd.as_raw_fd(), token);
        Ok(())
    }

    /// Stops watching a system socket, if it was watched.
    pub fn remove_system(&self, socket: impl AsFd) {
        if !self.owner.is_current() {
            return;
        }
        let mut tokens = lock(&self.system_tokens);
        if tokens.remove(&socket.as_fd().as_raw_fd()).is_some() {
            _ = self.kernel.delete(socket);
        }
    }

    /// Waits until something is ready or `timeout` has passed, and replaces the contents of `events`. After a
    /// timeout it is empty.
    pub fn wait(&self, events: &mut Vec<Event>, timeout: Option<Duration>) -> Result<()> {
        events.clear();
        self.require_owner()?;
        let deadline = deadline(timeout);
        loop {
            self.collect_members(events);
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            let timeout = if events.is_empty() { left } else { Some(Duration::ZERO) };
            self.collect_system(events, timeout)?;
            if !events.is_empty() || left == Some(Duration::ZERO) {
                return Ok(());
            }
        }
    }

    fn collect_members(&self, events: &mut Vec<Event>) {
        let mut members = lock(&self.members);
        let mut ids = self.candidates.take();
        // A socket that was added again may have become a candidate twice.
        ids.sort_unstable();
        ids.dedup();
        ids.retain(|id| {
            let Some(member) = members.get(id) else { return false };
            let readiness = member.poll();
            if readiness.contains(Readiness::CLOSED) {
                members.remove(id);
                return false;
            }
            if !readiness.is_empty() {
                events.push(Event { token: member.token, events: Events::from_readiness(readiness) });
            }
            !readiness.is_empty()
        });
        self.candidates.add(ids);
    }

    fn collect_system(&self, events: &mut Vec<Event>, timeout: Option<Duration>) -> Result<()> {
        // Rounding down would spin through the last millisecond.
        let millis = timeout.map(|timeout| timeout.as_nanos().div_ceil(1_000_000));
        let timeout =
            millis.map_or(EpollTimeout::NONE, |millis| millis.try_into().unwrap_or(EpollTimeout::MAX));
        let mut batch = [EpollEvent::empty(); BATCH];
        let count = match self.kernel.wait(&mut batch, timeout) {
            Err(Errno::EINTR) => 0,
            outcome => outcome.map_err(|cause| Error::caused(ErrorCode::Resource, cause))?,
        };
        let tokens = lock(&self.system_tokens);
        events.extend(batch[..count].iter().filter_map(|event| {
            let mut events = Events::from_bits_truncate(event.events().bits().cast_unsigned());
            if event.events().contains(EpollFlags::EPOLLHUP) {
                events |= Events::ERROR;
            }
            Some(Event { token: *tokens.get(&event.data().try_into().ok()?)?, events })
        }));
        Ok(())
    }
}

impl Drop for Epoll {
    fn drop(&mut self) {
        if !self.owner.is_current() {
            // Dropping a member would lock the parent's socket.
            std::mem::forget(std::mem::take(&mut self.members));
        }
    }
}

impl Member {
    fn poll(&self) -> Readiness {
        self.endpoint.poll(self.interest.readiness() | Readiness::CLOSED, &self.waker)
    }
}

impl AsFd for Epoll {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.kernel.0.as_fd()
    }
}

impl AsRawFd for Epoll {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}
