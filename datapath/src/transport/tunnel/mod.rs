//! A worker's part of the tunnel port, and its lanes of each tunnel.

mod admission;
mod dialer;
mod health;
mod lane;
mod placement;
mod router;
mod streams;

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use lane::LaneDriver;
use longhaul_proto::tunnel::{self, Endpoint, LaneId, Limit, PeerId, Rejection, StreamId};
use longhaul_proto::{Discard, Failure, Stream, TokenBucket};
use router::IoRouter;

use super::Context;
use crate::buffer::Frame;
use crate::command::{LaneEvent, LaneName, PeerConfig, TunnelCommand};
use crate::flow::Flows;
use crate::net::ip::Service;
use crate::net::{Datagrams, Received, datagram_offset, udp};
use crate::request::Services;
use crate::status::PeerStatus;
use crate::sys::mailbox::Address;

const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(2);
const REFUSAL_LOG_BURST: u32 = 10;

/// What all lanes share.
struct TunnelPort {
    address: SocketAddr,
    services: Option<Arc<dyn Services>>,
    balancer: Address<LaneEvent>,
}

pub(super) struct Tunnels {
    endpoint: Endpoint<Frame>,
    port: Rc<TunnelPort>,
    /// By [`LaneId`]. A peer that was removed has none.
    lanes: Vec<Vec<LaneDriver>>,
    /// Lanes to transmit for at the end of this turn.
    touched: Vec<LaneId>,
    /// For log lines about strangers, who must not crowd out those about peers.
    refusals: TokenBucket,
}

fn find(lanes: &mut [Vec<LaneDriver>], id: LaneId) -> Option<&mut LaneDriver> {
    lanes.get_mut(id.peer.0)?.get_mut(id.index)
}

impl Tunnels {
    /// `tunnels` is `None` until the first command has opened the port.
    pub(super) fn execute(
        tunnels: &mut Option<Self>,
        command: TunnelCommand,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        match (command, tunnels) {
            (TunnelCommand::Open { socket, private_key, services, balancer }, tunnels) => {
                *tunnels = Some(Self {
                    endpoint: Endpoint::new(
                        &private_key,
                        context.network.shard,
                        context.memory.tunnel_budget(),
                        rand::random(),
                    ),
                    port: Rc::new(TunnelPort { address: socket.address(), services, balancer }),
                    lanes: Vec::new(),
                    touched: Vec::new(),
                    refusals: TokenBucket::default(),
                });
                context.network.add_socket(socket, &mut context.runtime);
            }
            (_, None) => {}
            (TunnelCommand::SetPrivateKey(key), Some(this)) => this.set_private_key(&key, flows, context),
            (TunnelCommand::SetPeer(peer), Some(this)) => this.set_peer(peer, flows, context),
            (TunnelCommand::RemovePeer(name), Some(this)) => this.remove_peer(&name, flows, context),
            (TunnelCommand::SetClasses(classes), Some(this)) => {
                for (lane, stream, class) in flows.reclassify(&classes) {
                    this.endpoint.lane(lane).set_class(stream, &class);
                    this.touch(lane);
                }
            }
            (TunnelCommand::StartFlow { lane, load, flow }, Some(this)) => {
                match this.touch_named(&lane, context) {
                    Some((driver, endpoint)) if driver.is_up() => {
                        driver.start_flow(flow, load, endpoint.lane(driver.id), flows, context);
                    }
                    // The lane has gone down since it was chosen.
                    _ => this.port.balancer.post(LaneEvent::Returned(flow)),
                }
            }
            (TunnelCommand::FailOver { lane, up }, Some(this)) => {
                if let Some((driver, endpoint)) = this.touch_named(&lane, context) {
                    driver.fail_over(&up, endpoint.lane(driver.id), flows, context);
                }
            }
            (TunnelCommand::ListLanes(reply), Some(this)) => _ = reply.send(this.status(flows, context)),
        }
    }

    fn peer_named(&self, name: &str) -> Option<PeerId> {
        let has_name = |lanes: &Vec<LaneDriver>| lanes.first().is_some_and(|lane| *lane.peer.name == *name);
        self.lanes.iter().position(has_name).map(PeerId)
    }

