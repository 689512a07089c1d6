//! A rate cap that several flows share.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use longhaul_proto::Instant;
use longhaul_proto::congestion::Rate;

use crate::sys::lock;
use crate::sys::reactor::Direction;

/// One transfer takes at most this much of the rate, and this much may be saved up.
const SLICE: Duration = Duration::from_millis(5);
const MIN_SLICE_BYTES: usize = 1024;

/// A limit for several flows together, on any workers. It holds for each direction by itself. Clones share it.
#[derive(Clone, Debug)]
pub struct Cap {
    rate: Rate,
    paid_until: Arc<Mutex<[Instant; 2]>>,
}

impl Cap {
    /// A limit that no flow has drawn on yet.
    pub fn new(rate: Rate) -> Self {
        Self { rate, paid_until: Arc::default() }
    }
}

/// One flow's view of its cap.
///
/// A flow that has moved bytes waits until all that was moved before is paid for, so flows take turns.
#[derive(Clone)]
pub(crate) struct Throttle {
    cap: Cap,
    resume_at: [Option<Instant>; 2],
}

impl Throttle {
    pub(crate) fn new(cap: Cap) -> Self {
        Self { cap, resume_at: [None; 2] }
    }

    pub(crate) fn tick(&mut self, now: Instant) {
        for resume_at in &mut self.resume_at {
            resume_at.take_if(|at| *at <= now);
        }
    }

    /// The bytes that may move now.
    pub(crate) fn allowance(&self, direction: Direction) -> usize {
        if self.resume_at[direction as usize].is_some() {
            0
        } else {
            self.cap.rate.bytes_in(SLICE).max(MIN_SLICE_BYTES)
        }
    }

    pub(crate) fn charge(&mut self, now: Instant, direction: Direction, bytes: usize) {
        let paid_until = &mut lock(&self.cap.paid_until)[direction as usize];
        *paid_until = (*paid_until).max(now - SLICE) + self.cap.rate.time_for(bytes);
        self.resume_at[direction as usize] = Some(*paid_until).filter(|&at| at > now);
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        longhaul_proto::earliest(self.resume_at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn greedy_flows_share_the_rate_equally() {
        let mut flows = vec![Throttle::new(Cap::new(Rate(80_000_000.try_into().unwrap()))); 4];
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
