//! What all lanes of one endpoint share: our identity, and the socket IDs that are in use.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustc_hash::FxHashMap;

use super::config::Shard;
use super::handshake::{Features, Identity, TransportParameters, VERSION, Verdict};
use super::wire::in_kib;
use crate::wire::{SeqNo, SocketId};

/// Names a peer within its endpoint, until it is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PeerId(pub usize);

/// Names a lane within its endpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LaneId {
    /// Where it leads.
    pub peer: PeerId,
    /// Counts this endpoint's lanes to that peer, from zero.
    pub index: usize,
}

pub(super) struct Local {
    pub(super) identity: Identity,
    pub(super) shard: Shard,
    pub(super) instance: u32,
    pub(super) random: StdRng,
    pub(super) owners: FxHashMap<SocketId, LaneId>,
}

impl Local {
    /// Our side of a new handshake.
    pub(super) fn parameters(
        &mut self,
        verdict: Verdict,
        current: SocketId,
        budget: usize,
    ) -> TransportParameters {
        let socket_id =
            SocketId::random(&mut self.random, self.shard.worker, |id| self.owners.contains_key(&id));
        let random: u32 = self.random.random();
        TransportParameters {
            version: VERSION,
            features: Features::offer(random),
            verdict,
            socket_id,
            // Every session wraps within its first packets, so a fault in wrapping cannot hide for hours.
            initial_seq: SeqNo::new(random | !0xFF),
            instance: self.instance,
            current,
            budget: in_kib(budget),
            workers: self.shard.workers as u32,
        }
    }

    pub(super) fn fork_random(&mut self) -> StdRng {
        StdRng::from_rng(&mut self.random)
    }
}
