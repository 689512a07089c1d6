//! The TCP side: listening, dialling, and moving bytes between a socket and a stream.

mod dial;
mod leg;
mod unix;

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::time::Duration;

pub(crate) use dial::Dial;
pub(crate) use leg::{ByteCounts, Leg, RESET_GRACE, Verdict};
use socket2::{Domain, Socket, TcpKeepalive, Type};

use crate::settings::Keepalive;
use crate::sys::{retry_while_busy, set_option};

/// Unsent bytes that the kernel takes per socket. Beyond this, a stalled reader's data counts against our
/// own budget instead of growing the kernel's memory.
const UNSENT_LIMIT: libc::c_int = 256 * 1024;

/// A socket with our options, which accepted sockets inherit.
fn socket(address: SocketAddr, keepalive: Keepalive) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_tcp_nodelay(true)?;
    // An urgent byte cannot be passed on as such, but must not vanish from the stream.
    socket.set_out_of_band_inline(true)?;
    // Closing resets unless this is undone, so not even SIGKILL can pass a cut-off stream for a whole one.
    socket.set_linger(Some(Duration::ZERO))?;
    let mut probing = TcpKeepalive::new().with_time(keepalive.time);
    if let Some(interval) = keepalive.interval {
        probing = probing.with_interval(interval);
    }
    if let Some(probes) = keepalive.probes {
        probing = probing.with_retries(probes);
    }
    socket.set_tcp_keepalive(&probing)?;
    set_option(socket.as_fd(), libc::IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT, UNSENT_LIMIT)?;
    Ok(socket)
}

/// `[::]` takes IPv4 as well.
pub(crate) fn listen(address: SocketAddr, transparent: bool, keepalive: Keepalive) -> io::Result<Socket> {
    let socket = socket(address, keepalive)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    if transparent {
        set_option(socket.as_fd(), libc::IPPROTO_IP, libc::IP_TRANSPARENT, 1)?;
    }
    retry_while_busy(libc::EADDRINUSE, || socket.bind(&address.into()))?;
    socket.listen(libc::c_int::MAX)?;
    Ok(socket)
}

/// Gives a client its reply, and has the close that follows be a clean one.
pub(crate) fn reject(socket: &Socket, reply: &[u8]) {
    _ = socket.send_with_flags(reply, libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
    // Closing with bytes unread would reset, and the reply might be lost.
    unix::discard(socket, UNSENT_LIMIT as usize);
    _ = socket.set_linger(None);
}
