//! How many new flows one peer may open on a worker, so that it cannot starve the others.

use std::cell::RefCell;
use std::os::fd::AsRawFd;
use std::time::Duration;

use longhaul_proto::{Instant, TokenBucket};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::resource::{Resource, getrlimit};

use crate::counters::{Counted, Gauge};

/// A peer's flows that may be looking up or dialling their targets at one time.
const MAX_CONNECTING: usize = 4096;
/// A peer with fewer flows than this is not the one that has used up the descriptors.
const FEW_FLOWS: usize = 128;
/// A flow costs a hundred times what a packet does, and one packet can open dozens. So a worker that has no time
/// to spare gives each peer 2,500 a second.
const OPEN_INTERVAL: Duration = Duration::from_micros(400);
const OPEN_BURST: u32 = 4096;

/// All lanes of a peer share it.
#[derive(Default)]
pub(super) struct Admission {
    /// In both directions.
    pub(super) flows: Gauge,
    connecting: Gauge,
    opens: RefCell<TokenBucket>,
}

impl Admission {
    /// A permit for one more flow to connect, to be dropped when it has.
    pub(super) fn admit(&self, now: Instant, has_rivals: bool, is_worker_saturated: bool) -> Option<Counted> {
        if has_rivals && is_worker_saturated && !self.opens.borrow_mut().take(now, OPEN_INTERVAL, OPEN_BURST)
        {
            return None;
        }
        let (flows, connecting) = (self.flows.get(), self.connecting.get());
        if connecting >= MAX_CONNECTING {
            return None;
        }
        // Up to three quarters of what others leave. Those that look up a name have yet to take theirs.
        if has_rivals && flows >= FEW_FLOWS && spare_descriptors() <= flows / 3 + connecting + 1 {
            return None;
        }
        Some(self.connecting.count_one())
    }
}

/// The descriptors above the lowest that is free. Some may be in use, but the kernel always hands out the lowest,
/// so a peer that stops short of the top ones never gets them. That takes no count shared with other threads.
fn spare_descriptors() -> usize {
    let lowest = EventFd::from_flags(EfdFlags::EFD_CLOEXEC).map(|probe| probe.as_raw_fd() as u64);
    match (getrlimit(Resource::RLIMIT_NOFILE), lowest) {
        (Ok((limit, _)), Ok(lowest)) => limit.saturating_sub(lowest) as usize,
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn opens_are_limited_only_on_a_saturated_worker_that_has_other_peers() {
        let admitted = |has_rivals, is_saturated| {
            let admission = Admission::default();
            let times = (0..10_000).map(|open| Instant::ZERO + Duration::from_micros(100) * open);
            times.filter_map(|now| admission.admit(now, has_rivals, is_saturated)).count()
        };
        assert_eq!(
            [admitted(true, true), admitted(false, true), admitted(true, false)],
            [6596, 10_000, 10_000]
        );
    }

    #[test]
    fn only_so_many_connect_at_once() {
        let admission = Admission::default();
        let admit = || admission.admit(Instant::ZERO, false, false);
        let mut permits = Vec::from_iter(std::iter::from_fn(admit).take(10_000));
        assert_eq!(permits.len(), MAX_CONNECTING);
        permits.pop();
        assert!(admit().is_some());
    }
}
