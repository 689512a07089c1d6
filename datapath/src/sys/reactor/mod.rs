//! A worker's reactor: readiness of its descriptors, sleeping until a deadline, and batched TCP I/O.

mod batch;
mod epoll;
mod uring;

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

pub(crate) use batch::{Batch, Direction, Done};
use longhaul_proto::Buffer;
use nix::poll::PollFlags;

use self::epoll::Epoll;
use self::uring::Uring;

/// nix has no name for it.
pub(crate) const POLLRDHUP: PollFlags = PollFlags::from_bits_retain(libc::POLLRDHUP);
/// No read ends a hang-up or empties the error queue, so by level these would never stop.
const ENDLESS: PollFlags = PollFlags::POLLERR.union(PollFlags::POLLHUP).union(POLLRDHUP);
/// Set to `epoll`, it keeps a process from trying io_uring, which some seccomp filters punish with death.
const CHOICE: &str = "LONGHAUL_REACTOR";

/// What a reactor is built on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ReactorKind {
    /// The default.
    IoUring,
    /// With the reason why it is not io_uring.
    Epoll(String),
}

impl ReactorKind {
    /// `io_uring` or `epoll`.
    pub fn name(&self) -> &'static str {
        if *self == Self::IoUring { "io_uring" } else { "epoll" }
    }
}

/// A registration with the reactor. It may keep the file open until it is given to [`Reactor::unwatch`].
#[must_use]
pub(crate) struct Watch(usize);

enum Backend<T> {
    Uring(Box<Uring<T>>),
    Epoll(Epoll<T>),
}

/// Reports readiness, by edge but for one-shot watches, and now and then without cause. `T` says what a descriptor
/// belongs to.
pub(crate) struct Reactor<T> {
    backend: Backend<T>,
    kind: ReactorKind,
}

macro_rules! on_backend {
    ($reactor:ident.$method:ident($($argument:expr),*)) => {
        match &mut $reactor.backend {
            Backend::Uring(uring) => uring.$method($($argument),*),
            Backend::Epoll(epoll) => epoll.$method($($argument),*),
        }
    };
}

impl<T: Copy> Reactor<T> {
    /// Must be called on the thread that will use it.
    pub(crate) fn new() -> io::Result<Self> {
        match std::env::var_os(CHOICE).filter(|choice| !choice.is_empty() && choice != "io_uring") {
            None => {
                Self::on_uring().or_else(|error| Self::on_epoll(format!("io_uring is unavailable: {error}")))
            }
            Some(choice) if choice == "epoll" => Self::on_epoll(format!("{CHOICE} asks for it")),
            Some(choice) => {
                Err(io::Error::other(format!("{CHOICE} is {choice:?}; set it to epoll, or unset it")))
            }
        }
    }

    fn on_uring() -> io::Result<Self> {
        Ok(Self { backend: Backend::Uring(Box::new(Uring::new()?)), kind: ReactorKind::IoUring })
    }

    fn on_epoll(reason: String) -> io::Result<Self> {
        Ok(Self { backend: Backend::Epoll(Epoll::new()?), kind: ReactorKind::Epoll(reason) })
    }

    pub(crate) fn kind(&self) -> &ReactorKind {
        &self.kind
    }

    /// `fd` must stay open until the watch is cancelled, and have no other.
    pub(crate) fn watch(&mut self, fd: BorrowedFd<'_>, interest: PollFlags, token: T) -> Watch {
        on_backend!(self.watch(fd.as_raw_fd(), interest, false, token))
    }

    /// Like [`watch`](Self::watch) for reading, but by level until the socket has an error or a hang-up.
    ///
    /// While a socket is watched, every packet that it sends or receives takes the lock of its wait queue. So on
    /// io_uring the first to arrive lifts the watch until the next wait, as a NIC masks its interrupt.
    pub(crate) fn watch_once(&mut self, fd: BorrowedFd<'_>, token: T) -> Watch {
        on_backend!(self.watch(fd.as_raw_fd(), PollFlags::POLLIN, true, token))
    }

    pub(crate) fn unwatch(&mut self, watch: Watch) {
        on_backend!(self.unwatch(watch));
    }

    /// Like [`Self::unwatch`], but has the kernel let go of the file now rather than in the next turn.
    pub(crate) fn unwatch_now(&mut self, watch: Watch) {
        match &mut self.backend {
            Backend::Uring(uring) => uring.unwatch_now(watch),
            Backend::Epoll(epoll) => epoll.unwatch(watch),
        }
    }

    /// Sleeps until something is ready or `timeout` has passed, and moves the events into `events`.
    pub(crate) fn wait(&mut self, timeout: Option<Duration>, events: &mut Vec<(T, PollFlags)>) {
        on_backend!(self.wait(timeout, events));
    }

    /// Like [`wait`](Self::wait), but a few events do not end the sleep.
    pub(crate) fn pause(&mut self, time: Duration, events: &mut Vec<(T, PollFlags)>) {
        on_backend!(self.pause(time, events));
    }

    /// Carries out every transfer in `batch`. None of them blocks, so when this returns the kernel holds
    /// none of our buffers, and a flow can be dropped at any time.
    pub(crate) fn run<B: Buffer>(&mut self, batch: &mut Batch<B>) {
        match &mut self.backend {
            Backend::Uring(uring) => uring.run(batch),
            Backend::Epoll(_) => batch.run_one_by_one(),
        }
    }
}

#[cfg(test)]
mod tests;
