//! Frames on their way, ordered by when they are due.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::time::Instant;

/// The most frames that are released together.
pub(super) const BATCH: usize = 64;

/// Buffers are reused, so nothing is allocated once the line has been as full as it gets.
#[derive(Default)]
pub(super) struct DelayLine {
    /// Due time, serial number and frame. The serial keeps frames that are due together in order.
    waiting: BinaryHeap<Reverse<(Instant, u64, Vec<u8>)>>,
    serial: u64,
    spare: Vec<Vec<u8>>,
}

impl DelayLine {
    pub(super) fn push(&mut self, due: Instant, frame: &[u8]) {
        let mut buffer = self.spare.pop().unwrap_or_default();
        frame.clone_into(&mut buffer);
        self.serial += 1;
        self.waiting.push(Reverse((due, self.serial, buffer)));
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.waiting.peek().map(|Reverse((due, ..))| *due)
    }

    /// Hands over all frames that are due by `now`, in order and at most [`BATCH`] at a time.
    pub(super) fn release(&mut self, now: Instant, mut deliver: impl FnMut(&[Vec<u8>])) {
        while self.next_due().is_some_and(|due| due <= now) {
            // The batch is gathered on the end of the spare list, where its buffers belong afterwards.
            let first = self.spare.len();
            while self.spare.len() - first < BATCH
                && let Some(next) = self.waiting.peek_mut().filter(|next| next.0.0 <= now)
            {
                let Reverse((.., frame)) = PeekMut::pop(next);
                self.spare.push(frame);
            }
            deliver(&self.spare[first..]);
        }
    }
}
