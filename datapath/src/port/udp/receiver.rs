//! Receives merged datagrams straight into one frame each.
//!
//! The kernel says how large the merged datagrams were only after it has copied them. So the buffers are
//! cut to the size last seen, which bulk traffic keeps; if the guess is wrong, the bytes are copied once more.

use std::os::fd::{AsFd, AsRawFd};

use longhaul_proto::Buffer;

use super::Socket;
use super::message::Envelope;
use crate::frame::{Frame, Packet, Pool};
use crate::port::Received;

const MESSAGES: usize = 8;
const MAX_MESSAGE: usize = 1 << 16;
/// Smaller datagrams are not worth a guess.
const MIN_STRIDE: usize = 1024;
const FRAMES_PER_MESSAGE: usize = MAX_MESSAGE / MIN_STRIDE;
/// A call stops reading once it has this many datagrams, so that they are handled while still in cache.
const ENOUGH: usize = 128;

pub(crate) struct Receiver {
    /// The guess: how many bytes go into each frame.
    stride: usize,
    frames: Vec<Frame>,
    /// One for each of `frames`.
    iovecs: Vec<libc::iovec>,
    envelopes: [Envelope; MESSAGES],
    scratch: Vec<u8>,
}

fn iovec(frame: &mut Frame, len: usize) -> libc::iovec {
    assert!(len <= frame.bytes().len());
    libc::iovec { iov_base: frame.as_mut_ptr().cast(), iov_len: len }
}

impl Receiver {
    pub(crate) fn new(pool: &Pool) -> Self {
        let mut receiver = Self {
            stride: 0,
            frames: (0..MESSAGES * FRAMES_PER_MESSAGE).map(|_| pool.take()).collect(),
            iovecs: Vec::new(),
            envelopes: std::array::from_fn(|_| Envelope::for_receiving()),
            scratch: Vec::with_capacity(MAX_MESSAGE),
        };
        receiver.set_stride(pool.layout().frame_size);
        receiver
    }

    fn set_stride(&mut self, stride: usize) {
        self.stride = stride;
        self.iovecs.clear();
        self.iovecs.extend(self.frames.iter_mut().map(|frame| iovec(frame, stride)));
    }

    /// Appends datagrams to `into`. Returns whether more may be waiting.
    pub(crate) fn receive(&mut self, socket: &Socket, pool: &Pool, into: &mut Vec<Received>) -> bool {
        let before = into.len();
        for _ in 0..ENOUGH / MESSAGES {
            if self.receive_messages(socket, pool, into) < MESSAGES {
                return false;
            }
            if into.len() - before >= ENOUGH {
                break;
            }
        }
        true
    }

    fn receive_messages(&mut self, socket: &Socket, pool: &Pool, into: &mut Vec<Received>) -> usize {
        let frames_needed = MAX_MESSAGE.div_ceil(self.stride);
        let mut parts = self.envelopes.iter_mut().zip(self.iovecs.chunks_mut(FRAMES_PER_MESSAGE));
        let mut headers: [_; MESSAGES] = std::array::from_fn(|_| {
            let (envelope, iovecs) = parts.next().expect("one part per message");
            envelope.header(&mut iovecs[..frames_needed])
        });
        let fd = socket.as_fd().as_raw_fd();
        // SAFETY: the headers point to our envelopes and to frames that only we refer to, within their
        // lengths, and the call returns before any of them is touched again.
        let count =
            unsafe { libc::recvmmsg(fd, headers.as_mut_ptr(), MESSAGES as _, 0, std::ptr::null_mut()) };
        let count = usize::try_from(count).unwrap_or(0);

        let mut better_stride = None;
        for (message, header) in headers[..count].iter().enumerate() {
            let Some(arrival) = self.envelopes[message].arrival(&header.msg_hdr, socket.address().port())
            else {
                continue;
            };
            let (first, len) = (message * FRAMES_PER_MESSAGE, header.msg_len as usize);
            let segment = arrival.segment.unwrap_or(len).min(len);
            let mut deliver =
                |datagram| into.push(Received { path: arrival.path, congested: arrival.congested, datagram });
            if segment == self.stride || (segment == len && len < self.stride) {
                for (slot, start) in (first..).zip((0..len.max(1)).step_by(self.stride)) {
                    deliver(Packet::new(self.replace(slot, pool), 0..self.stride.min(len - start)));
                }
            } else {
                self.gather(first, len).chunks(segment).for_each(|bytes| deliver(pool.copy(bytes)));
                if (MIN_STRIDE..=pool.layout().frame_size).contains(&segment) {
                    better_stride = Some(segment);
                }
            }
        }
        if let Some(stride) = better_stride {
            self.set_stride(stride);
        }
        count
    }

    fn replace(&mut self, slot: usize, pool: &Pool) -> Frame {
        let full = std::mem::replace(&mut self.frames[slot], pool.take());
        self.iovecs[slot] = iovec(&mut self.frames[slot], self.stride);
        full
    }

    fn gather(&mut self, first: usize, len: usize) -> &[u8] {
        self.scratch.clear();
        for (frame, start) in self.frames[first..].iter().zip((0..len).step_by(self.stride)) {
            self.scratch.extend_from_slice(&frame.bytes()[..self.stride.min(len - start)]);
        }
        &self.scratch
    }
}
