//! Resource usage: what all lanes of one peer hold on a worker. The peer chooses how many lanes there are, so
//! the limits on its tables apply to their sum.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use crate::TokenBucket;
use crate::congestion::Tally;

/// A table keeps this many unused slots without being asked for them back.
const SPARE_SLOTS: usize = 4096;

/// The sizes of whatever a peer can make grow, and what its lanes compete for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Usage {
    pub(super) streams: usize,
    /// Streams whose open frame is missing.
    pub(super) unopened: usize,
    /// Control frames that wait to be sent.
    pub(super) backlog: usize,
    /// Received bytes beyond the budget.
    pub(super) excess: usize,
    /// Among the packets that have arrived.
    pub(super) holes: usize,
    /// Our packets from the oldest unacknowledged to the newest.
    pub(super) span: usize,
    /// Lanes that keep packets for repairs.
    pub(super) decoders: usize,
    /// The host's buffers that wait to be sent or acknowledged.
    pub(super) buffers: usize,
    /// Millionths of the peer's rate that busy streams are due.
    pub(super) busy_share: usize,
}

impl Usage {
    fn combine(self, other: Self, operation: impl Fn(usize, usize) -> usize) -> Self {
        Self {
            streams: operation(self.streams, other.streams),
            unopened: operation(self.unopened, other.unopened),
            backlog: operation(self.backlog, other.backlog),
            excess: operation(self.excess, other.excess),
            holes: operation(self.holes, other.holes),
            span: operation(self.span, other.span),
            decoders: operation(self.decoders, other.decoders),
            buffers: operation(self.buffers, other.buffers),
            busy_share: operation(self.busy_share, other.busy_share),
        }
    }
}

/// Limits how often repairs are decoded for one peer.
pub(super) type DecodeBudget = Rc<RefCell<TokenBucket>>;

/// What the lanes of one peer share.
#[derive(Clone, Default)]
pub(super) struct PeerUsage {
    pub(super) decodes: DecodeBudget,
    /// The streams that have lately received data.
    pub(super) receivers: Rc<RefCell<Tally>>,
    sum: Rc<Cell<Usage>>,
}

impl PeerUsage {
    pub(super) fn join(&self) -> UsageShare {
        UsageShare { sum: self.sum.clone(), own: Usage::default() }
    }
}

/// One session's part of the sum, for as long as it lasts.
pub(super) struct UsageShare {
    sum: Rc<Cell<Usage>>,
    own: Usage,
}

impl UsageShare {
    /// Records what this session holds now, and returns what the others do.
    pub(super) fn exchange(&mut self, own: Usage) -> Usage {
        let others = self.sum.get().combine(self.own, |sum, before| sum - before);
        self.own = own;
        self.sum.set(others.combine(own, |others, own| others + own));
        others
    }
}

impl Drop for UsageShare {
    fn drop(&mut self) {
        self.exchange(Usage::default());
    }
}

/// The capacity to leave a table with `len` entries, or a peer could fill and empty one lane after another.
pub(super) fn ample_for(len: usize) -> usize {
    4 * len + SPARE_SLOTS
}

pub(super) fn trim<T>(queue: &mut VecDeque<T>) {
    queue.shrink_to(ample_for(queue.len()));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_sees_what_the_others_hold_until_they_end() {
        let (peer, usage) = (PeerUsage::default(), |streams| Usage { streams, ..Usage::default() });
        let (mut first, mut second) = (peer.join(), peer.join());
        assert_eq!(first.exchange(usage(5)), usage(0));
        assert_eq!(first.exchange(usage(3)), usage(0));
        assert_eq!(second.exchange(usage(7)), usage(3));
        drop(first);
        assert_eq!(second.exchange(usage(7)), usage(0));
    }
}
