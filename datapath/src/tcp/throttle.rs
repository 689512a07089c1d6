//! A rate cap that several flows share.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use longhaul_proto::Instant;
use longhaul_proto::congestion::Rate;

use crate::reactor::Direction;

/// One transfer takes at most this much of the rate, and this much may be saved up.
const SLICE: Duration = Duration::from_millis(5);
const MIN_SLICE_BYTES: usize = 1024;

/// One flow's view of the cap, which holds for each direction by itself. Clones share it.
///
/// A flow that has moved bytes waits until all that was moved before is paid for, so flows take turns.
#[derive(Clone)]
pub(crate) struct Throttle {
    rate: Rate,
    paid_until: Rc<[Cell<Instant>; 2]>,
    resume_at: [Option<Instant>; 2],
}

impl Throttle {
    pub(crate) fn new(rate: Rate) -> Self {
        Self { rate, paid_until: Rc::default(), resume_at: [None; 2] }
    }

    pub(super) fn tick(&mut self, now: Instant) {
        self.resume_at.iter_mut().for_each(|at| _ = at.take_if(|at| *at <= now));
    }

    /// The bytes that may move now.
    pub(super) fn allowance(&self, direction: Direction) -> usize {
        if self.resume_at[direction as usize].is_some() {
            0
        } else {
            self.rate.bytes_in(SLICE).max(MIN_SLICE_BYTES)
        }
    }

    pub(super) fn charge(&mut self, now: Instant, direction: Direction, bytes: usize) {
        let paid_until = &self.paid_until[direction as usize];
        paid_until.set(paid_until.get().max(now - SLICE) + self.rate.time_for(bytes));
        self.resume_at[direction as usize] = Some(paid_until.get()).filter(|&at| at > now);
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        longhaul_proto::earliest(self.resume_at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn greedy_flows_share_the_rate_equally() {
        let mut flows = vec![Throttle::new(Rate(80_000_000.try_into().unwrap())); 4];
        let mut moved = [0; 4];
        for now in (0..10_000).map(|millis| Instant::ZERO + Duration::from_millis(millis)) {
            for (flow, moved) in flows.iter_mut().zip(&mut moved) {
                flow.tick(now);
                if let bytes @ 1.. = flow.allowance(Direction::Read) {
                    flow.charge(now, Direction::Read, bytes);
                    *moved += bytes;
                }
            }
        }
        assert!(moved.iter().all(|bytes| (24_900_000..25_200_000).contains(bytes)), "{moved:?}");
        assert!(flows[0].allowance(Direction::Write) > 0);
    }
}
