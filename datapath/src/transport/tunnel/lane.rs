//! Drives one lane: its turn, and its events.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use longhaul_proto::tunnel::{Endpoint, Event, Lane, LaneId, LaneState, SteeringProbe};
use longhaul_proto::wire::SocketId;
use longhaul_proto::{Ecn, Instant, Path, Stream, earliest};
use tracing::Span;

use super::TunnelPort;
use super::admission::Admission;
use super::dialer::AddressRotation;
use super::health::Health;
use super::placement::Placement;
use super::router::IoRouter;
use super::streams::{Open, Opener};
use crate::buffer::Frame;
use crate::command::{LaneEvent, LaneName, Lookup, PeerConfig};
use crate::counters::Counted;
use crate::flow::{Flows, Token};
use crate::net::datagram_offset;
use crate::net::{Datagrams, Route};
use crate::request::{PendingFlow, Target};
use crate::status::{PeerStatus, Traffic};
use crate::transport::Context;
use crate::transport::memory::{Account, Usage};

pub(super) struct LaneDriver {
    pub(super) id: LaneId,
    pub(super) is_touched: bool,
    pub(super) peer: Arc<PeerConfig>,
    pub(super) admission: Rc<Admission>,
    port: Rc<TunnelPort>,
    health: Health,
    addresses: AddressRotation,
    placement: Placement,
    account: Account,
    route: Option<Route>,
    /// The socket IDs that XDP lets through for it.
    known_to_xdp: Vec<SocketId>,
    traffic: Traffic,
    /// Whether the packet in hand came through another worker.
    was_handed_over: bool,
    pub(super) span: Span,
}

impl LaneDriver {
    pub(super) fn new(
        id: LaneId,
        peer: Arc<PeerConfig>,
        admission: Rc<Admission>,
        port: Rc<TunnelPort>,
        context: &Context,
    ) -> Self {
        let number = context.network.shard.lane_number(id.index);
        let peer_span = tracing::debug_span!(parent: None, "peer", peer = &*peer.name);
        Self {
            id,
            is_touched: false,
            health: Health::new(LaneName { peer: peer.name.clone(), number }, port.balancer.clone()),
            addresses: AddressRotation::default(),
            placement: Placement::new(port.address, number),
            account: Account::of(id.peer),
            route: None,
            known_to_xdp: Vec::new(),
            traffic: Traffic::default(),
            was_handed_over: false,
            span: tracing::debug_span!(parent: &peer_span, "lane", number),
            peer,
            admission,
            port,
        }
    }

    pub(super) fn is_up(&self) -> bool {
        self.health.state == LaneState::Up
    }

    pub(super) fn has_socket_id(&self, id: SocketId) -> bool {
        self.known_to_xdp.contains(&id)
    }

    /// A packet has been taken, and has caused `replies`.
    pub(super) fn on_packet(&mut self, len: usize, was_handed_over: bool, replies: Option<Traffic>) {
        self.was_handed_over = was_handed_over;
        self.traffic.count_received(len);
        self.count_sent(replies);
    }

    fn count_sent(&mut self, sent: Option<Traffic>) {
        if let Some(sent) = sent {
            self.traffic = self.traffic + sent;
        }
    }

    /// Takes the session's data packets from the head of `datagrams`. `path` and `ecn` are the last one's.
    #[inline(never)]
    pub(super) fn take_run(
        &mut self,
        lane: &mut Lane<Frame>,
        path: Path,
        ecn: Ecn,
        datagrams: &mut Datagrams<'_>,
        context: &mut Context,
    ) {
        let Some(mut fast_path) = lane.fast_path(path) else { return };
        let (now, max_len) = (context.now(), context.network.io.max_mtu);
        let mut router = IoRouter::new(&mut context.network.io, None);
        while let Some(datagram) =
            datagrams.next_alike(|bytes| bytes.len() <= max_len && fast_path.takes(bytes))
        {
            let len = datagram.len();
            match fast_path.handle(now, datagram, ecn, &mut router) {
                Ok(()) => self.traffic.count_received(len),
                Err(reason) => context.runtime.counters.discard(reason),
            }
        }
        self.count_sent(router.sent());
    }

