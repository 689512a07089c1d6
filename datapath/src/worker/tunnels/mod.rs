//! A worker's part of the tunnel port, and its lanes of each tunnel.

mod lane;
mod peers;
mod placement;
mod router;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use lane::Tunneled;
use longhaul_proto::tunnel::{Endpoint, LaneId, Limit, PeerId, Rejection, StreamId};
use longhaul_proto::{Allowance, Discard, Failure, Stream};
pub(crate) use peers::Remote;
use router::PortRouter;

use super::Context;
use super::flows::Flows;
use crate::frame::Frame;
use crate::ip::Service;
use crate::port::{Arrivals, Received, datagram_offset, udp};
use crate::{PeerStatus, Services};

const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(2);
const REFUSAL_LOG_BURST: u32 = 10;

pub(crate) struct Tunnels {
    endpoint: Endpoint<Frame>,
    address: SocketAddr,
    services: Option<Arc<dyn Services>>,
    /// By [`LaneId`]. A peer that was removed has none.
    lanes: Vec<Vec<Tunneled>>,
    /// Lanes to transmit for at the end of this turn.
    touched: Vec<LaneId>,
    /// For log lines about strangers, who must not crowd out those about peers.
    refusals: Allowance,
}

fn find(lanes: &mut [Vec<Tunneled>], id: LaneId) -> Option<&mut Tunneled> {
    lanes.get_mut(id.peer.0)?.get_mut(id.index)
}

impl Tunnels {
    pub(crate) fn new(
        address: SocketAddr,
        private_key: &[u8; 32],
        services: Option<Arc<dyn Services>>,
        context: &Context,
    ) -> Self {
        let endpoint = Endpoint::new(private_key, context.seat(), rand::random());
        Self {
            endpoint,
            address,
            services,
            lanes: Vec::new(),
            touched: Vec::new(),
            refusals: Allowance::default(),
        }
    }

    /// Whether `local` is the tunnel port, or the port of one of our lanes.
    pub(super) fn listens_on(&self, local: SocketAddr, context: &Context) -> bool {
        udp::covers(self.address, local) || context.ports.service_at(local) == Some(Service::Tunnel)
    }

    pub(super) fn touch(&mut self, id: LaneId) {
        if find(&mut self.lanes, id).is_some_and(|lane| !std::mem::replace(&mut lane.is_touched, true)) {
            self.touched.push(id);
        }
    }

    pub(super) fn touch_all(&mut self) {
        let ids: Vec<_> = self.lanes.iter().flatten().map(|lane| lane.id).collect();
        ids.into_iter().for_each(|id| self.touch(id));
    }

    /// Takes on the lanes that the endpoint has added.
    #[cold]
    fn follow_endpoint(&mut self, peer: PeerId) {
        for id in self.endpoint.lanes(peer).skip(self.lanes[peer.0].len()) {
            let sibling = self.lanes[peer.0][0].sibling(id);
            self.lanes[peer.0].push(sibling);
            self.touch(id);
        }
    }

    /// Takes `arrival`, and the data for the same session that is right `behind` it.
    pub(super) fn handle(
        &mut self,
        arrival: Received,
        behind: &mut Arrivals<'_>,
        was_handed_over: bool,
        flows: &mut Flows,
        context: &mut Context,
    ) -> Result<(), Discard> {
        let (path, congested, len) = (arrival.path, arrival.congested, arrival.datagram.len());
        // Only fragments can add up to this. Whatever keeps a piece of it would keep all.
        if len > context.ports.max_mtu {
            return Err(Discard::Malformed);
        }
        let mut router = PortRouter::new(&mut context.ports, None);
        match self.endpoint.handle(context.now, arrival, &mut router) {
            Ok(Some(id)) => {
                if self.endpoint.lanes(id.peer).len() > self.lanes[id.peer.0].len() {
                    self.follow_endpoint(id.peer);
                }
                self.touch(id);
                let lane = &mut self.lanes[id.peer.0][id.index];
                lane.on_packet(len, was_handed_over, router.sent());
                if self.endpoint.lane(id).has_news() {
                    lane.take_events(&mut self.endpoint, flows, context);
                    // A new session may have changed which lanes the tunnel has.
                    self.endpoint.lanes(id.peer).for_each(|sibling| self.touch(sibling));
                }
                let lane = &mut self.lanes[id.peer.0][id.index];
                lane.take_run(self.endpoint.lane(id), path, congested, behind, context);
            }
            Ok(None) => {}
            Err(Rejection::Dropped(reason)) => return Err(reason),
            Err(rejection) => {
                if self.refusals.take(context.now, REFUSAL_LOG_INTERVAL, REFUSAL_LOG_BURST) {
                    report(rejection, path.remote);
                }
                return Err(rejection.reason());
            }
        }
        Ok(())
    }

