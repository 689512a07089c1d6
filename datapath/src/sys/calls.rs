//! Socket options and other calls that the libraries do not cover.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};

use libc::c_int;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

pub(crate) fn set_option(fd: BorrowedFd<'_>, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    // SAFETY: an `int` is too short for an address.
    unsafe { set_structure(fd, level, name, &value) }
}

/// # Safety
///
/// Whatever the option has the kernel do with addresses in `value` must be sound.
pub(crate) unsafe fn set_structure<T>(
    fd: BorrowedFd<'_>,
    level: c_int,
    name: c_int,
    value: &T,
) -> io::Result<()> {
    let (start, len) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the pointer and length describe `value`.
    Ok(Errno::result(unsafe { libc::setsockopt(fd.as_raw_fd(), level, name, start, len) }).map(drop)?)
}

pub(crate) fn get_option(fd: BorrowedFd<'_>, level: c_int, name: c_int) -> io::Result<c_int> {
    // SAFETY: any bytes make an `int`.
    unsafe { get_structure(fd, level, name) }
}

/// # Safety
///
/// Any bytes must make a valid `T`.
pub(crate) unsafe fn get_structure<T>(fd: BorrowedFd<'_>, level: c_int, name: c_int) -> io::Result<T> {
    let (mut value, mut len) = (MaybeUninit::<T>::zeroed(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the pointer and length describe `value`.
    Errno::result(unsafe {
        libc::getsockopt(fd.as_raw_fd(), level, name, value.as_mut_ptr().cast(), &raw mut len)
    })?;
    // SAFETY: it holds zeros or what the kernel wrote, and the caller vouches for both.
    Ok(unsafe { value.assume_init() })
}

/// Without `CAP_NET_ADMIN`, the sizes are capped by `net.core.rmem_max` and `wmem_max`.
pub(crate) fn set_buffer_sizes(fd: BorrowedFd<'_>, send: usize, receive: usize) {
    for (forced, capped, bytes) in
        [(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF, receive), (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF, send)]
    {
        let set = |name| set_option(fd, libc::SOL_SOCKET, name, bytes.try_into().unwrap_or(c_int::MAX));
        _ = set(forced).or_else(|_| set(capped));
    }
}

/// Bytes written to a TCP socket that its peer has not acknowledged.
pub(crate) fn unacknowledged(fd: BorrowedFd<'_>) -> io::Result<usize> {
    let mut bytes: c_int = 0;
    // SAFETY: this request writes one `int`.
    Errno::result(unsafe { libc::ioctl(fd.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) })?;
    Ok(bytes as usize)
}

/// What `fd` is ready for now. nix would give nothing at all once `POLLRDHUP` is among it.
pub(crate) fn readiness(fd: BorrowedFd<'_>, interest: PollFlags) -> io::Result<PollFlags> {
    let mut entry = libc::pollfd { fd: fd.as_raw_fd(), events: interest.bits(), revents: 0 };
    // SAFETY: the pointer and count describe `entry`.
    while let Err(errno) = Errno::result(unsafe { libc::poll(&raw mut entry, 1, 0) }) {
        if errno != Errno::EINTR {
            return Err(errno.into());
        }
    }
    Ok(PollFlags::from_bits_retain(entry.revents))
}

/// Sleeps until one of `sources` is readable, a signal comes, or `timeout` has passed.
pub(crate) fn await_readable<const N: usize>(sources: [BorrowedFd<'_>; N], timeout: Option<Duration>) {
    _ = ppoll(&mut sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN)), timeout.map(Into::into), None);
}

/// Repeats `attempt` while it fails with `errno`, for a short while. The kernel releases the ports and
/// queues of a process that has just died in the background.
pub(crate) fn retry_while_busy<T>(errno: c_int, mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let give_up = Instant::now() + Duration::from_secs(2);
    loop {
        match attempt() {
            Err(error) if error.raw_os_error() == Some(errno) && Instant::now() < give_up => {
                std::thread::sleep(Duration::from_millis(10));
            }
            outcome => return outcome,
        }
    }
}

/// Returns the heap's free pages to the system. By itself, glibc returns only those at the very top.
pub(crate) fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it has no preconditions, and takes the allocator's locks.
    unsafe {
        libc::malloc_trim(0)
    };
}
