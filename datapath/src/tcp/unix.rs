//! Gives a Unix socket the reset that it lacks.
//!
//! Closing one with unread bytes gives its peer `ECONNRESET`. So reads only peek, and the last byte peeked at
//! stays in the socket until the stream has ended cleanly. That holds even if the process is killed.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::AsFd;

use socket2::Socket;

use crate::sys::set_option;

/// Starts peeking after the one byte that the socket was handed over with.
pub(super) fn skip_held_byte(socket: &Socket) -> io::Result<()> {
    set_option(socket.as_fd(), libc::SOL_SOCKET, libc::SO_PEEK_OFF, 1)
}

/// Drops up to `count` bytes that wait in the socket.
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