    /// Wakes the flows that this turn's packets were for.
    pub(super) fn end_batch(&mut self, flows: &mut Flows, context: &mut Context) {
        for &id in &self.touched {
            if let Some(lane) = find(&mut self.lanes, id) {
                lane.take_events(&mut self.endpoint, flows, context);
            }
        }
    }

    /// Lane `number` to `peer`, if it is up. Whatever is done with it is sent at the end of the turn.
    pub(super) fn usable(
        &mut self,
        peer: &str,
        number: usize,
        context: &Context,
    ) -> Option<(&mut Tunneled, &mut Endpoint<Frame>)> {
        let id = LaneId { peer: self.peer_named(peer)?, index: number / context.seat().workers };
        self.touch(id);
        find(&mut self.lanes, id).filter(|lane| lane.is_up()).map(|lane| (lane, &mut self.endpoint))
    }

    fn dial(&mut self, id: LaneId, addresses: std::io::Result<Vec<SocketAddr>>, context: &mut Context) {
        if let Some(lane) = find(&mut self.lanes, id) {
            lane.dial(addresses, &mut self.endpoint, context);
            self.touch(id);
        }
    }

    pub(super) fn with_stream<R>(
        &mut self,
        id: LaneId,
        stream: StreamId,
        action: impl FnOnce(&mut dyn Stream<Frame>, usize) -> R,
    ) -> Option<R> {
        self.touch(id);
        let lane = self.endpoint.lane(id);
        let offset = datagram_offset(&lane.path()?);
        Some(action(&mut lane.stream(stream)?, offset))
    }

    pub(super) fn release(&mut self, id: LaneId, stream: StreamId, failure: Option<Failure>) {
        self.endpoint.lane(id).release(stream, failure);
        self.touch(id);
    }

    pub(super) fn transmit(&mut self, flows: &mut Flows, context: &mut Context) {
        let is_alone = self.lanes.iter().filter(|lanes| !lanes.is_empty()).nth(1).is_none();
        for id in self.touched.drain(..) {
            if let Some(lane) = find(&mut self.lanes, id) {
                lane.transmit(is_alone, &mut self.endpoint, flows, context);
            }
        }
    }

    /// Lanes that still have something to deliver.
    pub(super) fn unfinished(&mut self) -> usize {
        self.lanes.iter().flatten().filter(|lane| !self.endpoint.lane(lane.id).is_idle()).count()
    }

    pub(super) fn close_all(&mut self, context: &mut Context) {
        for lane in self.lanes.iter().flatten() {
            self.endpoint.lane(lane.id).close(&mut PortRouter::new(&mut context.ports, None));
            context.ports.flush();
        }
    }

    /// One status for each lane. `limit` may correct what its session takes to be its limit.
    pub(super) fn status(
        &mut self,
        limit: impl Fn(LaneId, Limit) -> Limit,
        context: &Context,
    ) -> Vec<PeerStatus> {
        let status = |lane: &Tunneled| {
            let mut status = lane.status(self.endpoint.lane(lane.id), context.now);
            status.statistics.iter_mut().for_each(|measured| measured.limit = limit(lane.id, measured.limit));
            status
        };
        self.lanes.iter().flatten().map(status).collect()
    }
}

#[cold]
fn report(rejection: Rejection, from: SocketAddr) {
    match rejection {
        Rejection::Dropped(_) => {}
        Rejection::UnknownKey(key) => {
            // Enough to recognise it by, and not enough to paste into a configuration unchecked.
            let begins = &BASE64_STANDARD.encode(key)[..8];
            tracing::warn!(%from, "refused a tunnel from an unknown key, which begins with {begins}; to admit it, add a [[peer]]");
        }
        Rejection::NotForOurKey => {
            tracing::warn!(%from, "refused a tunnel that was meant for another key; correct `public_key` on the gateway that dials");
        }
        Rejection::PlainUdt => {
            tracing::warn!(%from, "refused plain UDT on the tunnel port; it needs a [[bridge]]")
        }
    }
}
