//! How the peers of a worker, and the lanes of a peer, share memory.

use super::usage::Usage;

/// A lane is offered this much whatever the others hold, so its flows never stop for them.
const MIN_OFFER: usize = 64 * 1024;

/// The most that one of so many `members` may have of `total`, while the `others` have that much between them.
///
/// An eighth is kept back, and each member is sure of an equal part of that. Beyond it, a member may have most of
/// what the others leave.
pub fn fair_limit(total: usize, members: usize, others: usize) -> usize {
    let left = total.saturating_sub(others);
    if members <= 1 {
        return left;
    }
    let reserve = total / 8;
    (left.saturating_sub(reserve) / 8 * 7).max(left.min(reserve / members))
}

/// So many peers or lanes, and what has been promised to all but one of them.
#[derive(Clone, Copy)]
pub(super) struct Rivals {
    pub(super) members: usize,
    pub(super) others: usize,
}

/// What a lane asks of the receive budget.
#[derive(Clone, Copy, Default)]
pub(super) struct Request {
    /// Bytes that it has use for, and those that it needs to keep up its rate.
    pub(super) demand: usize,
    pub(super) need: usize,
    /// The part of the peer's room that its classes are due.
    pub(super) share: f64,
}

/// The part of a worker's receive budget to offer to a lane, given what it and the peer's `other_lanes` ask.
///
/// An offer binds us until the peer has heard of a smaller one, so idle lanes get only a third between them. That
/// is what lets a new flow start without asking.
pub(super) fn offer(
    total: usize,
    peers: Rivals,
    lanes: Rivals,
    own: Request,
    other_lanes: impl Iterator<Item = Request>,
) -> usize {
    let peer_limit = fair_limit(total, peers.members, peers.others);
    let limit = fair_limit(peer_limit, lanes.members, lanes.others);
    let idle = total / 3 / peers.members / lanes.members;

    // The other lanes' needs come before our own as far as they are due, and before the rest of our demand in full.
    let shared = fair_limit(peer_limit, lanes.members, 0);
    let (mut beyond_due, mut beyond_need) = (shared, shared);
    for Request { need, share, .. } in other_lanes {
        beyond_due = beyond_due.saturating_sub(need.min((shared as f64 * share) as usize));
        beyond_need = beyond_need.saturating_sub(need);
    }
    let sure = peer_limit / 8 / lanes.members;
    let by_class = beyond_due.min(beyond_need.max(idle.saturating_add(own.need))).max(sure);
    idle.saturating_add(own.demand).min(by_class).min(limit).max(MIN_OFFER)
}

/// How many of the buffers that the host has `available` for a lane are for its busy streams, which are due
/// `busy_share`. Beyond its due it leaves the peer's `others` room to double, so those that need little leave the rest.
pub(super) fn buffers(available: usize, busy_share: usize, others: Usage) -> usize {
    if busy_share == 0 || others.busy_share == 0 {
        return available;
    }
    let total = available.saturating_add(others.buffers);
    let due = total as f64 * busy_share as f64 / (busy_share + others.busy_share) as f64;
    available.saturating_sub(others.buffers).max(due as usize).min(available)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn members_that_take_all_they_may_leave_the_last_its_part() {
        for members in [2, 11, 1000] {
            let total = 1 << 30;
            let taken = (1..members).fold(0, |taken, _| taken + fair_limit(total, members, taken));
            let last = fair_limit(total, members, taken);
            assert!(last >= total / 8 / members && taken + last <= total, "{members}");
        }
    }
}
