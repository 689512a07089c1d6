//! An application that writes a known pattern to a stream and checks what it reads.

use std::sync::LazyLock;

use longhaul_proto::{Ending, Stream};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::link::{Bytes, empty_packet};

/// Prime, so that no shift by whole packets maps the pattern onto itself.
const PERIOD: usize = 1_000_003;

fn pattern(offset: usize, len: usize) -> &'static [u8] {
    static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut period = vec![0; PERIOD];
        StdRng::seed_from_u64(0).fill_bytes(&mut period);
        period.repeat(2)
    });
    &PATTERN[offset % PERIOD..][..len]
}

#[derive(Clone, Debug)]
pub(crate) struct App {
    /// Where in the pattern this stream starts, so that streams cannot be mixed up unnoticed.
    pub(crate) salt: usize,
    pub(crate) to_write: usize,
    pub(crate) largest_write: usize,
    /// How many more of the host's frames it may fill.
    pub(crate) spare_frames: usize,
    /// Whether to finish after `to_write` bytes.
    pub(crate) finishes: bool,
    pub(crate) reads: bool,
    /// It reads no further than this.
    pub(crate) read_limit: usize,
    pub(crate) written: usize,
    pub(crate) read: usize,
    /// Set once everything before it was read.
    pub(crate) ending: Option<Ending>,
    pub(crate) finished: bool,
}

impl App {
    /// Writes `bytes` and finishes.
    pub(crate) fn sending(bytes: usize) -> Self {
        Self { finishes: true, ..Self::open(bytes) }
    }

    /// Writes `bytes` and stays open.
    pub(crate) fn open(bytes: usize) -> Self {
        Self {
            salt: 0,
            to_write: bytes,
            largest_write: usize::MAX,
            spare_frames: usize::MAX,
            finishes: false,
            reads: true,
            read_limit: usize::MAX,
            written: 0,
            read: 0,
            ending: None,
            finished: false,
        }
    }

    pub(crate) fn run(&mut self, stream: &mut impl Stream<Bytes>) {
        while self.written < self.to_write && !matches!(stream.ending(), Some(Ending::Cut(_))) {
            let room = stream.write_room();
            let mut left = room.bytes.min(self.to_write - self.written);
            if left == 0 || self.spare_frames == 0 {
                break;
            }
            while left > 0 && self.spare_frames > 0 {
                self.spare_frames -= 1;
                let len = left.min(room.per_packet).min(self.largest_write);
                let mut payload = empty_packet();
                payload.grow_back(room.headroom);
                payload.advance(room.headroom);
                payload.append(pattern(self.salt + self.written, len));
                stream.write(payload);
                self.written += len;
                left -= len;
            }
        }
        if self.finishes && self.written == self.to_write && !std::mem::replace(&mut self.finished, true) {
            stream.finish();
        }
        if !self.reads {
            return stream.spill();
        }
        let before = self.read;
        for piece in stream.inbox().pieces() {
            let piece = &piece[..piece.len().min(self.read_limit.saturating_sub(self.read))];
            if piece.is_empty() {
                break;
            }
            assert!(*piece == *pattern(self.salt + self.read, piece.len()), "wrong bytes at {}", self.read);
            self.read += piece.len();
        }
        stream.consume(self.read - before);
        if stream.inbox().is_empty() {
            self.ending = stream.ending();
        }
    }
}
