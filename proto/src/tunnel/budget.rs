//! How the peers of a worker, and the lanes of a peer, share memory.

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

/// The part of a worker's receive budget to offer to a lane that has use for `demand`.
///
/// An offer binds us until the peer has heard of a smaller one, so idle lanes get only a third between them. That
/// is what lets a new flow start without asking.
pub(super) fn offer(total: usize, peers: Rivals, lanes: Rivals, demand: usize) -> usize {
    let peer_limit = fair_limit(total, peers.members, peers.others);
    let limit = fair_limit(peer_limit, lanes.members, lanes.others);
    let idle = total / 3 / peers.members / lanes.members;
    idle.saturating_add(demand).min(limit).max(MIN_OFFER)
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
