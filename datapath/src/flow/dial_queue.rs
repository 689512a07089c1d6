//! Which flows may dial now. Each target has an allowance and a queue of its own, so a silent one holds up only
//! its own flows, and a burst waits for its turn.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use longhaul_proto::Instant;

use crate::command::FlowRef;

/// One peer's dials to one target at a time.
pub(super) const MAX_PER_TARGET: usize = 512;
/// One peer's dials to all targets. Beyond this each target still gets one, so that none waits for another.
const MAX_PER_PEER: usize = 4096;
const MAX_WAITING_PER_TARGET: usize = 16 * 1024;
/// A flow stops waiting when its target has taken no connection for this long.
pub(super) const WAIT_TIMEOUT: Duration = Duration::from_secs(10);

/// Whose flow it is. All bridges count as one peer.
type PeerName = Option<Arc<str>>;

#[derive(Default)]
pub(super) struct DialQueue {
    peers: HashMap<PeerName, PeerDials>,
    /// The keys of flows whose turn has come while they slept.
    called: Vec<usize>,
}

#[derive(Default)]
struct PeerDials {
    dialing: usize,
    targets: HashMap<SocketAddr, TargetDials>,
}

#[derive(Default)]
struct TargetDials {
    dialing: usize,
    /// The flows' keys by their IDs, and so oldest first.
    waiting: BTreeMap<u64, usize>,
    last_connected: Option<Instant>,
}

/// A flow's place in the queue, and then its part of the allowance. It must be given to [`DialQueue::leave`].
#[must_use]
pub(super) struct Ticket {
    peer: PeerName,
    target: SocketAddr,
    flow: u64,
    since: Instant,
}

impl DialQueue {
    /// `None` if too many wait for this target. The flow's time to wait counts from `since`.
    pub(super) fn join(
        &mut self,
        peer: PeerName,
        target: SocketAddr,
        flow: FlowRef,
        since: Instant,
    ) -> Option<Ticket> {
        let of_peer = self.peers.entry(peer.clone()).or_default();
        let dials = of_peer.targets.entry(target).or_default();
        if dials.waiting.len() >= MAX_WAITING_PER_TARGET {
            return None;
        }
        if dials.waiting.is_empty() && dials.has_room(of_peer.dialing) {
            dials.dialing += 1;
            of_peer.dialing += 1;
        } else {
            dials.waiting.insert(flow.id, flow.key);
        }
        Some(Ticket { peer, target, flow: flow.id, since })
    }

    /// When the flow is to give up waiting, or `None` if its turn has come.
    pub(super) fn waits_until(&self, ticket: &Ticket) -> Option<Instant> {
        let dials = &self.peers[&ticket.peer].targets[&ticket.target];
        let last_progress = dials.last_connected.map_or(ticket.since, |last| last.max(ticket.since));
        dials.waiting.contains_key(&ticket.flow).then(|| last_progress + WAIT_TIMEOUT)
    }

    /// How many of a peer's flows have their turn.
    pub(super) fn dialing(&self, peer: &PeerName) -> usize {
        self.peers.get(peer).map_or(0, |of_peer| of_peer.dialing)
    }

    /// `connected` is the time at which the flow's dial succeeded, if it did.
    pub(super) fn leave(&mut self, ticket: Ticket, connected: Option<Instant>) {
        let of_peer = self.peers.get_mut(&ticket.peer).expect("a ticket keeps its peer's entry");
        let dials = of_peer.targets.get_mut(&ticket.target).expect("a ticket keeps its target's entry");
        dials.last_connected = connected.or(dials.last_connected);
        if dials.waiting.remove(&ticket.flow).is_none() {
            dials.dialing -= 1;
            of_peer.dialing -= 1;
        }
        while dials.has_room(of_peer.dialing)
            && let Some((_, key)) = dials.waiting.pop_first()
        {
            dials.dialing += 1;
            of_peer.dialing += 1;
            self.called.push(key);
        }
        if dials.dialing == 0 {
            of_peer.targets.remove(&ticket.target);
        }
        if of_peer.targets.is_empty() {
            self.peers.remove(&ticket.peer);
        }
    }

    /// A flow to wake, because it may dial now.
    pub(super) fn next_called(&mut self) -> Option<usize> {
        self.called.pop()
    }
}

impl TargetDials {
    fn has_room(&self, dialing_of_peer: usize) -> bool {
        self.dialing == 0 || (self.dialing < MAX_PER_TARGET && dialing_of_peer < MAX_PER_PEER)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn join(queue: &mut DialQueue, port: u16, key: usize) -> Option<Ticket> {
        queue.join(None, ([127, 0, 0, 1], port).into(), FlowRef { key, id: key as u64 }, Instant::ZERO)
    }

    #[test]
    fn silent_targets_never_keep_another_from_dialling() {
        let mut queue = DialQueue::default();
        let mut tickets = Vec::from_iter((0..20_000).map_while(|key| join(&mut queue, 0, key)));
        assert_eq!(tickets.len(), MAX_PER_TARGET + MAX_WAITING_PER_TARGET);
        tickets.extend((20_000..30_000).filter_map(|key| join(&mut queue, 1 + key as u16 % 10, key)));
        assert_eq!(queue.dialing(&None), MAX_PER_PEER);

        tickets.push(join(&mut queue, 99, 30_000).unwrap());
        assert_eq!(queue.waits_until(tickets.last().unwrap()), None);
        for ticket in tickets {
            queue.leave(ticket, None);
        }
        assert!(queue.peers.is_empty());
    }

    #[test]
    fn flows_dial_in_order_and_wait_for_as_long_as_their_target_takes_connections() {
        let mut queue = DialQueue::default();
        let mut tickets = Vec::from_iter((0..MAX_PER_TARGET + 2).filter_map(|key| join(&mut queue, 1, key)));
        let (last, later) = (tickets.pop().unwrap(), Instant::ZERO + Duration::from_secs(9));
        assert_eq!(queue.waits_until(&last), Some(Instant::ZERO + WAIT_TIMEOUT));
        queue.leave(tickets.remove(0), Some(later));
        assert_eq!([queue.next_called(), queue.next_called()], [Some(MAX_PER_TARGET), None]);
        assert_eq!(queue.waits_until(&last), Some(later + WAIT_TIMEOUT));
    }
}