    pub(super) fn transmit(
        &mut self,
        endpoint: &mut Endpoint<Frame>,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        let _in_lane = self.span.clone().entered();
        let now = context.now();
        let sent_before = context.runtime.counters.sent();
        self.is_touched = false;

        let lane = endpoint.lane(self.id);
        self.record_usage(lane, context);
        lane.set_max_buffers(context.memory.frame_limit(&self.account) / frames_per_packet(lane, context));
        for key in context.memory.take_fed_of(self.id.peer) {
            flows.feed(key);
        }
        if context.is_draining {
            lane.announce_drain(now);
        }
        let placement_due = self.placement.advance(lane, self.traffic, context);
        self.follow_path(lane, context);
        endpoint.transmit(now, self.id, &mut IoRouter::new(&mut context.network.io, self.route.as_ref()));
        self.count_sent(Some(context.runtime.counters.sent() - sent_before));
        self.take_events(endpoint, flows, context);

        let lane = endpoint.lane(self.id);
        // The session may just have ended, and then nothing calls again.
        self.record_usage(lane, context);
        if !lane.ids().eq(self.known_to_xdp.iter().copied()) {
            self.tell_xdp(lane.ids().collect(), context);
        }
        let was_stalled = self.health.state == LaneState::Stalled;
        self.health.set_stuck(lane.is_stuck(), &mut context.runtime);
        self.health.set_ecn(lane.ecn(), &mut context.runtime);
        self.health.set_state(lane.state(now), &mut context.runtime);
        if self.health.state == LaneState::Stalled && !was_stalled {
            let peers = flows.fallback_peers(self.id);
            if !peers.is_empty() {
                self.port.balancer.post(LaneEvent::WantsFailover { lane: self.health.name.clone(), peers });
            }
        }
        context.runtime.timers.set(Token::Lane(self.id), earliest([lane.deadline(now), placement_due]));
    }

    fn record_usage(&mut self, lane: &Lane<Frame>, context: &mut Context) {
        let frames = lane.buffers() * frames_per_packet(lane, context);
        context
            .memory
            .record(&mut self.account, Usage { received: lane.held(), promised: lane.promised(), frames });
    }

    /// This comes before the sockets are flushed, and so before the peer can have heard of a new ID.
    fn tell_xdp(&mut self, ids: Vec<SocketId>, context: &Context) {
        context.network.replace_sessions(&self.known_to_xdp, &ids);
        self.known_to_xdp = ids;
    }

    fn follow_path(&mut self, lane: &Lane<Frame>, context: &mut Context) {
        let known = self.route.as_ref().map(|route| route.path);
        if lane.path() == known {
            return;
        }
        tracing::debug!(path = ?lane.path(), "the lane's path has changed");
        if let (Some(path), Some(known)) = (lane.path(), known)
            && path.remote != known.remote
        {
            self.health.on_moved(path.remote, &mut context.runtime);
        }
        self.route = lane.path().and_then(|path| context.network.io.route(path));
    }

    pub(super) fn take_events(
        &mut self,
        endpoint: &mut Endpoint<Frame>,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        while let Some(event) = endpoint.lane(self.id).next_event() {
            let lane = endpoint.lane(self.id);
            match event {
                Event::Ready(flow) => flows.wake(flow),
                Event::ClassChanged { tag, class } => flows.on_class_changed(tag, class),
                Event::Opened { stream, target, class, hops } => {
                    let open = Open { stream, target, class, hops };
                    let services = self.port.services.as_deref();
                    self.opener(lane).accept(open, &self.health.load, services, flows, context);
                }
                Event::WantsAddress => self.look_up(endpoint, context),
                Event::DialFailed(error) => self.on_dial_error(error.to_string()),
                Event::SteeringProbe(path, SteeringProbe::Question) => {
                    let answer =
                        if self.was_handed_over { SteeringProbe::HandedOver } else { SteeringProbe::Direct };
                    lane.send_steering_probe(path, answer, &mut IoRouter::new(&mut context.network.io, None));
                }
                Event::SteeringProbe(path, answer) => {
                    let detours =
                        usize::from(answer == SteeringProbe::HandedOver) + usize::from(self.was_handed_over);
                    self.placement.on_answer(path, detours, lane);
                }
                Event::Up => {
                    self.route = None;
                    self.health.on_up(lane.path().map(|path| path.remote), &mut context.runtime);
                }
                Event::Down(reason) => {
                    let reset = flows.cut_off(self.id, &mut context.runtime);
                    self.health.on_down(reason, reset, &mut context.runtime);
                }
            }
        }
    }

