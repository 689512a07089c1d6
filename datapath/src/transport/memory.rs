//! The one owner of a worker's memory accounting: who holds how much, and who may take more.
//!
//! There are two kinds. Frames hold what waits to be sent or acknowledged. The receive budget bounds data that waits
//! for its reader, in frames or on the heap. Room in it that a tunnel's peer was promised counts as taken. The
//! tunnels' endpoint divides their part of it, by the same rule by which peers share frames here.

use std::collections::VecDeque;

use longhaul_proto::tunnel::{PeerId, fair_limit};
use rustc_hash::FxHashMap;

use crate::buffer::Pool;
use crate::flow::FrameAccounts;

/// This part of the pool is never filled from TCP, or no ACK could arrive to free any frame.
const RECEIVE_RESERVE: usize = 16;
/// Below this part of the pool, arriving packets are copied to the heap, so that the fill rings never run dry.
const LOW_WATER: usize = 4;
/// A flow that is fed takes about this many frames.
const FRAMES_PER_FEED: usize = 4;

/// What a lane, a connection or a peer holds.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage {
    /// Received bytes that wait for their readers.
    pub(super) received: usize,
    /// Received bytes that the far side may count on us to hold.
    pub(super) promised: usize,
    /// Frames that wait to be sent or acknowledged.
    pub(super) frames: usize,
}

impl Usage {
    /// The part of the receive budget that nobody else can have.
    fn committed(self) -> usize {
        self.received.max(self.promised)
    }
}

/// What one lane or bridged connection was last known to hold. It must be closed by recording no usage.
#[derive(Default)]
pub(super) struct Account {
    peer: Option<PeerId>,
    usage: Usage,
}

impl Account {
    pub(super) fn of(peer: PeerId) -> Self {
        Self { peer: Some(peer), usage: Usage::default() }
    }
}

#[derive(Default)]
struct PeerAccount {
    frames: usize,
    /// Frames that were taken in this turn, which no lane has counted yet.
    fresh_frames: usize,
    /// Flows that could read if the peer had fewer frames, the longest waiting first.
    starved: VecDeque<usize>,
}

pub(crate) struct Accountant {
    pool: Pool,
    receive_budget: usize,
    /// Sums over all accounts, and what bridges alone have received.
    received: usize,
    committed: usize,
    bridged: usize,
    /// By [`PeerId`].
    peers: FxHashMap<usize, PeerAccount>,
    /// Flows that could read if the pool had frames to spare.
    starved: Vec<usize>,
}

impl Accountant {
    pub(crate) fn new(pool: Pool, receive_budget: usize) -> Self {
        Self {
            pool,
            receive_budget,
            received: 0,
            committed: 0,
            bridged: 0,
            peers: FxHashMap::default(),
            starved: Vec::new(),
        }
    }

    pub(super) fn add_peer(&mut self, peer: PeerId) {
        let earlier = self.peers.insert(peer.0, PeerAccount::default());
        debug_assert!(earlier.is_none());
    }

    pub(super) fn remove_peer(&mut self, peer: PeerId) {
        let account = self.peers.remove(&peer.0);
        debug_assert!(account.is_some_and(|account| account.frames == 0));
    }

    /// Whether anything must be left for another peer.
    pub(super) fn has_several_peers(&self) -> bool {
        self.peers.len() > 1
    }

    /// Records what the holder of `account` has now.
    pub(super) fn record(&mut self, account: &mut Account, usage: Usage) {
        let before = std::mem::replace(&mut account.usage, usage);
        self.received = self.received - before.received + usage.received;
        self.committed = self.committed - before.committed() + usage.committed();
        if account.peer.is_none() {
            self.bridged = self.bridged - before.received + usage.received;
        }
        if let Some(peer) = account.peer.and_then(|peer| self.peers.get_mut(&peer.0)) {
            peer.frames = peer.frames - before.frames + usage.frames;
            peer.fresh_frames = 0;
        }
    }

    /// The part of the receive budget that is neither held nor promised. A bridged connection may have that much, so
    /// the budget is approached but never used up.
    pub(super) fn spare_bytes(&self) -> usize {
        self.receive_budget.saturating_sub(self.committed)
    }

    /// What all tunnels together may promise: what bridges leave, less an eighth for overheads.
    pub(super) fn tunnel_budget(&self) -> usize {
        self.receive_budget.saturating_sub(self.bridged) / 8 * 7
    }

    /// How many frames the holder of `account` may have, those that it has included.
    pub(super) fn frame_limit(&self, account: &Account) -> usize {
        account.usage.frames + self.allowance(account.peer)
    }

    /// Frames that may be filled with data to send.
    pub(super) fn spare_frames(&self) -> usize {
        let reserve = self.pool.layout().frames / RECEIVE_RESERVE;
        self.pool.available() - reserve.min(self.pool.available_in_chunks())
    }

    /// Whether received data should be copied out rather than keep its frame.
    pub(crate) fn is_short_of_frames(&self) -> bool {
        self.pool.available_in_chunks() < self.pool.layout().frames / LOW_WATER
    }

    /// Frames that are not free, and received data.
    pub(crate) fn bytes_held(&self) -> usize {
        let layout = self.pool.layout();
        (layout.frames - self.pool.available()) * layout.frame_size + self.received
    }

    /// Whether [`take_fed`](Self::take_fed) has any.
    pub(super) fn can_feed(&self) -> bool {
        !self.starved.is_empty() && self.spare_frames() > 0
    }

