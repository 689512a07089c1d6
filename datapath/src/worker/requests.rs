//! What the control plane asks of a worker between two turns.

use std::sync::Arc;
use std::time::Duration;

use longhaul_proto::tunnel::Limit;

use super::{Remote, Token, Tunnels, Worker};
use crate::dispatcher::LaneTicket;
use crate::request::{ClientTest, Order};
use crate::{FlowStatus, PeerStatus};

/// How often flows that wait for a tunnel are checked for having waited too long.
const REVIEW_INTERVAL: Duration = Duration::from_millis(100);

impl Worker {
    pub(crate) fn set_private_key(&mut self, private_key: &[u8; 32]) {
        if let Some(tunnels) = &mut self.carriers.tunnels {
            tunnels.set_private_key(private_key, &mut self.flows, &mut self.context);
        }
    }

    pub(crate) fn set_peer(&mut self, remote: Arc<Remote>) {
        if let Some(tunnels) = &mut self.carriers.tunnels {
            tunnels.set_peer(remote, &mut self.flows, &mut self.context);
        }
    }

    pub(crate) fn remove_peer(&mut self, name: &str) {
        if let Some(tunnels) = &mut self.carriers.tunnels {
            tunnels.remove_peer(name, &mut self.flows, &mut self.context);
        }
    }

    /// The lane may have gone down since it was chosen; then another is.
    pub(crate) fn start_flow(&mut self, peer: &str, lane: usize, ticket: LaneTicket, order: Order) {
        match self.carriers.tunnels.as_mut().and_then(|tunnels| tunnels.usable(peer, lane, &self.context)) {
            Some((lane, endpoint)) => {
                lane.start_flow(order, ticket, endpoint, &mut self.flows, &mut self.context)
            }
            None => self.context.dispatcher.submit(order),
        }
    }

    pub(crate) fn review_waiting(&mut self) {
        let again = self.context.dispatcher.review().then(|| self.context.now + REVIEW_INTERVAL);
        self.context.timers.set(Token::Waiting, again);
    }

    pub(crate) fn list_flows(&mut self) -> Vec<FlowStatus> {
        self.flows.list(&self.context)
    }

    pub(crate) fn close_flow(&mut self, id: u64) -> bool {
        self.flows.reset(id, &mut self.context)
    }

    pub(crate) fn evict(&mut self, is_unwanted: &ClientTest) {
        self.flows.evict(is_unwanted, &mut self.context);
    }

    pub(crate) fn list_lanes(&mut self) -> Vec<PeerStatus> {
        let Some(tunnels) = &mut self.carriers.tunnels else { return Vec::new() };
        let capped = self.flows.capped_lanes();
        // A session cannot see why its streams bring it no more.
        let limit = |lane, limit| match limit {
            Limit::Application if capped.contains(&lane) => Limit::Cap,
            Limit::Application | Limit::Path if self.context.load.is_saturated() => Limit::Cpu,
            limit => limit,
        };
        tunnels.status(limit, &self.context)
    }

    /// Whether stopping now would cut nothing off.
    pub(crate) fn is_drained(&mut self) -> bool {
        self.flows.len() + self.carriers.unfinished() == 0
    }

    pub(crate) fn drain(&mut self) {
        self.context.is_draining = true;
        self.listeners.close_all(&mut self.context);
        self.carriers.tunnels.iter_mut().for_each(Tunnels::touch_all);
    }

    /// Resets every flow. Peers are told once, as a courtesy; otherwise they time out.
    pub(crate) fn stop(&mut self) {
        self.drain();
        self.flows.reset_all(&mut self.carriers, &mut self.context);
        self.carriers.abandon_all(&mut self.context);
        self.is_stopped = true;
    }
}