    fn opener<'a>(&'a self, lane: &'a mut Lane<Frame>) -> Opener<'a> {
        Opener { id: self.id, lane, peer: &self.peer, admission: &self.admission }
    }

    pub(super) fn start_flow(
        &self,
        pending: PendingFlow,
        load: Counted,
        lane: &mut Lane<Frame>,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        let _in_lane = self.span.enter();
        self.opener(lane).open(pending, load, flows, context);
    }

    /// If it is still stalled, gives back the new flows that one of the peers in `up` could take.
    pub(super) fn fail_over(
        &self,
        up: &[String],
        lane: &mut Lane<Frame>,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        if self.health.state == LaneState::Stalled {
            let is_accepted = |id| lane.stream(id).is_none_or(|stream| stream.is_accepted());
            for pending in flows.fail_over(self.id, up, is_accepted, &mut context.runtime) {
                self.port.balancer.post(LaneEvent::Returned(pending));
            }
        }
    }

    fn look_up(&mut self, endpoint: &mut Endpoint<Frame>, context: &mut Context) {
        match self.addresses.next(&self.peer.addresses) {
            Some(Target::Name(name)) => {
                context.runtime.lookups.resolve(name.clone(), None, Lookup::Lane(self.id))
            }
            Some(Target::Address(address)) => self.dial(Ok(vec![*address]), endpoint, context),
            None => self.dial(Ok(Vec::new()), endpoint, context),
        }
    }

    pub(super) fn dial(
        &mut self,
        resolved: io::Result<Vec<SocketAddr>>,
        endpoint: &mut Endpoint<Frame>,
        context: &mut Context,
    ) {
        let path =
            self.addresses.attempt(&self.peer.addresses, resolved, self.port.address, &context.network.io);
        tracing::debug!(parent: &self.span, ?path, "dialling");
        let path = path.map_err(|error| self.on_dial_error(error.to_string())).ok();
        endpoint.dial(context.now(), self.id, path, &mut IoRouter::new(&mut context.network.io, None));
    }

    fn on_dial_error(&mut self, error: String) {
        self.health.on_dial_error(error, self.addresses.last(&self.peer.addresses));
    }

    /// Its peer has been removed.
    pub(super) fn close(mut self, flows: &mut Flows, context: &mut Context) {
        self.health.set_state(LaneState::Down, &mut context.runtime);
        self.tell_xdp(Vec::new(), context);
        flows.cut_off(self.id, &mut context.runtime);
        context.memory.record(&mut self.account, Usage::default());
        context.runtime.timers.set(Token::Lane(self.id), None);
        self.placement.close(context);
    }

    pub(super) fn status(&self, lane: &Lane<Frame>, now: Instant) -> PeerStatus {
        let state = lane.state(now);
        PeerStatus {
            name: self.peer.name.to_string(),
            state,
            lanes: usize::from(state == LaneState::Up),
            address: lane.path().map(|path| path.remote),
            dial_error: self.health.dial_error.clone().filter(|_| state != LaneState::Up),
            statistics: lane.statistics(),
            traffic: self.traffic,
        }
    }
}

/// More than one on a jumbo path.
fn frames_per_packet(lane: &Lane<Frame>, context: &Context) -> usize {
    let end = lane.path().map_or(0, |path| datagram_offset(&path) + lane.max_datagram());
    context.runtime.pool.layout().frames_for(end)
}
