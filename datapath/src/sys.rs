//! Socket options and requests that the socket libraries do not cover.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};

use libc::c_int;
use nix::errno::Errno;

pub(crate) fn set_option(fd: BorrowedFd<'_>, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    // SAFETY: the pointer and length describe `value`.
    let result = unsafe {
        libc::setsockopt(fd.as_raw_fd(), level, name, (&raw const value).cast(), size_of::<c_int>() as _)
    };
    Ok(Errno::result(result).map(drop)?)
}

pub(crate) fn get_option(fd: BorrowedFd<'_>, level: c_int, name: c_int) -> io::Result<c_int> {
    let (mut value, mut len): (c_int, _) = (0, size_of::<c_int>() as libc::socklen_t);
    // SAFETY: the pointer and length describe `value`.
    Errno::result(unsafe {
        libc::getsockopt(fd.as_raw_fd(), level, name, (&raw mut value).cast(), &raw mut len)
    })?;
    Ok(value)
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

/// Repeats `attempt` while it fails with `errno`, for a short while. The kernel releases the ports and
/// queues of a process that has just died in the background.
pub(crate) fn outlast_predecessor<T>(
    errno: c_int,
    mut attempt: impl FnMut() -> io::Result<T>,
) -> io::Result<T> {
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
