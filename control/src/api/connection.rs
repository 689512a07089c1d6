//! A client's socket, which is read no further than its request.
//!
//! A request may turn its connection into a stream. What follows the request then belongs to a worker, and so
//! does the request's last byte: a Unix socket has no reset, but closing one that holds an unread byte is an
//! error at its other end. That is why there is no HTTP server library here: those read ahead.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::time::Duration;

use http::StatusCode;
use nix::sys::socket::{MsgFlags, recv};
use socket2::Socket;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::timeout;

use super::slots::Slot;
use crate::http1::{Request, Response};

/// How long a client has to send its request, and then again to take the answer.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
/// While all slots are taken, a client that reads nothing for this long loses its own.
const STALL_TIMEOUT: Duration = Duration::from_millis(250);

pub(super) struct Connection(AsyncFd<Socket>);

impl Connection {
    pub(super) fn new(socket: Socket) -> io::Result<Self> {
        register(socket).map(Self)
    }

    /// Reads a request, and leaves its last byte in the socket.
    pub(super) async fn request(&self) -> Result<Request, Response> {
        timeout(CLIENT_TIMEOUT, self.read_request()).await.unwrap_or_else(|_| {
            let why = format!("the request did not end within {CLIENT_TIMEOUT:?}");
            Err(Response::problem(StatusCode::REQUEST_TIMEOUT, why))
        })
    }

    async fn read_request(&self) -> Result<Request, Response> {
        let cut_short = |_| Response::bad_request("the request is cut short; end it with an empty line");
        let (mut bytes, mut taken) = (vec![0; Request::MAX_LEN], 0);
        loop {
            let seen =
                taken + self.receive(&mut bytes[taken..], MsgFlags::MSG_PEEK).await.map_err(cut_short)?;
            let parsed = Request::parse(&bytes[..seen])?;
            let end = parsed.as_ref().map_or(seen, |(_, len)| len - 1);
            while taken < end {
                taken += self.receive(&mut bytes[taken..end], MsgFlags::empty()).await.map_err(cut_short)?;
            }
            if let Some((request, _)) = parsed {
                return Ok(request);
            }
        }
    }

    /// The end of the input is an error.
    async fn receive(&self, buffer: &mut [u8], flags: MsgFlags) -> io::Result<usize> {
        let receive = |socket: &Socket| match recv(socket.as_raw_fd(), buffer, flags)? {
            0 => Err(ErrorKind::UnexpectedEof.into()),
            count => Ok(count),
        };
        self.0.async_io(Interest::READABLE, receive).await
    }

    pub(super) async fn send(&self, bytes: &[u8]) -> io::Result<()> {
        self.send_in(None, bytes).await
    }

    async fn send_in(&self, slot: Option<Slot>, mut bytes: &[u8]) -> io::Result<()> {
        let mut is_stalled = false;
        while !bytes.is_empty() {
            // It tries before it waits, because `closed` forgets that the socket is writable.
            match self.0.get_ref().send_with_flags(bytes, MsgFlags::MSG_NOSIGNAL.bits()) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    if is_stalled && slot.as_ref().is_some_and(Slot::is_wanted) {
                        return Err(ErrorKind::TimedOut.into());
                    }
                    match timeout(STALL_TIMEOUT, self.0.writable()).await {
                        Ok(event) => event?.clear_ready(),
                        Err(_) => is_stalled = true,
                    }
                }
                sent => {
                    bytes = &bytes[sent?..];
                    is_stalled = false;
                }
            }
        }
        Ok(())
    }

    /// Waits until the client has closed. Neither early data nor a half-close counts.
    pub(super) async fn closed(&self) {
        while let Ok(mut event) = self.0.writable().await
            && !event.ready().is_write_closed()
        {
            event.clear_ready();
        }
    }

    pub(super) fn into_socket(self) -> Socket {
        self.0.into_inner()
    }

    /// Sends `response`, and closes.
    pub(super) async fn answer(self, response: Response) {
        self.answer_in(None, response).await;
    }

    /// The same for a response that was made in `slot`, which is free again once the kernel has all of it.
    pub(super) async fn answer_in(self, slot: Option<Slot>, response: Response) {
        let answer = async {
            self.send_in(slot, &response.into_bytes()).await?;
            self.0.get_ref().shutdown(Shutdown::Write)?;
            // Closing over unread input would be an error for the client, and on TCP might destroy the answer.
            let mut ignored = vec![0; Request::MAX_LEN];
            while self.receive(&mut ignored, MsgFlags::empty()).await.is_ok() {}
            io::Result::Ok(())
        };
        // A client that is gone or stuck has only itself to blame.
        _ = timeout(CLIENT_TIMEOUT, answer).await;
    }
}

/// Has the runtime watch a socket of any family.
pub(super) fn register(socket: Socket) -> io::Result<AsyncFd<Socket>> {
    socket.set_nonblocking(true)?;
    // SAFETY: a `Socket` owns its descriptor, and keeps it open and unchanged until it is dropped.
    Ok(unsafe { AsyncFd::register(socket) }?)
}
