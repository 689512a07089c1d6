//! The reactor on io_uring, where all of a turn's transfers take one system call.

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use io_uring::types::{CancelBuilder, Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};
use longhaul_proto::Buffer;
use nix::poll::PollFlags;
use slab::Slab;

use super::{Batch, ENDLESS, Watch};

const SUBMISSIONS: u32 = 1024;
const COMPLETIONS: u32 = 16 * 1024;
/// Since Linux 6.15, this keeps a sleep from counting as iowait.
const ENTER_NO_IOWAIT: u32 = 1 << 7;

/// In a completion's user data, this bit marks a transfer; the rest is its index. Otherwise it is a watch's.
const TRANSFER: u64 = 1 << 63;
const CANCELLATION: u64 = u64::MAX;

struct Watched<T> {
    fd: RawFd,
    interest: PollFlags,
    /// Whether it ends with each event, and is renewed at the next wait.
    is_one_shot: bool,
    /// `None` once cancelled. The slot is kept until the kernel's last word on it.
    token: Option<T>,
}

pub(super) struct Uring<T> {
    ring: IoUring,
    watches: Slab<Watched<T>>,
    events: Vec<(T, PollFlags)>,
    /// Watches that have ended: one-shots, and any when completions overflow.
    lapsed: Vec<usize>,
    /// Whether a read says that it has left data behind, as it does since Linux 5.19.
    reports_leftovers: bool,
    /// [`ENTER_NO_IOWAIT`] if the kernel has it, or else nothing.
    no_iowait: u32,
}

impl<T: Copy> Uring<T> {
    pub(super) fn new() -> io::Result<Self> {
        let mut builder = IoUring::builder();
        builder.setup_cqsize(COMPLETIONS);
        // Since Linux 6.1 completions can wait until we ask, instead of interrupting the packet loop.
        let deferred = builder.clone().setup_single_issuer().setup_defer_taskrun().build(SUBMISSIONS);
        let ring = deferred.or_else(|_| builder.build(SUBMISSIONS))?;
        if !ring.params().is_feature_resource_tagging() {
            return Err(io::Error::other("before Linux 5.13 it cannot keep watching a descriptor"));
        }
        let mut probe = io_uring::Probe::new();
        // That came in the same release as this operation.
        let reports_leftovers =
            ring.submitter().register_probe(&mut probe).is_ok() && probe.is_supported(opcode::Socket::CODE);
        // SAFETY: it submits nothing, and has no argument.
        let has_flag = unsafe { ring.submitter().enter::<()>(0, 0, ENTER_NO_IOWAIT, None) }.is_ok();
        let no_iowait = if has_flag { ENTER_NO_IOWAIT } else { 0 };
        Ok(Self {
            ring,
            no_iowait,
            watches: Slab::new(),
            events: Vec::new(),
            lapsed: Vec::new(),
            reports_leftovers,
        })
    }

    pub(super) fn watch(&mut self, fd: RawFd, interest: PollFlags, is_one_shot: bool, token: T) -> Watch {
        let key = self.watches.insert(Watched { fd, interest, is_one_shot, token: Some(token) });
        self.arm(key);
        Watch(key)
    }

    pub(super) fn unwatch(&mut self, Watch(key): Watch) {
        self.watches[key].token = None;
        // Unlike POLL_REMOVE, this also catches a poll that is firing at that moment.
        let cancel = opcode::AsyncCancel::new(key as u64).build().user_data(CANCELLATION);
        // SAFETY: the entry refers to no memory.
        unsafe { self.push(&cancel) };
    }

    pub(super) fn unwatch_now(&mut self, watch: Watch) {
        self.unwatch(watch);
        self.enter(1, Some(Duration::ZERO));
    }

    #[cfg(test)]
    pub(super) fn watches(&self) -> usize {
        self.watches.len()
    }

    fn arm(&mut self, key: usize) {
        let Watched { fd, interest, is_one_shot, .. } = self.watches[key];
        let poll = opcode::PollAdd::new(Fd(fd), interest.bits() as u32).multi(!is_one_shot);
        let poll = poll.build().user_data(key as u64);
        // SAFETY: the entry refers to no memory.
        unsafe { self.push(&poll) };
    }

    pub(super) fn wait(&mut self, timeout: Option<Duration>, events: &mut Vec<(T, PollFlags)>) {
        let timeout = if self.events.is_empty() { timeout } else { Some(Duration::ZERO) };
        self.collect(1, timeout, events);
    }

    pub(super) fn pause(&mut self, time: Duration, events: &mut Vec<(T, PollFlags)>) {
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

    pub(super) fn run<B: Buffer>(&mut self, batch: &mut Batch<B>) {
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
        let timeout = timeout.map(Timespec::from);
        let arguments =
            timeout.as_ref().map_or(SubmitArgs::new(), |timeout| SubmitArgs::new().timespec(timeout));
        let submissions = self.ring.submission().len() as u32;
        let flags = (EnterFlags::GETEVENTS | EnterFlags::EXT_ARG).bits() | self.no_iowait;
        // SAFETY: the argument has the layout that `EXT_ARG` announces, and its timeout outlives the call.
        let result =
            unsafe { self.ring.submitter().enter(submissions, completions as u32, flags, Some(&arguments)) };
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
                        watched.is_one_shot &= !flags.intersects(ENDLESS);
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

impl<T> Drop for Uring<T> {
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
