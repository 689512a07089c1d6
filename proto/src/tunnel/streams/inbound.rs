//! The receiving half of a stream: puts its pieces in order.

use std::collections::BTreeMap;

use crate::tunnel::wire::StreamOffset;
use crate::{Buffer, Ending, Inbox, Packet};

/// An early piece is copied rather than keep a buffer that is more than this many times its size.
const MAX_WASTE: usize = 3;

/// What an early piece costs beyond its bytes. Tiny ones have allocations of their own.
fn overhead(piece: &[u8]) -> usize {
    if piece.len() < 512 { 176 } else { 96 }
}

/// Memory that waits for readers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::tunnel) struct Held {
    /// Stream data, which is what the sender counts.
    pub(in crate::tunnel) bytes: usize,
    /// What it takes to keep pieces beyond a hole.
    pub(in crate::tunnel) overhead: usize,
}

impl Held {
    pub(in crate::tunnel) fn total(self) -> usize {
        self.bytes + self.overhead
    }

    /// One part of this sum has changed.
    #[inline]
    pub(super) fn replace(&mut self, before: Self, after: Self) {
        self.bytes = self.bytes - before.bytes + after.bytes;
        self.overhead = self.overhead - before.overhead + after.overhead;
    }

    fn of_early(piece: &[u8]) -> Self {
        Self { bytes: piece.len(), overhead: overhead(piece) }
    }
}

pub(super) struct Inbound<B> {
    pub(super) inbox: Inbox<B>,
    /// The offset of the first byte that has not arrived.
    next: StreamOffset,
    /// Pieces beyond a hole, by offset, and what they cost.
    early: BTreeMap<StreamOffset, Packet<B>>,
    early_cost: Held,
    end: Option<(StreamOffset, Ending)>,
}

impl<B> Default for Inbound<B> {
    fn default() -> Self {
        Self {
            inbox: Inbox::default(),
            next: StreamOffset::ZERO,
            early: BTreeMap::new(),
            early_cost: Held::default(),
            end: None,
        }
    }
}

impl<B: Buffer> Inbound<B> {
    #[inline]
    pub(super) fn held(&self) -> Held {
        Held { bytes: self.inbox.len() + self.early_cost.bytes, ..self.early_cost }
    }

    /// Whether data at `offset` could go to the reader without waiting for any other.
    pub(super) fn is_next(&self, offset: StreamOffset) -> bool {
        offset <= self.next
    }

    /// Whether the reader has taken all that it can, and a hole keeps it from the rest.
    pub(super) fn waits_at_hole(&self) -> bool {
        self.inbox.is_empty() && !self.early.is_empty()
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
            self.early_cost.replace(Held::of_early(&piece), Held::default());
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
        let piece = if piece.len() + overhead(&piece) < payload_len
            || piece.len() * MAX_WASTE < piece.buffer().bytes().len()
        {
            Packet::on_heap(&piece)
        } else {
            piece
        };
        self.early_cost.replace(Held::default(), Held::of_early(&piece));
        if let Some(mut other) = self.early.insert(offset, piece) {
            let kept = self.early.get_mut(&offset).expect("just inserted");
            if other.len() > kept.len() {
                std::mem::swap(kept, &mut other);
            }
            self.early_cost.replace(Held::of_early(&other), Held::default());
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
            let early: usize = inbound.early.values().map(|piece| Held::of_early(piece).total()).sum();
            prop_assert_eq!(inbound.held().total(), prefix + early);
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
