//! Listing flows, and ending them from outside.

use std::sync::Arc;

use longhaul_proto::Failure;
use longhaul_proto::tunnel::{LaneId, PeerId};
use rustc_hash::FxHashSet;

use super::{Flow, Flows, State};
use crate::request::ClientTest;
use crate::worker::Context;
use crate::worker::carriers::Carrier;
use crate::{FlowStatus, Policy};

impl Flows {
    pub(in crate::worker) fn list(&self, context: &Context) -> Vec<FlowStatus> {
        let status = |(_, flow): (_, &Flow)| {
            let ((state, moved), details) = (flow.state.summary(), &flow.details);
            FlowStatus {
                id: flow.id,
                peer: details.peer.clone(),
                target: details.target.clone(),
                source: details.source,
                label: details.label.clone(),
                direction: details.direction,
                state,
                age: context.now - flow.began,
                bytes_sent: moved.sent,
                bytes_received: moved.received,
            }
        };
        self.flows.iter().map(status).collect()
    }

    /// The lanes in which a flow waits for its cap.
    pub(in crate::worker) fn capped_lanes(&self) -> FxHashSet<LaneId> {
        let capped = |(_, flow): (_, &Flow)| match (&flow.state, flow.carrier) {
            (State::Open(leg), Carrier::Stream(lane, _)) if leg.is_capped() => Some(lane),
            _ => None,
        };
        self.flows.iter().filter_map(capped).collect()
    }

    /// Returns whether there was such a flow.
    pub(in crate::worker) fn reset(&mut self, id: u64, context: &mut Context) -> bool {
        self.fail_where(|flow| flow.id == id, Failure::Reset, context) > 0
    }

    pub(in crate::worker) fn evict(&mut self, is_unwanted: &ClientTest, context: &mut Context) {
        let test = |Flow { details, .. }: &mut Flow| {
            details.source.is_some_and(|source| is_unwanted(&details.label, source))
        };
        self.fail_where(test, Failure::Reset, context);
    }

    /// Resets the flows of a lane whose session has ended, and returns their number.
    pub(in crate::worker) fn cut_off(&mut self, lane: LaneId, context: &mut Context) -> usize {
        let is_affected = |flow: &mut Flow| {
            let is_affected = matches!(flow.carrier, Carrier::Stream(owner, _) if owner == lane);
            if is_affected {
                flow.carrier = Carrier::Gone;
            }
            is_affected
        };
        self.fail_where(is_affected, Failure::TimedOut, context)
    }

    /// Puts a peer's flows under `policy`, and resets those that it forbids. Returns their number.
    pub(in crate::worker) fn apply(
        &mut self,
        peer: PeerId,
        policy: &Arc<dyn Policy>,
        context: &mut Context,
    ) -> usize {
        let is_forbidden = |flow: &mut Flow| {
            let is_the_peers = matches!(flow.carrier, Carrier::Stream(lane, _) if lane.peer == peer);
            let Some(held) = flow.details.policy.as_mut().filter(|_| is_the_peers) else { return false };
            *held = policy.clone();
            match (flow.details.target.service(), &mut flow.state) {
                (Some(name), _) => !policy.permits_service(name),
                (None, State::Dialing(dial)) => !dial.retain(|address| policy.permits(address)),
                (None, State::Open(leg)) => leg.dialled.is_some_and(|address| !policy.permits(address)),
                _ => false,
            }
        };
        self.fail_where(is_forbidden, Failure::NotAllowed, context)
    }

    fn fail_where(
        &mut self,
        mut test: impl FnMut(&mut Flow) -> bool,
        failure: Failure,
        context: &mut Context,
    ) -> usize {
        let keys: Vec<usize> =
            self.flows.iter_mut().filter_map(|(key, flow)| test(flow).then_some(key)).collect();
        keys.iter().for_each(|&key| self.fail(key, failure, context));
        keys.len()
    }
}
