//! Received bytes that wait for the reader.

use std::collections::VecDeque;

use crate::{Buffer, Packet};

/// The size of a piece of spilled data.
const SPILL_PIECE: usize = 16 * 1024;
/// Pieces that average less than this waste most of the buffers that they hold.
const THIN_PIECE: usize = 256;
/// How many thin pieces are tolerated before they are merged.
const MAX_THIN_PIECES: usize = 64;
/// An empty inbox with more slots than this gives them back.
const IDLE_SLOTS: usize = 1024;

/// In-order payload, left in the buffers in which it arrived until it is consumed or spilled.
pub struct Inbox<B> {
    pieces: VecDeque<Packet<B>>,
    len: usize,
    /// The leading pieces that are already on the heap, and their bytes.
    spilled_pieces: usize,
    spilled_len: usize,
}

impl<B> Default for Inbox<B> {
    fn default() -> Self {
        Self { pieces: VecDeque::new(), len: 0, spilled_pieces: 0, spilled_len: 0 }
    }
}

impl<B: Buffer> Inbox<B> {
    /// Bytes waiting.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether nothing waits.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The bytes in order, as they lie. No piece is empty.
    pub fn pieces(&self) -> impl Iterator<Item = &Packet<B>> {
        self.pieces.iter()
    }

    /// Adds a piece at the end.
    #[inline(always)]
    pub fn push(&mut self, piece: Packet<B>) {
        if piece.is_empty() {
            return;
        }
        self.len += piece.len();
        self.pieces.push_back(piece);
        let lent = self.pieces.len() - self.spilled_pieces;
        if lent > MAX_THIN_PIECES && self.len - self.spilled_len < lent * THIN_PIECE {
            self.spill();
        }
    }

    /// Removes `count` bytes from the front.
    pub fn consume(&mut self, mut count: usize) {
        self.len -= count;
        self.spilled_len = self.spilled_len.saturating_sub(count);
        while let Some(piece) = self.pieces.front_mut() {
            if count < piece.len() {
                return piece.advance(count);
            }
            count -= piece.len();
            self.pieces.pop_front();
            self.spilled_pieces = self.spilled_pieces.saturating_sub(1);
        }
        self.pieces.shrink_to(IDLE_SLOTS);
    }

    /// Copies whatever still lies in the host's buffers to the heap, packed densely.
    #[cold]
    pub(crate) fn spill(&mut self) {
        let mut from = self.spilled_pieces;
        if from == self.pieces.len() {
            return;
        }
        // Repacking a short last piece keeps a trickle of bytes from costing one allocation each.
        if from > 0 && self.pieces[from - 1].len() < SPILL_PIECE / 4 {
            from -= 1;
        }
        let mut dense = Vec::with_capacity(self.len - self.spilled_len);
        self.pieces.drain(from..).for_each(|piece| dense.extend_from_slice(&piece));
        self.pieces.extend(dense.chunks(SPILL_PIECE).map(Packet::on_heap));
        self.spilled_pieces = self.pieces.len();
        self.spilled_len = self.len;
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use proptest::prelude::*;

    use super::*;

    type Bytes = Rc<[u8]>;

    #[test]
    fn a_trickle_of_single_bytes_holds_few_buffers() {
        let mut inbox = Inbox::<Bytes>::default();
        for _ in 0..100_000 {
            inbox.push(Packet::on_heap(b"x"));
        }
        assert!(inbox.pieces().count() < 100);
    }

    #[test]
    fn spilling_releases_the_buffers() {
        let buffer = Bytes::from([7; 1000]);
        let mut inbox = Inbox::default();
        inbox.push(Packet::new(buffer.clone(), 0..1000));
        inbox.spill();
        assert_eq!((Rc::strong_count(&buffer), inbox.len()), (1, 1000));
    }

    proptest! {
        #[test]
        fn holds_what_a_plain_queue_holds(steps in prop::collection::vec((0..8u8, 0..3000usize), 0..300)) {
            let (mut inbox, mut model) = (Inbox::<Bytes>::default(), Vec::new());
            for (step, (kind, size)) in steps.into_iter().enumerate() {
                match kind {
                    0 => inbox.spill(),
                    1 => inbox.consume(model.drain(..size.min(model.len())).len()),
                    _ => {
                        let bytes: Vec<u8> = (0..size >> kind).map(|i| (i + step) as u8).collect();
                        inbox.push(Packet::on_heap(&bytes));
                        model.extend(bytes);
                    }
                }
                prop_assert_eq!(inbox.len(), model.len());
            }
            prop_assert_eq!(inbox.pieces().flat_map(|piece| piece.to_vec()).collect::<Vec<_>>(), model);
        }
    }
}
