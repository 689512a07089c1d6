//! Catches a peer that acknowledges what it has not received, to make us send faster than its path can carry.
//!
//! Now and then a packet number is passed over, as in RFC 9000, section 21.4. To the peer that looks like a loss,
//! and it is found to be one by the same rule; only then does a skip say that there was nothing.

use std::ops::Range;

use rand::RngExt;
use rand::rngs::StdRng;

use crate::tunnel::wire::Ack;

/// The most packets from the end of one decoy to the next, besides as many as are under way.
const SPREAD: u64 = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Decoy {
    /// This number will be passed over.
    Planned(u64),
    Laid(u64),
}

impl Decoy {
    pub(super) fn new(random: &mut StdRng) -> Self {
        Self::after(0..0, random)
    }

    /// The next, while `span` is under way. It could be anywhere in the next round trip, however long that is.
    pub(super) fn after(span: Range<u64>, random: &mut StdRng) -> Self {
        Self::Planned(span.end + random.random_range(1..=SPREAD + span.end - span.start))
    }

    pub(super) fn laid(self) -> Option<u64> {
        if let Self::Laid(number) = self { Some(number) } else { None }
    }

    pub(super) fn is_claimed(self, ack: &Ack, mut ranges: impl Iterator<Item = Range<u64>>) -> bool {
        self.laid().is_some_and(|number| number < ack.next || ranges.any(|range| range.contains(&number)))
    }
}
