//! What one peer may take of a worker, however many lanes and flows it has, so that it cannot starve the others.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::time::Duration;

use longhaul_proto::{Allowance, Instant};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::resource::{Resource, getrlimit};

/// A peer's flows that may be looking up or dialling their targets at one time.
const MAX_CONNECTING: usize = 4096;
/// A peer with fewer flows than this is not the one that has used up the descriptors.
const FEW_FLOWS: usize = 128;
/// A flow costs a hundred times what a packet does, and one packet can open dozens. So a worker that has no time
/// to spare gives each peer 2,500 a second.
const OPEN_INTERVAL: Duration = Duration::from_micros(400);
const OPEN_BURST: u32 = 4096;

/// One lane's part of a [`Quota`].
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    /// Received bytes that wait for their readers.
    pub(super) held: usize,
    /// Frames that wait to be sent or acknowledged.
    pub(super) frames: usize,
}

#[derive(Default)]
pub(super) struct Quota {
    usage: Cell<Usage>,
    /// Frames that were taken in this turn, which no lane has counted yet.
    fresh_frames: Cell<usize>,
    /// Whether there is no other peer to leave anything for.
    is_alone: Cell<bool>,
    /// Flows that could read if the peer had fewer frames.
    starved: RefCell<VecDeque<usize>>,
    connecting: Rc<()>,
    opens: RefCell<Allowance>,
}

impl Quota {
    /// Records what a lane now has, in place of `before`.
    pub(super) fn update(&self, before: &mut Usage, now: Usage, is_alone: bool) {
        let (all, before) = (self.usage.get(), std::mem::replace(before, now));
        let (held, frames) = (all.held - before.held + now.held, all.frames - before.frames + now.frames);
        self.usage.set(Usage { held, frames });
        self.fresh_frames.set(0);
        self.is_alone.set(is_alone);
    }

    /// The budget to offer in a lane: most of what other peers leave, less what this one holds in other lanes.
    pub(super) fn offer(&self, lane: Usage, spare_bytes: usize) -> usize {
        let held = self.usage.get().held;
        ((held + spare_bytes) / 8 * if self.is_alone.get() { 7 } else { 5 }).saturating_sub(held - lane.held)
    }

    /// How many of the `spare` frames the peer may take: up to three quarters of what others leave.
    pub(super) fn frames(&self, spare: usize) -> usize {
        let own = self.usage.get().frames + self.fresh_frames.get();
        if self.is_alone.get() { spare } else { ((own + spare) * 3).div_ceil(4).saturating_sub(own) }
    }

    pub(super) fn take_frames(&self, count: usize) {
        self.fresh_frames.set(self.fresh_frames.get() + count);
    }

    pub(super) fn starve(&self, flow: usize) {
        self.starved.borrow_mut().push_back(flow);
    }

    /// The flow that has waited longest.
    pub(super) fn next_starved(&self) -> Option<usize> {
        self.starved.borrow_mut().pop_front()
    }

    /// A permit for one more flow to connect, to be dropped when it has.
    pub(super) fn admit(self: &Rc<Self>, now: Instant, is_worker_saturated: bool) -> Option<Rc<()>> {
        let is_contested = is_worker_saturated && !self.is_alone.get();
        if is_contested && !self.opens.borrow_mut().take(now, OPEN_INTERVAL, OPEN_BURST) {
            return None;
        }
        // Each of the peer's flows holds a reference, as do its few lanes.
        let (flows, connecting) = (Rc::strong_count(self), Rc::strong_count(&self.connecting));
        // Up to three quarters of what others leave. Those that look up a name have yet to take theirs.
        let has_descriptors =
            || self.is_alone.get() || flows < FEW_FLOWS || spare_descriptors() > flows / 3 + connecting;
        (connecting <= MAX_CONNECTING && has_descriptors()).then(|| self.connecting.clone())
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
    fn a_greedy_peer_with_many_lanes_leaves_room_for_the_next() {
        let (quota, mut lanes) = (Quota::default(), [Usage::default(); 64]);
        let (mut bytes, mut frames) = (8000, 8000);
        for lane in (0..10).flat_map(|_| 0..64) {
            let lane = &mut lanes[lane];
            let (more_bytes, more_frames) =
                (quota.offer(*lane, bytes).saturating_sub(lane.held), quota.frames(frames));
            (bytes, frames) = (bytes - more_bytes, frames - more_frames);
            quota.update(
                lane,
                Usage { held: lane.held + more_bytes, frames: lane.frames + more_frames },
                false,
            );
        }
        assert_eq!((bytes, frames), (3000, 2000));
    }

    #[test]
    fn opens_are_rationed_only_on_a_saturated_worker_that_has_other_peers() {
        let admitted = |is_saturated, is_alone| {
            let quota = Rc::new(Quota { is_alone: Cell::new(is_alone), ..Quota::default() });
            let times = (0..10_000).map(|open| Instant::ZERO + Duration::from_micros(100) * open);
            times.filter_map(|now| quota.admit(now, is_saturated)).count()
        };
        assert_eq!(
            [admitted(true, false), admitted(true, true), admitted(false, false)],
            [6596, 10_000, 10_000]
        );
    }
}
