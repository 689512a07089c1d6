//! 31-bit sequence numbers, and their link to packet numbers that never wrap.
//!
//! Inside a connection, packets are numbered from zero with 64 bits. Only this file knows about the wrap.

const MASK: u32 = (1 << 31) - 1;

/// A sequence number as it appears on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SeqNo(u32);

impl SeqNo {
    /// The low 31 bits of `word`.
    pub fn new(word: u32) -> Self {
        Self(word & MASK)
    }

    pub(crate) fn word(self) -> u32 {
        self.0
    }

    /// The sequence number of packet `number` on a connection that started at `self`.
    #[inline]
    pub(crate) fn of_packet(self, number: u64) -> Self {
        Self::new(self.0.wrapping_add(number as u32))
    }

    /// The packet number closest to `near` that has sequence number `seq` on a connection that started at
    /// `self`. `None` if it lies before the start.
    #[inline]
    pub(crate) fn packet_number(self, seq: Self, near: u64) -> Option<u64> {
        // Shifting up and back extends the sign of the 31-bit difference.
        let distance = ((seq.0.wrapping_sub(self.of_packet(near).0) << 1) as i32) >> 1;
        near.checked_add_signed(distance.into())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn wraps_to_zero_and_knows_nothing_before_the_start() {
        let start = SeqNo::new(MASK);
        assert_eq!(start.of_packet(1), SeqNo::new(0));
        assert_eq!(start.packet_number(SeqNo::new(MASK - 1), 0), None);
    }

    proptest! {
        #[test]
        fn numbers_survive_the_wire(start: u32, near in 1u64 << 30..1 << 50, offset in -(1i64 << 30)..1 << 30) {
            let (start, number) = (SeqNo::new(start), near.wrapping_add_signed(offset));
            prop_assert_eq!(start.packet_number(start.of_packet(number), near), Some(number));
        }
    }
}
