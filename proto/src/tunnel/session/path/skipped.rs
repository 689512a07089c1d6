//! Catches a peer that acknowledges what it has not received, to make us send faster than its path can carry.
//!
//! Now and then a packet number is skipped, as in RFC 9000, section 21.4. To the peer that looks like a loss,
//! and it is found to be one by the same rule; only then does a skip packet say that there was nothing.

use std::ops::Range;

use rand::RngExt;
use rand::rngs::StdRng;

use crate::tunnel::wire::{Ack, PacketNumber};

/// The most packets from the end of one skipped number to the next, besides as many as are under way.
const SPREAD: u64 = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel::session) enum SkippedNumber {
    /// This number will be skipped.
    Planned(PacketNumber),
    /// It has been, and does not yet count as lost.
    Outstanding(PacketNumber),
}

impl SkippedNumber {
    pub(super) fn first(random: &mut StdRng) -> Self {
        Self::after(PacketNumber::ZERO..PacketNumber::ZERO, random)
    }

    /// The next, while `span` is under way. It could be anywhere in the next round trip, however long that is.
    pub(super) fn after(span: Range<PacketNumber>, random: &mut StdRng) -> Self {
        Self::Planned(span.end + random.random_range(1..=SPREAD + (span.end - span.start)))
    }

    pub(in crate::tunnel::session) fn outstanding(self) -> Option<PacketNumber> {
        match self {
            Self::Planned(_) => None,
            Self::Outstanding(number) => Some(number),
        }
    }

    pub(super) fn is_acknowledged(
        self,
        ack: &Ack,
        mut ranges: impl Iterator<Item = Range<PacketNumber>>,
    ) -> bool {
        let Some(number) = self.outstanding() else { return false };
        number < ack.next || ranges.any(|range| range.contains(&number))
    }
}
