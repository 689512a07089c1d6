//! What a lane is due of the receive budget that it shares with the peer's other lanes on this worker. That follows
//! the classes of the streams that receive data.

use std::cell::RefCell;
use std::rc::Rc;

use crate::congestion::{ClassKey, LEVELS, Tally};

/// One lane's part of a tally that those lanes share, for as long as it lasts.
#[derive(Default)]
pub(super) struct BudgetClaim {
    receivers: Rc<RefCell<Tally>>,
    own: Vec<(ClassKey, usize)>,
    share: f64,
}

impl BudgetClaim {
    pub(super) fn new(receivers: Rc<RefCell<Tally>>) -> Self {
        Self { receivers, own: Vec::new(), share: 0.0 }
    }

    /// From zero to one, as of the last update.
    pub(super) fn share(&self) -> f64 {
        self.share
    }

    /// Takes the number of the lane's streams in each class that have lately received data.
    pub(super) fn update(&mut self, counts: impl IntoIterator<Item = (ClassKey, usize)>) {
        let mut tally = self.receivers.borrow_mut();
        for (key, count) in self.own.drain(..) {
            tally.update(key, count, 0);
        }
        self.own.extend(counts.into_iter().filter(|&(_, count)| count > 0));
        let mut weights = [0.0; LEVELS];
        for &(key, count) in &self.own {
            weights[key.level] += key.stream_weight(tally.update(key, 0, count)) * count as f64;
        }
        self.share = weights.iter().zip(tally.unit_shares()).map(|(weight, unit)| weight * unit).sum();
    }
}

impl Drop for BudgetClaim {
    fn drop(&mut self) {
        self.update([]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lane_is_due_the_share_of_its_streams_and_no_longer_counts_once_it_has_ended() {
        let (key, tally) = (ClassKey { level: 1, weight: 1, group: None }, Rc::<RefCell<Tally>>::default());
        let (mut first, mut second) = (BudgetClaim::new(tally.clone()), BudgetClaim::new(tally));
        first.update([(key, 3)]);
        second.update([(key, 1)]);
        assert_eq!(second.share(), 0.25);
        drop(first);
        second.update([(key, 1)]);
        assert_eq!(second.share(), 1.0);
    }
}
