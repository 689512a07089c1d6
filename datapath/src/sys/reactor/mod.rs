//! A worker's io_uring: readiness of its descriptors, sleeping until a deadline, and batched TCP I/O.

mod batch;

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

pub(crate) use batch::{Batch, Direction, Done};
use io_uring::types::{CancelBuilder, Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};
use longhaul_proto::Buffer;
use nix::poll::PollFlags;
use slab::Slab;

/// nix has no name for it.
pub(crate) const POLLRDHUP: PollFlags = PollFlags::from_bits_retain(libc::POLLRDHUP);
const SUBMISSIONS: u32 = 1024;
const COMPLETIONS: u32 = 16 * 1024;

/// In a completion's user data, this bit marks a transfer; the rest is its index. Otherwise it is a watch's.
const TRANSFER: u64 = 1 << 63;
const CANCELLATION: u64 = u64::MAX;

/// A registration with the reactor. It keeps the file open until it is given to [`Reactor::unwatch`].
#[must_use]
pub(crate) struct Watch(usize);

struct Watched<T> {
    fd: RawFd,
    interest: PollFlags,
    /// Whether it ends with each event, and is renewed at the next wait.
    is_one_shot: bool,
    /// `None` once cancelled. The slot is kept until the kernel's last word on it.
    token: Option<T>,
}

/// Reports readiness, by edge but for one-shot watches, and now and then without cause. `T` says what a descriptor belongs to.
pub(crate) struct Reactor<T> {
    ring: IoUring,
    watches: Slab<Watched<T>>,
    events: Vec<(T, PollFlags)>,
    /// Watches that have ended: one-shots, and any when completions overflow.
    lapsed: Vec<usize>,
    /// Whether a read says that it has left data behind, as it does since Linux 5.19.
    reports_leftovers: bool,
}

impl<T: Copy> Reactor<T> {
    /// Must be called on the thread that will use it.
    pub(crate) fn new() -> io::Result<Self> {
        let mut builder = IoUring::builder();
        builder.setup_cqsize(COMPLETIONS);
        // Since Linux 6.1 completions can wait until we ask, instead of interrupting the packet loop.
        let deferred = builder.clone().setup_single_issuer().setup_defer_taskrun().build(SUBMISSIONS);
        let ring = deferred.or_else(|_| builder.build(SUBMISSIONS))?;
        let mut probe = io_uring::Probe::new();
        // That came in the same release as this operation.
        let reports_leftovers =
            ring.submitter().register_probe(&mut probe).is_ok() && probe.is_supported(opcode::Socket::CODE);
        Ok(Self { ring, watches: Slab::new(), events: Vec::new(), lapsed: Vec::new(), reports_leftovers })
    }

    /// `fd` must stay open until the watch is cancelled.
    pub(crate) fn watch(&mut self, fd: BorrowedFd<'_>, interest: PollFlags, token: T) -> Watch {
        self.add(Watched { fd: fd.as_raw_fd(), interest, is_one_shot: false, token: Some(token) })
    }

    /// Like [`watch`](Self::watch) for reading, but by level until the socket has an error or a hang-up.
    ///
    /// While a socket is watched, every packet that it sends or receives takes the lock of its wait queue. So
    /// the first to arrive lifts the watch until the next wait, as a NIC masks its interrupt.
    pub(crate) fn watch_once(&mut self, fd: BorrowedFd<'_>, token: T) -> Watch {
        let (fd, interest) = (fd.as_raw_fd(), PollFlags::POLLIN);
        self.add(Watched { fd, interest, is_one_shot: true, token: Some(token) })
    }

    fn add(&mut self, watched: Watched<T>) -> Watch {
        let key = self.watches.insert(watched);
        self.arm(key);
        Watch(key)
    }

    pub(crate) fn unwatch(&mut self, Watch(key): Watch) {
        self.watches[key].token = None;
        // Unlike POLL_REMOVE, this also catches a poll that is firing at that moment.
        let cancel = opcode::AsyncCancel::new(key as u64).build().user_data(CANCELLATION);
        // SAFETY: the entry refers to no memory.
        unsafe { self.push(&cancel) };
    }

    /// Like [`Self::unwatch`], but has the kernel let go of the file now rather than in the next turn.
    pub(crate) fn unwatch_now(&mut self, watch: Watch) {
        self.unwatch(watch);
        self.enter(1, Some(Duration::ZERO));
    }

    fn arm(&mut self, key: usize) {
        let Watched { fd, interest, is_one_shot, .. } = self.watches[key];
        let poll = opcode::PollAdd::new(Fd(fd), interest.bits() as u32).multi(!is_one_shot);
        let poll = poll.build().user_data(key as u64);
        // SAFETY: the entry refers to no memory.
        unsafe { self.push(&poll) };
    }

