//! Payload on its way between an application and the worker.

use std::collections::VecDeque;
use std::sync::Mutex;

use longhaul_proto::udt::Delivery;

/// The most of a stream that one chunk holds.
pub(crate) const CHUNK: usize = 64 * 1024;
/// Stream chunks up to this size are copied onto the one before, so that a trickle costs no more than its bytes.
const SMALL: usize = 2048;
/// What each message counts for at least, so that tiny ones cannot take unbounded memory.
const MIN_MESSAGE_WEIGHT: usize = 64;
const MAX_SPARE: usize = 64;

/// Emptied chunks. The allocator would hand their pages back to the kernel each time that a queue runs dry.
/// Nobody waits for this lock: in a child of `fork`, its holder may be gone.
static SPARE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// One whole message, or a piece of a stream.
pub(crate) struct Chunk {
    bytes: Vec<u8>,
    /// How many of them have been consumed.
    start: usize,
    /// `None` in a stream.
    pub(crate) message: Option<Delivery>,
}

impl Chunk {
    /// Copies `pieces`, which come to `len` bytes.
    pub(crate) fn gather<'a>(
        len: usize,
        pieces: impl IntoIterator<Item = &'a [u8]>,
        message: Option<Delivery>,
    ) -> Self {
        let mut bytes = if (CHUNK / 2..=CHUNK).contains(&len) {
            let spare = SPARE.try_lock().ok().and_then(|mut spare| spare.pop());
            spare.unwrap_or_else(|| Vec::with_capacity(CHUNK))
        } else {
            Vec::with_capacity(len)
        };
        pieces.into_iter().for_each(|piece| bytes.extend_from_slice(piece));
        Self { bytes, start: 0, message }
    }

    pub(crate) fn rest(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    /// Consumes up to `most` bytes.
    pub(crate) fn take(&mut self, most: usize) -> &[u8] {
        let start = self.start;
        self.start += most.min(self.rest().len());
        &self.bytes[start..self.start]
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        if self.bytes.capacity() == CHUNK
            && let Ok(mut spare) = SPARE.try_lock()
            && spare.len() < MAX_SPARE
        {
            self.bytes.clear();
            spare.push(std::mem::take(&mut self.bytes));
        }
    }
}

/// Chunks in order. None is empty.
#[derive(Default)]
pub(crate) struct Queue {
    chunks: VecDeque<Chunk>,
    bytes: usize,
}

impl Queue {
    pub(crate) fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// How much of a buffer it takes up.
    pub(crate) fn weight(&self) -> usize {
        self.bytes.max(self.chunks.len() * MIN_MESSAGE_WEIGHT)
    }

    /// How many packets of `payload` bytes it makes at least.
    pub(crate) fn packets(&self, payload: usize) -> usize {
        let messages = self.chunks.front().and_then(|chunk| chunk.message).map_or(0, |_| self.chunks.len());
        (self.bytes / payload).max(messages)
    }

    pub(crate) fn push(&mut self, chunk: Chunk) {
        let len = chunk.rest().len();
        self.bytes += len;
        match self.chunks.back_mut() {
            _ if len == 0 => {}
            Some(last) if chunk.message.is_none() && len <= SMALL && last.bytes.len() + len <= CHUNK => {
                last.bytes.extend_from_slice(chunk.rest());
            }
            _ => self.chunks.push_back(chunk),
        }
    }

    pub(crate) fn pop(&mut self) -> Option<Chunk> {
        self.chunks.pop_front().inspect(|chunk| self.bytes -= chunk.rest().len())
    }

    /// Puts back what is left of the chunk that was last popped.
    pub(crate) fn unpop(&mut self, chunk: Chunk) {
        if !chunk.rest().is_empty() {
            self.bytes += chunk.rest().len();
            self.chunks.push_front(chunk);
        }
    }
}
