//! What all lanes of one peer hold on a worker. The peer chooses how many lanes there are, so the limits on
//! its tables apply to their sum.

use std::cell::Cell;
use std::collections::VecDeque;
use std::rc::Rc;

use super::repair::Decodes;

/// A table keeps this many unused slots without being asked for them back.
const SPARE_SLOTS: usize = 4096;

/// The sizes of whatever a peer can make grow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Holdings {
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
}

impl Holdings {
    fn combine(self, other: Self, operation: impl Fn(usize, usize) -> usize) -> Self {
        Self {
            streams: operation(self.streams, other.streams),
            unopened: operation(self.unopened, other.unopened),
            backlog: operation(self.backlog, other.backlog),
            excess: operation(self.excess, other.excess),
            holes: operation(self.holes, other.holes),
            span: operation(self.span, other.span),
            decoders: operation(self.decoders, other.decoders),
        }
    }
}

/// What the lanes of one peer share.
#[derive(Clone, Default)]
pub(super) struct Commons {
    pub(super) decodes: Decodes,
    sum: Rc<Cell<Holdings>>,
}

impl Commons {
    pub(super) fn join(&self) -> Tally {
        Tally { sum: self.sum.clone(), own: Holdings::default() }
    }
}

/// One session's part of the sum, for as long as it lasts.
pub(super) struct Tally {
    sum: Rc<Cell<Holdings>>,
    own: Holdings,
}

impl Tally {
    /// Records what this session holds now, and returns what the others do.
    pub(super) fn exchange(&mut self, own: Holdings) -> Holdings {
        let others = self.sum.get().combine(std::mem::replace(&mut self.own, own), |sum, own| sum - own);
        self.sum.set(others.combine(own, |others, own| others + own));
        others
    }
}

impl Drop for Tally {
    fn drop(&mut self) {
        self.exchange(Holdings::default());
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
        let (commons, holding) = (Commons::default(), |streams| Holdings { streams, ..Holdings::default() });
        let (mut first, mut second) = (commons.join(), commons.join());
        assert_eq!(first.exchange(holding(5)), holding(0));
        assert_eq!(first.exchange(holding(3)), holding(0));
        assert_eq!(second.exchange(holding(7)), holding(3));
        drop(first);
        assert_eq!(second.exchange(holding(7)), holding(0));
    }
}