    /// The flows that have waited for the pool, if it has frames to spare again.
    pub(super) fn take_fed(&mut self) -> impl Iterator<Item = usize> {
        let count = if self.can_feed() { self.starved.len() } else { 0 };
        self.starved.drain(..count)
    }

    /// The flows that have waited longest for their peer's share, as far as it now has frames.
    pub(super) fn take_fed_of(&mut self, peer: PeerId) -> impl Iterator<Item = usize> {
        let most = self.allowance(Some(peer)).div_ceil(FRAMES_PER_FEED);
        let starved = self.peers.get_mut(&peer.0).map(|account| &mut account.starved);
        starved.into_iter().flat_map(move |starved| starved.drain(..most.min(starved.len())))
    }
}

impl FrameAccounts for Accountant {
    /// Among several peers, each is sure of some frames however many the others keep.
    fn allowance(&self, peer: Option<PeerId>) -> usize {
        let spare = self.spare_frames();
        match peer.filter(|_| self.has_several_peers()).and_then(|peer| self.peers.get(&peer.0)) {
            Some(account) => {
                let own = account.frames + account.fresh_frames;
                let frames = self.pool.layout().frames;
                let total = (frames - frames / RECEIVE_RESERVE).max(own + spare);
                // A peer that has no frames gets no ACK that would wake its flows.
                let limit = fair_limit(total, self.peers.len(), total - own - spare).max(1);
                limit.saturating_sub(own).min(spare)
            }
            None => spare,
        }
    }

    fn charge(&mut self, peer: Option<PeerId>, frames: usize) {
        if let Some(account) = peer.and_then(|peer| self.peers.get_mut(&peer.0)) {
            account.fresh_frames += frames;
        }
    }

    fn wait_for_frames(&mut self, peer: Option<PeerId>, flow: usize) {
        let is_at_its_share = self.allowance(peer) < self.spare_frames();
        match peer.filter(|_| is_at_its_share).and_then(|peer| self.peers.get_mut(&peer.0)) {
            Some(account) => account.starved.push_back(flow),
            None => self.starved.push(flow),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::buffer::{Frame, Layout, Memory};

    fn accountant(layout: Layout, peers: usize) -> Accountant {
        let mut accountant = Accountant::new(Pool::new(Memory::new(layout).unwrap()), 8000);
        (0..peers).for_each(|peer| accountant.add_peer(PeerId(peer)));
        accountant
    }

    fn take_allowance(accountant: &Accountant, peer: Option<PeerId>) -> Vec<Frame> {
        (0..accountant.allowance(peer)).map(|_| accountant.pool.take()).collect()
    }

    #[test]
    fn silent_peers_leave_frames_for_a_healthy_one() {
        // 8000 of these are outside the reserve.
        let mut accountant = accountant(Layout::plain(2048, 8533), 10);
        let mut lanes = Vec::from_iter((0..64).map(|lane| Account::of(PeerId(lane % 9))));
        let mut frames = Vec::new();
        for lane in (0..10).flat_map(|_| 0..64) {
            let lane = &mut lanes[lane];
            let more = take_allowance(&accountant, lane.peer);
            accountant.record(lane, Usage { frames: lane.usage.frames + more.len(), ..Usage::default() });
            frames.extend(more);
        }
        assert_eq!(accountant.allowance(Some(PeerId(9))), 100);
    }

    #[test]
    fn bridges_cannot_have_room_that_a_tunnel_has_promised() {
        let mut accountant = accountant(Layout::plain(2048, 1024), 1);
        let (mut lane, mut bridge) = (Account::of(PeerId(0)), Account::default());
        accountant.record(&mut lane, Usage { received: 100, promised: 5000, frames: 0 });
        assert_eq!((accountant.spare_bytes(), accountant.tunnel_budget()), (3000, 7000));
        accountant.record(&mut bridge, Usage { received: 1600, ..Usage::default() });
        assert_eq!((accountant.spare_bytes(), accountant.tunnel_budget()), (1400, 5600));
    }

    #[test]
    fn larger_chunks_leave_as_many_frames_for_sending() {
        for chunk_size in [2048, 4096] {
            let accountant = accountant(Layout { chunk_size, ..Layout::plain(2048, 1024) }, 1);
            let frames = take_allowance(&accountant, Some(PeerId(0)));
            assert_eq!((frames.len(), accountant.pool.available_in_chunks()), (960, 64));
            assert!(accountant.is_short_of_frames());
        }
    }

    #[test]
    fn a_starved_flow_is_fed_by_whatever_it_waits_for() {
        let mut accountant = accountant(Layout::plain(2048, 1024), 2);
        let (peer, mut lane) = (PeerId(0), Account::of(PeerId(0)));
        let mut its_share = take_allowance(&accountant, Some(peer));
        accountant.record(&mut lane, Usage { frames: its_share.len(), ..Usage::default() });
        accountant.wait_for_frames(Some(peer), 1);
        let the_rest = take_allowance(&accountant, None);
        accountant.wait_for_frames(None, 2);
        assert!(!accountant.can_feed());

        drop(the_rest);
        assert_eq!(Vec::from_iter(accountant.take_fed()), [2]);
        assert_eq!(accountant.take_fed_of(peer).count(), 0);
        its_share.truncate(100);
        accountant.record(&mut lane, Usage { frames: 100, ..Usage::default() });
        assert_eq!(Vec::from_iter(accountant.take_fed_of(peer)), [1]);
    }
}
