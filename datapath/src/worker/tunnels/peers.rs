//! Peers that come, change and go while the worker runs.

use std::sync::Arc;

use longhaul_proto::congestion::SharedRate;
use longhaul_proto::tunnel::{Config, Endpoint, LaneId, PeerId};

use super::{PortRouter, Tunneled, Tunnels};
use crate::worker::Context;
use crate::worker::flows::Flows;
use crate::{Policy, Target};

/// A peer, as all workers share it.
pub(crate) struct Remote {
    pub(crate) name: Arc<str>,
    pub(crate) addresses: Vec<Target>,
    pub(crate) policy: Arc<dyn Policy>,
    pub(crate) config: Config,
    pub(crate) rate: SharedRate,
}

impl Tunnels {
    pub(super) fn peer_named(&self, name: &str) -> Option<PeerId> {
        let has_name = |lanes: &Vec<Tunneled>| lanes.first().is_some_and(|lane| *lane.remote.name == *name);
        self.lanes.iter().position(has_name).map(PeerId)
    }

    pub(in crate::worker) fn set_peer(
        &mut self,
        remote: Arc<Remote>,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        let has_same_key =
            |peer: &PeerId| self.lanes[peer.0][0].remote.config.public_key == remote.config.public_key;
        let Some(peer) = self.peer_named(&remote.name).filter(has_same_key) else {
            self.remove_peer(&remote.name, flows, context);
            return self.add_peer(remote, context);
        };
        for id in self.endpoint.lanes(peer) {
            self.endpoint.lane(id).reconfigure(context.now, remote.config, remote.rate.clone());
            self.lanes[peer.0][id.index].remote = remote.clone();
            self.touch(id);
        }
        if let reset @ 1.. = flows.apply(peer, &remote.policy, context) {
            tracing::info!(peer = &*remote.name, flows = reset, "flows that are no longer allowed are reset");
        }
    }

    fn add_peer(&mut self, remote: Arc<Remote>, context: &Context) {
        let peer = self.endpoint.add(remote.config, remote.rate.clone(), context.budget.spare() / 2);
        let id = LaneId { peer, index: 0 };
        self.lanes.resize_with(self.lanes.len().max(peer.0 + 1), Vec::new);
        self.lanes[peer.0].push(Tunneled::new(
            id,
            context.seat(),
            remote,
            self.address,
            self.services.clone(),
        ));
        self.touch(id);
    }

    pub(in crate::worker) fn remove_peer(&mut self, name: &str, flows: &mut Flows, context: &mut Context) {
        let Some(peer) = self.peer_named(name) else { return };
        self.endpoint.remove(peer, &mut PortRouter::new(&mut context.ports, None));
        // The goodbyes must leave before the lanes' own sockets close.
        context.ports.flush();
        std::mem::take(&mut self.lanes[peer.0]).into_iter().for_each(|lane| lane.close(flows, context));
    }

    pub(in crate::worker) fn set_private_key(
        &mut self,
        private_key: &[u8; 32],
        flows: &mut Flows,
        context: &mut Context,
    ) {
        let remotes: Vec<_> =
            self.lanes.iter().filter_map(|lanes| Some(lanes.first()?.remote.clone())).collect();
        remotes.iter().for_each(|remote| self.remove_peer(&remote.name, flows, context));
        (self.endpoint, self.lanes) =
            (Endpoint::new(private_key, context.seat(), rand::random()), Vec::new());
        remotes.into_iter().for_each(|remote| self.add_peer(remote, context));
    }
}