    fn set_peer(&mut self, config: Arc<PeerConfig>, flows: &mut Flows, context: &mut Context) {
        let has_same_key =
            |peer: &PeerId| self.lanes[peer.0][0].peer.config.public_key == config.config.public_key;
        let Some(peer) = self.peer_named(&config.name).filter(has_same_key) else {
            self.remove_peer(&config.name, flows, context);
            return self.add_peer(config, context);
        };
        for id in self.endpoint.lanes(peer) {
            self.endpoint.lane(id).reconfigure(context.now(), config.config, config.rate.clone());
            self.lanes[peer.0][id.index].peer = config.clone();
            self.touch(id);
        }
        let reset = flows.apply_policy(peer, &config.policy, &mut context.runtime);
        if reset > 0 {
            tracing::info!(peer = &*config.name, flows = reset, "flows that are no longer allowed are reset");
        }
    }

    fn add_peer(&mut self, config: Arc<PeerConfig>, context: &mut Context) {
        let peer = self.endpoint.add(config.config, config.rate.clone());
        context.memory.add_peer(peer);
        let id = LaneId { peer, index: 0 };
        self.lanes.resize_with(self.lanes.len().max(peer.0 + 1), Vec::new);
        self.lanes[peer.0].push(LaneDriver::new(id, config, Rc::default(), self.port.clone(), context));
        self.touch(id);
    }

    fn remove_peer(&mut self, name: &str, flows: &mut Flows, context: &mut Context) {
        let Some(peer) = self.peer_named(name) else { return };
        self.endpoint.remove(peer, &mut IoRouter::new(&mut context.network.io, None));
        // The goodbyes must leave before the lanes' own sockets close.
        context.network.io.flush();
        for lane in std::mem::take(&mut self.lanes[peer.0]) {
            lane.close(flows, context);
        }
        context.memory.remove_peer(peer);
    }

    fn set_private_key(&mut self, private_key: &[u8; 32], flows: &mut Flows, context: &mut Context) {
        let peers: Vec<_> = self.lanes.iter().filter_map(|lanes| Some(lanes.first()?.peer.clone())).collect();
        for peer in &peers {
            self.remove_peer(&peer.name, flows, context);
        }
        self.endpoint =
            Endpoint::new(private_key, context.network.shard, context.memory.tunnel_budget(), rand::random());
        self.lanes.clear();
        for peer in peers {
            self.add_peer(peer, context);
        }
    }

    /// Whether `local` is the tunnel port, or the port of one of our lanes.
    pub(super) fn listens_on(&self, local: SocketAddr, context: &Context) -> bool {
        udp::covers(self.port.address, local) || context.network.io.service_at(local) == Some(Service::Tunnel)
    }

    /// The lane that a handshake is for, if it has come to the tunnel port.
    pub(super) fn requested_lane(&self, received: &Received) -> Option<usize> {
        udp::covers(self.port.address, received.path.local)
            .then(|| tunnel::requested_lane(&received.datagram))
    }

    /// Has the lane transmit at the end of the turn.
    pub(super) fn touch(&mut self, id: LaneId) {
        if let Some(lane) = find(&mut self.lanes, id)
            && !lane.is_touched
        {
            lane.is_touched = true;
            self.touched.push(id);
        }
    }

    pub(super) fn touch_all(&mut self) {
        let ids: Vec<_> = self.lanes.iter().flatten().map(|lane| lane.id).collect();
        for id in ids {
            self.touch(id);
        }
    }

    fn touch_named(
        &mut self,
        name: &LaneName,
        context: &Context,
    ) -> Option<(&LaneDriver, &mut Endpoint<Frame>)> {
        let id =
            LaneId { peer: self.peer_named(&name.peer)?, index: name.number / context.network.shard.workers };
        self.touch(id);
        Some((find(&mut self.lanes, id)?, &mut self.endpoint))
    }

    /// Takes on the lanes that the endpoint has added.
    #[cold]
    fn follow_endpoint(&mut self, peer: PeerId, context: &Context) {
        for id in self.endpoint.lanes(peer).skip(self.lanes[peer.0].len()) {
            let first = &self.lanes[peer.0][0];
            let lane =
                LaneDriver::new(id, first.peer.clone(), first.admission.clone(), self.port.clone(), context);
            self.lanes[peer.0].push(lane);
            self.touch(id);
        }
    }

