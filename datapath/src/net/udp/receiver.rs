//! Receives datagrams straight into one frame each, whether the kernel has merged them or not.
//!
//! The kernel says how large merged datagrams were only after it has copied them, and charges for every buffer
//! on offer. So the buffers are laid out for what came last, which bulk traffic repeats; if that guess is
//! wrong, the bytes are copied once more.

use std::os::fd::{AsFd, AsRawFd};

use longhaul_proto::Buffer;
use memmap2::MmapMut;

use super::Socket;
use super::message::MessageHeader;
use crate::buffer::{Frame, Packet, Pool};
use crate::net::rx_batch::{Origin, RxBatch};

const MAX_MESSAGE: usize = 1 << 16;
/// Smaller datagrams are not worth a guess.
const MIN_STRIDE: usize = 1024;
/// Messages per call, when they are expected to come singly and merged.
const SINGLE_MESSAGES: usize = 32;
const MERGED_MESSAGES: usize = 8;
const FRAMES: usize = MERGED_MESSAGES * MAX_MESSAGE / MIN_STRIDE;
/// After this many single datagrams in a row, no merged ones are expected.
const FORGET_MERGING: usize = 1024;
/// A call stops reading once it has this many datagrams, so that they are handled while still in cache.
const ENOUGH: usize = 128;

pub(crate) struct Receiver {
    /// How many bytes go into each frame, and how many frames a message has.
    stride: usize,
    frames_per_message: usize,
    singles_in_a_row: usize,
    frames: Vec<Frame>,
    /// For each message, its frames and then its part of `overflow`.
    iovecs: Vec<libc::iovec>,
    /// What the frames cannot hold. It is not resident until that happens.
    overflow: MmapMut,
    messages: Vec<MessageHeader>,
    headers: Vec<libc::mmsghdr>,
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
            frames_per_message: 0,
            singles_in_a_row: 0,
            frames: Vec::new(),
            iovecs: Vec::new(),
            overflow: MmapMut::map_anon(SINGLE_MESSAGES * MAX_MESSAGE).expect("out of memory"),
            messages: vec![MessageHeader::for_receiving(); SINGLE_MESSAGES],
            headers: Vec::new(),
            scratch: Vec::with_capacity(MAX_MESSAGE),
        };
        receiver.expect(None, pool);
        receiver
    }

    /// Has the pool release what it can. Our own frames lie all over it by now, so we take others.
    pub(crate) fn release_memory(&mut self, pool: &Pool) {
        self.frames.clear();
        pool.release_unused();
        *self = Self::new(pool);
    }

    /// The frames of the pool that wait for datagrams.
    pub(crate) fn waiting(&self) -> usize {
        FRAMES
    }

    /// Lays the buffers out for merged datagrams of `size`, or else for single ones.
    fn expect(&mut self, size: Option<usize>, pool: &Pool) {
        let messages;
        (self.stride, self.frames_per_message, messages) = match size {
            Some(size) => (size, MAX_MESSAGE.div_ceil(size), MERGED_MESSAGES),
            None => (pool.layout().frame_size, 1, SINGLE_MESSAGES),
        };
        let joined = pool.layout().frames_for(self.stride);
        if self.frames.len() != FRAMES / joined {
            self.frames.clear();
            self.frames.extend((0..FRAMES / joined).map(|_| pool.take_for(self.stride)));
        }
        self.iovecs.clear();
        for (message, frames) in self.frames.chunks_mut(self.frames_per_message).take(messages).enumerate() {
            self.iovecs.extend(frames.iter_mut().map(|frame| iovec(frame, self.stride)));
            let overflow = self.overflow.as_mut_ptr().wrapping_add(message * MAX_MESSAGE);
            self.iovecs.push(libc::iovec { iov_base: overflow.cast(), iov_len: MAX_MESSAGE });
        }
    }

    /// Adds datagrams to `batch`. Returns whether more may be waiting.
    pub(crate) fn receive(&mut self, socket: &Socket, pool: &Pool, batch: &mut RxBatch) -> bool {
        let before = batch.len();
        for _ in 0..ENOUGH / MERGED_MESSAGES {
            if !self.receive_messages(socket, pool, batch) {
                return false;
            }
            if batch.len() - before >= ENOUGH {
                break;
            }
        }
        true
    }

    /// Returns whether every message on offer was filled.
    fn receive_messages(&mut self, socket: &Socket, pool: &Pool, batch: &mut RxBatch) -> bool {
        let parts = self.messages.iter_mut().zip(self.iovecs.chunks_mut(self.frames_per_message + 1));
        self.headers.clear();
        self.headers.extend(parts.map(|(message, iovecs)| message.header(iovecs)));
        let (fd, offered) = (socket.as_fd().as_raw_fd(), self.headers.len());
        // SAFETY: the headers point to our messages, to `overflow` and to frames that only we refer to, within
        // their lengths, and the call returns before any of them is touched again.
        let count =
            unsafe { libc::recvmmsg(fd, self.headers.as_mut_ptr(), offered as _, 0, std::ptr::null_mut()) };
        let count = usize::try_from(count).unwrap_or(0);

        let mut better_guess = None;
        for message in 0..count {
            let header = &self.headers[message];
            let Some(arrival) = self.messages[message].arrival(&header.msg_hdr, socket.address()) else {
                continue;
            };
            let len = header.msg_len as usize;
            let size = arrival.segment.unwrap_or(len).min(len);
            self.singles_in_a_row = if size == len { self.singles_in_a_row.saturating_add(1) } else { 0 };
            if size == len && len <= self.stride {
                batch.push(Packet::new(self.replace(message, 0, pool), 0..len));
            } else if size == self.stride && self.frames_per_message > 1 {
                for (frame, start) in (0..len).step_by(size).enumerate() {
                    batch.push(Packet::new(self.replace(message, frame, pool), 0..size.min(len - start)));
                }
            } else {
                self.gather(message, len).chunks(size).for_each(|bytes| batch.push(pool.copy(bytes)));
                better_guess =
                    Some(size).filter(|size| (MIN_STRIDE..=pool.layout().jumbo_size).contains(size));
            }
            batch.label(Origin::Socket { path: arrival.path, ecn: arrival.ecn });
        }
        if better_guess.is_some() || (self.frames_per_message > 1 && self.singles_in_a_row >= FORGET_MERGING)
        {
            self.expect(better_guess, pool);
        }
        count == offered
    }

    #[inline(always)]
    fn replace(&mut self, message: usize, frame: usize, pool: &Pool) -> Frame {
        let slot = message * self.frames_per_message + frame;
        let full = std::mem::replace(&mut self.frames[slot], pool.take_for(self.stride));
        self.iovecs[slot + message] = iovec(&mut self.frames[slot], self.stride);
        full
    }

    fn gather(&mut self, message: usize, len: usize) -> &[u8] {
        let frames = self.frames[message * self.frames_per_message..].iter().take(self.frames_per_message);
        let overflow = &self.overflow[message * MAX_MESSAGE..][..MAX_MESSAGE];
        self.scratch.clear();
        for part in frames.map(|frame| &frame.bytes()[..self.stride]).chain([overflow]) {
            self.scratch.extend_from_slice(&part[..part.len().min(len - self.scratch.len())]);
        }
        &self.scratch
    }
}
