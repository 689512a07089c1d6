//! Sends queued datagrams, a run of equal ones in a single trip through the kernel's stack.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};

use super::message::MessageHeader;
use super::{Queued, Socket};
use crate::counters::{Counter, Counters};

/// The kernel's limits for one segmented message.
const MAX_SEGMENTS: usize = 64;
const MAX_BYTES: usize = 65_000;
/// Addresses for which a socket remembers that segmentation fails.
const MAX_UNSEGMENTED: usize = 4096;

/// Scratch space, reused from call to call.
#[derive(Default)]
pub(crate) struct Sender {
    /// The part of the queue that each message carries.
    runs: Vec<Range<usize>>,
    iovecs: Vec<libc::iovec>,
    messages: Vec<MessageHeader>,
    headers: Vec<libc::mmsghdr>,
}

impl Sender {
    /// Returns whether datagrams remain because the socket's buffer is full.
    pub(crate) fn flush(&mut self, socket: &mut Socket, counters: &Counters) -> bool {
        // The datagrams at the head of the queue that must go one by one.
        let mut singly = 0;
        while !socket.queue.is_empty() {
            let done = match self.send(socket, singly) {
                Ok(messages) => self.runs[messages - 1].end,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return true,
                Err(error) => match (error.raw_os_error(), self.runs[0].len()) {
                    (Some(libc::EIO), 2..) => {
                        let to = socket.queue[0].path.remote.ip();
                        if socket.unsegmented.is_empty() {
                            tracing::warn!(%to, "the kernel cannot segment UDP on this route, so datagrams leave one by one");
                        } else if socket.unsegmented.len() == MAX_UNSEGMENTED {
                            socket.unsegmented.clear();
                        }
                        socket.unsegmented.insert(to);
                        continue;
                    }
                    // Segments may not be fragmented, whereas a single datagram may.
                    (Some(libc::EINVAL | libc::EMSGSIZE), run @ 2..) => {
                        singly = run;
                        continue;
                    }
                    (_, run) => {
                        counters.add(Counter::PacketsUnsent, run);
                        run
                    }
                },
            };
            socket.queue.drain(..done);
            singly = singly.saturating_sub(done);
        }
        false
    }

    /// Returns how many messages were sent; an error concerns the first.
    fn send(&mut self, socket: &Socket, singly: usize) -> io::Result<usize> {
        self.runs.clear();
        self.messages.clear();
        let mut start = 0;
        while let Some(Queued { path, ecn, datagram: first }) = socket.queue.get(start) {
            let len = if start >= singly && !socket.unsegmented.contains(&path.remote.ip()) {
                run_length(&socket.queue[start..])
            } else {
                1
            };
            self.messages.push(MessageHeader::for_sending(
                path,
                *ecn,
                socket.address(),
                (len > 1).then_some(first.len()),
            ));
            self.runs.push(start..start + len);
            start += len;
        }
        self.iovecs.clear();
        self.iovecs.extend(socket.queue.iter().map(|Queued { datagram, .. }| libc::iovec {
            iov_base: datagram.as_ptr().cast_mut().cast(),
            iov_len: datagram.len(),
        }));
        self.headers.clear();
        let mut rest = &mut self.iovecs[..];
        for (message, run) in self.messages.iter_mut().zip(&self.runs) {
            self.headers.push(message.header(rest.split_off_mut(..run.len()).expect("runs cover the queue")));
        }
        let fd = socket.as_fd().as_raw_fd();
        // SAFETY: the headers point to our messages and to queued datagrams, which the kernel only reads,
        // and only during the call.
        let sent = unsafe { libc::sendmmsg(fd, self.headers.as_mut_ptr(), self.headers.len() as _, 0) };
        usize::try_from(sent).map_err(|_| io::Error::last_os_error())
    }
}

/// How many datagrams from the first on can share a message: one path, one ECN field and one size, but for a
/// shorter last.
fn run_length(queue: &[Queued]) -> usize {
    let (first, size) = (&queue[0], queue[0].datagram.len());
    let is_alike = |other: &Queued| other.path == first.path && other.ecn == first.ecn;
    let candidates = &queue[..queue.len().min(MAX_SEGMENTS).min(MAX_BYTES / size.max(1)).max(1)];
    let equal = candidates.iter().take_while(|other| is_alike(other) && other.datagram.len() == size).count();
    equal
        + usize::from(candidates.get(equal).is_some_and(|last| is_alike(last) && last.datagram.len() < size))
}
