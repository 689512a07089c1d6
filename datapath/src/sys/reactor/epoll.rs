//! The reactor on epoll, for hosts that forbid io_uring.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::epoll::{self, EpollCreateFlags, EpollEvent, EpollTimeout};
use slab::Slab;

use super::{ENDLESS, Watch};

const EVENTS_PER_WAIT: usize = 1024;

struct Watched<T> {
    fd: RawFd,
    interest: PollFlags,
    is_by_level: bool,
    token: T,
}

pub(super) struct Epoll<T> {
    epoll: epoll::Epoll,
    watches: Slab<Watched<T>>,
    ready: Vec<EpollEvent>,
    /// Watches that the kernel had no room for. They are reported as ready at each wait, and offered again.
    refused: Vec<usize>,
}

impl<T: Copy> Epoll<T> {
    pub(super) fn new() -> io::Result<Self> {
        // Timeouts would otherwise end up to 50 µs late, which is much for a pacer.
        _ = nix::sys::prctl::set_timerslack(1000);
        Ok(Self {
            epoll: epoll::Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            watches: Slab::new(),
            ready: vec![EpollEvent::empty(); EVENTS_PER_WAIT],
            refused: Vec::new(),
        })
    }

    pub(super) fn watch(&mut self, fd: RawFd, interest: PollFlags, is_by_level: bool, token: T) -> Watch {
        let key = self.watches.insert(Watched { fd, interest, is_by_level, token });
        if self.control(libc::EPOLL_CTL_ADD, key).is_err() {
            self.refused.push(key);
        }
        Watch(key)
    }

    pub(super) fn unwatch(&mut self, Watch(key): Watch) {
        _ = self.control(libc::EPOLL_CTL_DEL, key);
        self.watches.remove(key);
        self.refused.retain(|&other| other != key);
    }

    /// poll and epoll number their events alike.
    fn control(&self, operation: i32, key: usize) -> nix::Result<()> {
        let Watched { fd, interest, is_by_level, .. } = self.watches[key];
        let trigger = if is_by_level { 0 } else { libc::EPOLLET as u32 };
        let mut event =
            libc::epoll_event { events: (interest | ENDLESS).bits() as u32 | trigger, u64: key as u64 };
        // SAFETY: the kernel only reads `event`, and only during the call.
        Errno::result(unsafe { libc::epoll_ctl(self.epoll.0.as_raw_fd(), operation, fd, &raw mut event) })
            .map(drop)
    }

    /// epoll_wait counts in milliseconds, and container profiles may lack epoll_pwait2.
    pub(super) fn wait(&mut self, timeout: Option<Duration>, events: &mut Vec<(T, PollFlags)>) {
        const RETRY: Duration = Duration::from_millis(10);
        let timeout =
            if self.refused.is_empty() { timeout } else { Some(timeout.unwrap_or(RETRY).min(RETRY)) };
        let mut epoll = [PollFd::new(self.epoll.0.as_fd(), PollFlags::POLLIN)];
        if timeout == Some(Duration::ZERO) || ppoll(&mut epoll, timeout.map(Into::into), None) != Ok(0) {
            self.collect(events);
        }
        for key in std::mem::take(&mut self.refused) {
            let Watched { token, interest, .. } = self.watches[key];
            events.push((token, interest & (PollFlags::POLLIN | PollFlags::POLLOUT)));
            self.refused.extend(self.control(libc::EPOLL_CTL_ADD, key).err().map(|_| key));
        }
    }

    pub(super) fn pause(&mut self, time: Duration, events: &mut Vec<(T, PollFlags)>) {
        std::thread::sleep(time);
        self.wait(Some(Duration::ZERO), events);
    }

    fn collect(&mut self, events: &mut Vec<(T, PollFlags)>) {
        for index in 0..self.epoll.wait(&mut self.ready, EpollTimeout::ZERO).unwrap_or(0) {
            let (key, flags) = (self.ready[index].data() as usize, self.ready[index].events());
            let flags = PollFlags::from_bits_retain(flags.bits() as i16);
            let Some(watched) = self.watches.get_mut(key) else { continue };
            events.push((watched.token, flags));
            if watched.is_by_level && flags.intersects(ENDLESS) {
                watched.is_by_level = false;
                _ = self.control(libc::EPOLL_CTL_MOD, key);
            }
        }
    }

    #[cfg(test)]
    pub(super) fn watches(&self) -> usize {
        self.watches.len()
    }
}