    /// Sleeps until something is ready or `timeout` has passed, and moves the events into `events`.
    pub(crate) fn wait(&mut self, timeout: Option<Duration>, events: &mut Vec<(T, PollFlags)>) {
        let timeout = if self.events.is_empty() { timeout } else { Some(Duration::ZERO) };
        self.collect(1, timeout, events);
    }

    /// Like [`wait`](Self::wait), but a few events do not end the sleep.
    pub(crate) fn pause(&mut self, time: Duration, events: &mut Vec<(T, PollFlags)>) {
        self.collect(SUBMISSIONS as usize, Some(time), events);
    }

    fn collect(&mut self, completions: usize, timeout: Option<Duration>, events: &mut Vec<(T, PollFlags)>) {
        while let Some(key) = self.lapsed.pop() {
            if self.watches[key].token.is_some() {
                self.arm(key);
            } else {
                self.watches.remove(key);
            }
        }
        self.enter(completions, timeout);
        self.reap(|_, _, _| unreachable!("transfers complete before `run` returns"));
        events.append(&mut self.events);
    }

    /// Carries out every transfer in `batch`. None of them blocks, so when this returns the kernel holds
    /// none of our buffers, and a flow can be dropped at any time.
    pub(crate) fn run<B: Buffer>(&mut self, batch: &mut Batch<B>) {
        let mut outstanding = batch.prepare();
        for index in 0..outstanding {
            let entry = batch.entry(index).user_data(TRANSFER | index as u64);
            // SAFETY: the entry refers to memory that `batch` owns. It stays borrowed, and that memory
            // untouched, until the loop below has seen every completion; `enter` aborts rather than unwind.
            unsafe { self.push(&entry) };
        }
        while outstanding > 0 {
            self.enter(outstanding.min(SUBMISSIONS as usize), None);
            self.reap(|index, result, has_more| {
                batch.complete(index, result, has_more);
                outstanding -= 1;
            });
        }
    }

    /// # Safety
    ///
    /// Whatever `entry` points to must stay valid until it completes.
    unsafe fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: passed on to the caller.
        while unsafe { self.ring.submission().push(entry) }.is_err() {
            self.enter(0, None);
        }
    }

    fn enter(&mut self, completions: usize, timeout: Option<Duration>) {
        let result = match timeout.map(Timespec::from) {
            Some(timeout) => {
                self.ring.submitter().submit_with_args(completions, &SubmitArgs::new().timespec(&timeout))
            }
            None => self.ring.submit_and_wait(completions),
        };
        if let Err(error) = result
            && !matches!(error.raw_os_error(), Some(libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN))
        {
            // The panic hook writes out the log, and nothing that owns a buffer is unwound.
            let cause = error.to_string();
            _ = std::panic::catch_unwind(|| panic!("io_uring failed while it may hold buffers: {cause}"));
            std::process::abort();
        }
    }

    fn reap(&mut self, mut on_transfer: impl FnMut(usize, i32, bool)) {
        for completion in self.ring.completion() {
            match completion.user_data() {
                CANCELLATION => {}
                data if data & TRANSFER != 0 => {
                    let has_more = !self.reports_leftovers || cqueue::sock_nonempty(completion.flags());
                    on_transfer((data & !TRANSFER) as usize, completion.result(), has_more)
                }
                key => {
                    let watched = &mut self.watches[key as usize];
                    if let (Some(token), 1..) = (watched.token, completion.result()) {
                        let flags = PollFlags::from_bits_retain(completion.result() as i16);
                        // No read ends a hang-up or empties the error queue, so by level they would never stop.
                        watched.is_one_shot &=
                            !flags.intersects(PollFlags::POLLERR | PollFlags::POLLHUP | POLLRDHUP);
                        self.events.push((token, flags));
                    }
                    if !cqueue::more(completion.flags()) {
                        self.lapsed.push(key as usize);
                    }
                }
            }
        }
    }
}

impl<T> Drop for Reactor<T> {
    /// The kernel tears a ring down in the background. Cancelling first frees our ports before we exit.
    fn drop(&mut self) {
        _ = self.ring.submit();
        _ = self.ring.submitter().register_sync_cancel(Some(Timespec::new().sec(1)), CancelBuilder::any());
        // A cancelled watch holds its file until its completion has run, and completions wait to be asked for.
        let at_once = Timespec::new();
        _ = self
            .ring
            .submitter()
            .submit_with_args(COMPLETIONS as usize, &SubmitArgs::new().timespec(&at_once));
    }
}

#[cfg(test)]
mod tests;
