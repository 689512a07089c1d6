//! The receiving half of a stream: puts its pieces in order.

use std::collections::BTreeMap;

use crate::tunnel::wire::StreamOffset;
use crate::{Buffer, Ending, Inbox, Packet};

/// An early piece is copied rather than keep a buffer that is more than this many times its size.
const MAX_WASTE: usize = 3;

/// What an early piece counts for, so that tiny ones cannot get round the budget. Those have allocations of their own.
fn cost(piece: &[u8]) -> usize {
    piece.len() + if piece.len() < 512 { 176 } else { 96 }
}

pub(super) struct Inbound<B> {
    pub(super) inbox: Inbox<B>,
    /// The offset of the first byte that has not arrived.
    next: StreamOffset,
    /// Pieces beyond a hole, by offset, and what they cost.
    early: BTreeMap<StreamOffset, Packet<B>>,
    early_cost: usize,
    end: Option<(StreamOffset, Ending)>,
}

impl<B> Default for Inbound<B> {
    fn default() -> Self {
        Self {
            inbox: Inbox::default(),
            next: StreamOffset::ZERO,
            early: BTreeMap::new(),
            early_cost: 0,
            end: None,
        }
    }
}

impl<B: Buffer> Inbound<B> {
    /// Bytes of the budget in use.
    pub(super) fn held(&self) -> usize {
        self.inbox.len() + self.early_cost
    }

    /// How far the reader has come.
    pub(super) fn consumed(&self) -> StreamOffset {
        self.next - self.inbox.len() as u64
    }

    pub(super) fn ending(&self) -> Option<Ending> {
        self.end.filter(|&(offset, _)| offset <= self.next).map(|(_, ending)| ending)
    }

    /// A reset overrules a finish, but nothing overrules a reset.
    pub(super) fn on_end(&mut self, offset: StreamOffset, ending: Ending) {
        if !matches!(self.end, Some((_, Ending::Cut(_)))) {
            self.end = Some((offset, ending));
        }
    }

    /// Pieces may overlap, when the sender has had to cut them anew for a smaller MTU.
    /// `payload_len` is the length of all that came in the same buffer.
    #[inline(always)]
    pub(super) fn on_data(&mut self, offset: StreamOffset, piece: Packet<B>, payload_len: usize) {
        if piece.is_empty() || self.end.is_some_and(|(end, _)| offset + piece.len() as u64 > end) {
            return;
        }
        if offset > self.next {
            return self.keep(offset, piece, payload_len);
        }
        self.deliver(offset, piece);
        if !self.early.is_empty() {
            self.deliver_early();
        }
    }

    fn deliver_early(&mut self) {
        while let Some(entry) = self.early.first_entry().filter(|entry| *entry.key() <= self.next) {
            let (offset, piece) = entry.remove_entry();
            self.early_cost -= cost(&piece);
            self.deliver(offset, piece);
        }
    }

    #[inline(always)]
    fn deliver(&mut self, offset: StreamOffset, mut piece: Packet<B>) {
        piece.advance((self.next - offset).min(piece.len() as u64) as usize);
        self.next += piece.len() as u64;
        self.inbox.push(piece);
    }

    fn keep(&mut self, offset: StreamOffset, piece: Packet<B>, payload_len: usize) {
        // Padding would be kept with it, and not be counted.
        let piece = if cost(&piece) < payload_len || piece.len() * MAX_WASTE < piece.buffer().bytes().len() {
            Packet::on_heap(&piece)
        } else {
            piece
        };
        self.early_cost += cost(&piece);
        if let Some(mut other) = self.early.insert(offset, piece) {
            let kept = self.early.get_mut(&offset).expect("just inserted");
            if other.len() > kept.len() {
                std::mem::swap(kept, &mut other);
            }
            self.early_cost -= cost(&other);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn overlapping_pieces_in_any_order_give_the_covered_prefix(pieces in prop::collection::vec((0..200usize, 0..50usize), 0..60)) {
            let stream: Vec<u8> = (0..=255).collect();
            let (mut inbound, mut covered) = (Inbound::<Rc<[u8]>>::default(), [false; 256]);
            for (start, len) in pieces {
                inbound.on_data(StreamOffset(start as u64), Packet::on_heap(&stream[start..][..len]), len);
                covered[start..][..len].fill(true);
            }
            let prefix = covered.iter().take_while(|&&covered| covered).count();
            prop_assert!(inbound.inbox.pieces().flat_map(|piece| piece.to_vec()).eq(stream[..prefix].iter().copied()));
            let early: usize = inbound.early.values().map(|piece| cost(piece)).sum();
            prop_assert_eq!(inbound.held(), prefix + early);
        }
    }

    #[test]
    fn an_early_piece_keeps_its_packet_only_if_it_fills_it() {
        for (len, holders) in [(1384, 2), (600, 1)] {
            let (packet, mut inbound) = (Rc::<[u8]>::from([0; 1400]), Inbound::default());
            inbound.on_data(StreamOffset(1), Packet::new(packet.clone(), 0..len), packet.len());
            assert_eq!(Rc::strong_count(&packet), holders);
        }
    }
}
