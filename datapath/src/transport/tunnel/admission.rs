//! How many new flows one peer may open on a worker, and how fast, so that it cannot starve the others.

use std::cell::Cell;
use std::time::Duration;

use longhaul_proto::Instant;

use crate::counters::Gauge;
use crate::flow::{DescriptorShare, Permit};

/// A peer's flows that may be looking up their targets, waiting to dial or dialling at one time.
const MAX_CONNECTING: usize = 32 * 1024;
/// A flow costs a hundred times what a packet does, and one packet can open dozens. So a worker that has no time
/// to spare dials 2,500 a second for each peer.
const OPEN_INTERVAL: Duration = Duration::from_micros(400);
const OPEN_BURST: u32 = 4096;
/// A flow that this rate would hold back for longer is refused.
const MAX_DELAY: Duration = Duration::from_secs(10);

/// All lanes of a peer share it.
#[derive(Default)]
pub(super) struct Admission {
    /// In both directions.
    pub(super) flows: Gauge,
    connecting: Gauge,
    /// When the flows so far would all have been dialled, at the limited rate and with no burst.
    caught_up_at: Cell<Option<Instant>>,
}

impl Admission {
    /// A permit for one more flow to connect, to be dropped when it has.
    pub(super) fn admit(&self, now: Instant, has_rivals: bool, is_worker_saturated: bool) -> Option<Permit> {
        if self.connecting.get() >= MAX_CONNECTING {
            return None;
        }
        let not_before = if has_rivals && is_worker_saturated { self.schedule(now)? } else { now };
        let share = has_rivals
            .then(|| DescriptorShare { flows: self.flows.clone(), connecting: self.connecting.clone() });
        Some(Permit { not_before, share, _connecting: self.connecting.count_one() })
    }

    fn schedule(&self, now: Instant) -> Option<Instant> {
        let caught_up_at = self.caught_up_at.get().map_or(now, |at| at.max(now)) + OPEN_INTERVAL;
        let start = now.max(caught_up_at - OPEN_INTERVAL * OPEN_BURST);
        if start > now + MAX_DELAY {
            return None;
        }
        self.caught_up_at.set(Some(caught_up_at));
        Some(start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_spread_out_only_on_a_saturated_worker_that_has_other_peers() {
        let delays = |has_rivals, is_saturated| {
            let admission = Admission::default();
            let permits = (0..40_000).map_while(|_| admission.admit(Instant::ZERO, has_rivals, is_saturated));
            Vec::from_iter(permits.map(|permit| permit.not_before - Instant::ZERO))
        };
        let limited = delays(true, true);
        assert_eq!([limited[4095], limited[4095 + 2500]], [Duration::ZERO, Duration::from_secs(1)]);
        assert_eq!(limited.last(), Some(&MAX_DELAY));
        for unlimited in [delays(false, true), delays(true, false)] {
            assert_eq!((unlimited.len(), unlimited.iter().all(Duration::is_zero)), (40_000, true));
        }
    }

    #[test]
    fn only_so_many_connect_at_once() {
        let admission = Admission::default();
        let admit = || admission.admit(Instant::ZERO, false, false);
        let mut permits = Vec::from_iter(std::iter::from_fn(admit).take(2 * MAX_CONNECTING));
        assert_eq!(permits.len(), MAX_CONNECTING);
        permits.pop();
        assert!(admit().is_some());
    }
}