    /// Takes `arrival`, and the data for the same session that is right `behind` it.
    pub(super) fn handle(
        &mut self,
        arrival: Received,
        behind: &mut Datagrams<'_>,
        was_handed_over: bool,
        flows: &mut Flows,
        context: &mut Context,
    ) -> Result<(), Discard> {
        let (path, ecn, len) = (arrival.path, arrival.ecn, arrival.datagram.len());
        // Only fragments can add up to this. Whatever keeps a piece of it would keep all.
        if len > context.network.io.max_mtu {
            return Err(Discard::Malformed);
        }
        let now = context.now();
        let in_lane = self.span_for(&arrival).map(tracing::Span::entered);
        let mut router = IoRouter::new(&mut context.network.io, None);
        let id = match self.endpoint.handle(now, arrival, &mut router) {
            Ok(Some(id)) => id,
            Ok(None) => return Ok(()),
            Err(Rejection::Dropped(reason)) => return Err(reason),
            Err(rejection) => {
                if self.refusals.take(now, REFUSAL_LOG_INTERVAL, REFUSAL_LOG_BURST) {
                    report(rejection, path.remote);
                }
                return Err(rejection.reason());
            }
        };
        let replies = router.sent();
        drop(in_lane);
        if self.endpoint.lanes(id.peer).len() > self.lanes[id.peer.0].len() {
            self.follow_endpoint(id.peer, context);
        }
        self.touch(id);
        let lane = &mut self.lanes[id.peer.0][id.index];
        let _in_lane = lane.span.clone().entered();
        lane.on_packet(len, was_handed_over, replies);
        if self.endpoint.lane(id).has_lane_events() {
            lane.take_events(&mut self.endpoint, flows, context);
            // A new session may have changed which lanes the tunnel has.
            for sibling in self.endpoint.lanes(id.peer) {
                self.touch(sibling);
            }
        }
        let lane = &mut self.lanes[id.peer.0][id.index];
        lane.take_run(self.endpoint.lane(id), path, ecn, behind, context);
        Ok(())
    }

    /// The span of the lane that a packet is for. It is searched for only while someone would see it.
    #[inline]
    fn span_for(&self, arrival: &Received) -> Option<tracing::Span> {
        if tracing::level_filters::LevelFilter::current() < tracing::Level::DEBUG {
            return None;
        }
        let id = longhaul_proto::wire::destination(&arrival.datagram).ok()?;
        Some(self.lanes.iter().flatten().find(|lane| lane.has_socket_id(id))?.span.clone())
    }

    /// Wakes the flows that this turn's packets were for.
    pub(super) fn end_batch(&mut self, flows: &mut Flows, context: &mut Context) {
        for &id in &self.touched {
            if let Some(lane) = find(&mut self.lanes, id) {
                let _in_lane = lane.span.clone().entered();
                lane.take_events(&mut self.endpoint, flows, context);
            }
        }
    }

    pub(super) fn dial(&mut self, id: LaneId, addresses: io::Result<Vec<SocketAddr>>, context: &mut Context) {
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
        self.endpoint.set_budget(context.memory.tunnel_budget());
        for id in self.touched.drain(..) {
            if let Some(lane) = find(&mut self.lanes, id) {
                lane.transmit(&mut self.endpoint, flows, context);
            }
        }
    }

    /// Whether no lane has anything left to deliver.
    pub(super) fn is_idle(&mut self) -> bool {
        self.lanes.iter().flatten().all(|lane| self.endpoint.lane(lane.id).is_idle())
    }

    pub(super) fn close_all(&mut self, context: &mut Context) {
        for lane in self.lanes.iter().flatten() {
            self.endpoint.lane(lane.id).close(&mut IoRouter::new(&mut context.network.io, None));
            context.network.io.flush();
        }
    }

    /// One status for each lane.
    fn status(&mut self, flows: &Flows, context: &Context) -> Vec<PeerStatus> {
        let capped = flows.capped_lanes();
        let mut statuses = Vec::new();
        for lane in self.lanes.iter().flatten() {
            let mut status = lane.status(self.endpoint.lane(lane.id), context.now());
            if let Some(measured) = &mut status.statistics {
                // A session cannot see why its streams bring it no more.
                measured.limit = match measured.limit {
                    Limit::Application if capped.contains(&lane.id) => Limit::Cap,
                    Limit::Application | Limit::Path if context.cpu.is_saturated() => Limit::Cpu,
                    limit => limit,
                };
            }
            statuses.push(status);
        }
        statuses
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
