//! Gives a Unix socket the reset that it lacks.
//!
//! Closing one with unread bytes gives its peer `ECONNRESET`. So reads only peek, and the last byte peeked at
//! stays in the socket until the stream has ended cleanly. That holds even if the process is killed.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::time::Duration;

use longhaul_proto::Instant;
use socket2::Socket;

use crate::sys::netlink::is_peer_blocked;
use crate::sys::set_option;

/// The held byte keeps its whole kernel buffer charged to the client. After `sendfile`, or with a small
/// `SO_SNDBUF`, that is enough to block it. So a client that pauses for this long is checked on.
const PAUSE: Duration = Duration::from_millis(5);
/// No buffer with fewer bytes than this blocks anyone.
const HARMLESS: usize = 1024;
const LIKELY_HARMLESS: usize = 8 * 1024;

/// The byte that a socket keeps unread.
pub(super) struct HeldByte {
    is_held: bool,
    /// Bytes read since the client was last known to be able to write.
    unchecked: usize,
    /// It has been blocked before, so its byte is let go as soon as there is nothing else to read.
    blocks: bool,
}

impl HeldByte {
    /// Starts peeking after the one byte that the socket was handed over with.
    pub(super) fn new(socket: &Socket) -> io::Result<Self> {
        set_option(socket.as_fd(), libc::SOL_SOCKET, libc::SO_PEEK_OFF, 1)?;
        Ok(Self { is_held: true, unchecked: 0, blocks: false })
    }

    pub(super) fn on_peeked(&mut self, socket: &Socket, bytes: usize) {
        discard(socket, bytes - usize::from(!std::mem::replace(&mut self.is_held, true)));
        self.unchecked = self.unchecked.saturating_add(bytes);
    }

    /// The socket has had nothing to read since `last_read`. Returns when to call again.
    pub(super) fn on_silence(
        &mut self,
        socket: &Socket,
        now: Instant,
        last_read: Instant,
    ) -> Option<Instant> {
        if self.unchecked < HARMLESS {
            return None;
        }
        if !self.blocks && now < last_read + PAUSE {
            return Some(last_read + PAUSE);
        }
        match if self.blocks { Ok(true) } else { is_peer_blocked(socket.as_fd()) } {
            Ok(blocks) => self.blocks = blocks,
            // The kernel does not tell of a client in another network namespace.
            Err(_) if self.unchecked < LIKELY_HARMLESS => return None,
            Err(_) => self.release(socket),
        }
        self.unchecked = 0;
        if self.blocks {
            self.release(socket);
        }
        None
    }

    pub(super) fn release(&mut self, socket: &Socket) {
        discard(socket, std::mem::take(&mut self.is_held).into());
    }
}

/// Drops up to `count` bytes that wait in the socket.
// Inlined, its buffer would cost every caller a probe of sixteen pages of stack.
#[inline(never)]
pub(super) fn discard(socket: &Socket, mut count: usize) {
    let mut scratch = [MaybeUninit::uninit(); 64 * 1024];
    while count > 0 {
        let len = count.min(scratch.len());
        match socket.recv_with_flags(&mut scratch[..len], libc::MSG_DONTWAIT) {
            Ok(dropped @ 1..) => count -= dropped,
            _ => return,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::os::unix::net::UnixStream;

    use nix::poll::{PollFd, PollFlags, poll};

    use super::*;

    /// A client with a send buffer of `size` that has sent `bytes`, all of which have been passed on.
    fn after_a_pause(size: usize, bytes: usize) -> (UnixStream, Socket) {
        let (mut client, ours) = UnixStream::pair().unwrap();
        let ours = Socket::from(std::os::fd::OwnedFd::from(ours));
        socket2::SockRef::from(&client).set_send_buffer_size(size).unwrap();
        client.write_all(b"\n").unwrap();
        let mut hold = HeldByte::new(&ours).unwrap();
        client.write_all(&vec![7; bytes]).unwrap();
        assert_eq!(ours.peek(&mut vec![MaybeUninit::uninit(); 2 * bytes]).unwrap(), bytes);
        hold.on_peeked(&ours, bytes);
        let again = hold.on_silence(&ours, Instant::ZERO, Instant::ZERO);
        again.into_iter().for_each(|now| assert_eq!(hold.on_silence(&ours, now, Instant::ZERO), None));
        (client, ours)
    }

    #[test]
    fn closing_resets_the_client() {
        let (mut client, ours) = after_a_pause(100_000, 100);
        drop(ours);
        assert_eq!(client.read(&mut [0]).unwrap_err().kind(), io::ErrorKind::ConnectionReset);
    }

    #[test]
    fn a_client_with_a_small_send_buffer_can_write_on() {
        let (client, _ours) = after_a_pause(8192, 7000);
        assert_eq!(poll(&mut [PollFd::new(client.as_fd(), PollFlags::POLLOUT)], 0u8), Ok(1));
    }
}
