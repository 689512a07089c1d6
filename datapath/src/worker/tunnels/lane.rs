//! Joins one lane to the worker: its flows, its addresses and its log lines.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use longhaul_proto::tunnel::{Endpoint, Event, Lane, LaneId, Seat, State, StreamId, Survey};
use longhaul_proto::{Failure, Instant, Stream, earliest};

use super::placement::Placement;
use super::{PortRouter, Remote};
use crate::dispatcher::LaneTicket;
use crate::frame::{Frame, Packet};
use crate::port::{Route, datagram_offset};
use crate::request::Order;
use crate::worker::budget::Share;
use crate::worker::carriers::Carrier;
use crate::worker::flows::{Details, Flows};
use crate::worker::quota::{Quota, Usage};
use crate::worker::{Context, Token};
use crate::{FlowDirection, PeerStatus, Services, Target, Traffic};

pub(in crate::worker) struct Tunneled {
    pub(super) id: LaneId,
    pub(super) is_touched: bool,
    pub(super) remote: Arc<Remote>,
    seat: Seat,
    /// The tunnel port.
    from: SocketAddr,
    services: Option<Arc<dyn Services>>,
    route: Option<Route>,
    placement: Placement,
    share: Share,
    quota: Rc<Quota>,
    usage: Usage,
    ticket: LaneTicket,
    traffic: Traffic,
    /// Whether the packet in hand came through another worker.
    was_handed_over: bool,
    attempts: usize,
    /// What the dispatcher and the log were last told.
    state: State,
    trouble: Option<String>,
}

impl Tunneled {
    pub(super) fn new(
        id: LaneId,
        seat: Seat,
        remote: Arc<Remote>,
        from: SocketAddr,
        services: Option<Arc<dyn Services>>,
    ) -> Self {
        Self {
            id,
            is_touched: false,
            remote,
            seat,
            from,
            services,
            route: None,
            placement: Placement::new(from, seat.lane_number(id.index)),
            share: Share::default(),
            quota: Rc::default(),
            usage: Usage::default(),
            ticket: LaneTicket::default(),
            traffic: Traffic::default(),
            was_handed_over: false,
            attempts: 0,
            state: State::Down,
            trouble: None,
        }
    }

    pub(super) fn sibling(&self, id: LaneId) -> Self {
        let lane = Self::new(id, self.seat, self.remote.clone(), self.from, self.services.clone());
        Self { quota: self.quota.clone(), ..lane }
    }

    fn number(&self) -> usize {
        self.seat.lane_number(self.id.index)
    }

    /// The first lane speaks for the tunnel in the log.
    fn speaks(&self) -> bool {
        self.number() == 0
    }

    pub(super) fn is_up(&self) -> bool {
        self.state == State::Up
    }

    /// A packet has been taken, and has caused `replies`.
    pub(super) fn on_packet(&mut self, len: usize, was_handed_over: bool, replies: Traffic) {
        self.was_handed_over = was_handed_over;
        self.traffic = self.traffic + Traffic { packets_received: 1, bytes_received: len as u64, ..replies };
    }

    pub(in crate::worker) fn start_flow(
        &self,
        order: Order,
        ticket: LaneTicket,
        endpoint: &mut Endpoint<Frame>,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        let lane = endpoint.lane(self.id);
        let stream = match lane.open(&order.request.target, flows.next_key()) {
            Ok(stream) => stream,
            Err(failure) => return context.refuse(order, failure),
        };
        let Order { end, request } = order;
        write_preamble(&request.preamble, lane, stream, context);
        let details = Details {
            fallback: request.fallback(&self.remote.name),
            peer: Some(self.remote.name.clone()),
            target: request.target.as_str().into(),
            source: request.source,
            label: request.label,
            direction: FlowDirection::Outbound,
            policy: None,
            quota: Some(self.quota.clone()),
            connecting: None,
            _ticket: Some(ticket),
        };
        flows.adopt(end, (request.cap, request.reply), Carrier::Stream(self.id, stream), details, context);
    }

    pub(super) fn transmit(
        &mut self,
        is_alone: bool,
        endpoint: &mut Endpoint<Frame>,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        self.is_touched = false;
        let (lane, before) = (endpoint.lane(self.id), context.counters.sent());
        context.budget.charge(&mut self.share, lane.held());
        self.quota.update(&mut self.usage, Usage { held: lane.held(), frames: lane.buffers() }, is_alone);
        lane.set_budget(self.quota.offer(self.usage, context.budget.spare()));
        flows.feed_within(&self.quota, context);
        if context.is_draining {
            lane.announce_drain(context.now);
        }
        let survey_at = self.placement.advance(lane, self.traffic, context);
        self.follow_path(lane, context);
        endpoint.transmit(
            context.now,
            self.id,
            &mut PortRouter::new(&mut context.ports, self.route.as_ref()),
        );
        self.traffic = self.traffic + (context.counters.sent() - before);
        self.take_events(endpoint, flows, context);

        let lane = endpoint.lane(self.id);
        match (self.state, lane.state(context.now)) {
            (State::Up, State::Stalled) if self.speaks() && context.may_log() => {
                tracing::warn!(peer = &*self.remote.name, "the peer does not answer; its flows wait")
            }
            (State::Up, State::Draining) if self.speaks() && context.may_log() => {
                tracing::info!(peer = &*self.remote.name, "the peer is draining, and takes no new flows")
            }
            (State::Stalled, State::Up) if self.speaks() && context.may_log() => {
                tracing::info!(peer = &*self.remote.name, "the peer answers again")
            }
            _ => {}
        }
        if self.state != State::Stalled && lane.state(context.now) == State::Stalled {
            flows.fail_over(self.id, |id| lane.stream(id).is_none_or(|stream| stream.is_accepted()), context);
        }
        self.publish(lane.state(context.now), context);
        context.timers.set(Token::Lane(self.id), earliest([lane.deadline(context.now), survey_at]));
    }

    fn follow_path(&mut self, lane: &Lane<Frame>, context: &mut Context) {
        let known = self.route.as_ref().map(|route| route.path);
        if lane.path() == known {
            return;
        }
        if let (Some(path), Some(known)) = (lane.path(), known)
            && path.remote != known.remote
            && self.speaks()
        {
            tracing::info!(peer = &*self.remote.name, address = %path.remote, "the tunnel has moved");
        }
        self.route = lane.path().and_then(|path| context.ports.route(path));
    }

    fn publish(&mut self, state: State, context: &Context) {
        if std::mem::replace(&mut self.state, state) != state {
            context.dispatcher.set_lane(&self.remote.name, self.number(), state, &self.ticket);
        }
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
                Event::Opened { stream, target } => self.on_opened(stream, &target, lane, flows, context),
                Event::WantsAddress => self.look_up(endpoint, context),
                Event::Trouble(trouble) => self.report_trouble(trouble.to_string()),
                Event::Survey(path, Survey::Question) => {
                    let answer = if self.was_handed_over { Survey::HandedOver } else { Survey::Direct };
                    lane.survey(path, answer, &mut PortRouter::new(&mut context.ports, None));
                }
                Event::Survey(path, answer) => {
                    let detours =
                        usize::from(answer == Survey::HandedOver) + usize::from(self.was_handed_over);
                    self.placement.on_answer(path, detours, lane);
                }
                Event::Up => {
                    (self.trouble, self.route) = (None, None);
                    self.publish(State::Up, context);
                    if self.speaks() && context.may_log() {
                        let address = lane.path().map(|path| tracing::field::display(path.remote));
                        tracing::info!(peer = &*self.remote.name, address, "the tunnel is up");
                    }
                }
                Event::Down(loss) => {
                    let (peer, flows) = (&*self.remote.name, flows.cut_off(self.id, context));
                    if self.speaks() && context.may_log() {
                        tracing::warn!(peer, flows, "the tunnel is down and its flows are reset: {loss}");
                    } else if flows > 0 && context.may_log() {
                        tracing::warn!(peer, flows, "a lane is down and its flows are reset: {loss}");
                    }
                }
            }
        }
    }

    fn on_opened(
        &self,
        stream: StreamId,
        target: &str,
        lane: &mut Lane<Frame>,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        let connecting = self.quota.admit().filter(|_| !context.is_draining);
        if connecting.is_none() {
            return lane.release(stream, Some(Failure::Overloaded));
        }
        let details = Details {
            peer: Some(self.remote.name.clone()),
            target: target.into(),
            source: None,
            label: "tunnel".into(),
            direction: FlowDirection::Inbound,
            policy: Some(self.remote.policy.clone()),
            fallback: None,
            quota: Some(self.quota.clone()),
            connecting,
            _ticket: Some(self.ticket.clone()),
        };
        let flow = flows.dial(Carrier::Stream(self.id, stream), details, self.services.as_deref(), context);
        lane.stream(stream).into_iter().for_each(|mut stream| stream.claim(flow));
    }

    /// The address of the attempt with this number. Successive attempts take them in turn.
    fn address(&self, attempt: usize) -> Option<&Target> {
        self.remote.addresses.get(attempt.checked_rem(self.remote.addresses.len())?)
    }

    fn look_up(&mut self, endpoint: &mut Endpoint<Frame>, context: &mut Context) {
        let id = self.id;
        match self.address(self.attempts) {
            Some(Target::Name(name)) => context.resolve(name.clone(), move |worker, addresses| {
                if let Some(tunnels) = &mut worker.carriers.tunnels {
                    tunnels.dial(id, addresses, &mut worker.context);
                }
            }),
            Some(Target::Address(address)) => self.dial(Ok(vec![*address]), endpoint, context),
            None => self.dial(Ok(Vec::new()), endpoint, context),
        }
    }

    /// A name's addresses take turns as well.
    pub(super) fn dial(
        &mut self,
        addresses: io::Result<Vec<SocketAddr>>,
        endpoint: &mut Endpoint<Frame>,
        context: &mut Context,
    ) {
        let round = self.attempts / self.remote.addresses.len().max(1);
        self.attempts += 1;
        let path = addresses.and_then(|mut addresses| {
            let turn = round % addresses.len().max(1);
            addresses.rotate_left(turn);
            context.ports.find_first_path(self.from, &mut addresses.into_iter())
        });
        let path = path.map(|(path, _)| path).map_err(|error| self.report_trouble(error.to_string())).ok();
        endpoint.dial(context.now, self.id, path, &mut PortRouter::new(&mut context.ports, None));
    }

    fn report_trouble(&mut self, trouble: String) {
        if self.speaks() && self.trouble.as_ref() != Some(&trouble) {
            let address = self.address(self.attempts.saturating_sub(1)).map(tracing::field::display);
            tracing::warn!(
                peer = &*self.remote.name,
                address,
                "cannot reach the peer, and will keep trying: {trouble}"
            );
        }
        self.trouble = Some(trouble);
    }

    /// Its peer has been removed.
    pub(super) fn close(mut self, flows: &mut Flows, context: &mut Context) {
        self.publish(State::Down, context);
        flows.cut_off(self.id, context);
        context.budget.charge(&mut self.share, 0);
        context.timers.set(Token::Lane(self.id), None);
        self.placement.close(context);
    }

    pub(super) fn status(&self, lane: &Lane<Frame>, now: Instant) -> PeerStatus {
        let state = lane.state(now);
        PeerStatus {
            name: self.remote.name.to_string(),
            state,
            lanes: usize::from(state == State::Up),
            address: lane.path().map(|path| path.remote),
            trouble: self.trouble.clone().filter(|_| state != State::Up),
            statistics: lane.statistics(),
            traffic: self.traffic,
        }
    }
}

fn write_preamble(preamble: &[u8], lane: &mut Lane<Frame>, stream: StreamId, context: &Context) {
    let (Some(path), Some(mut stream)) = (lane.path(), lane.stream(stream)) else { return };
    let room = stream.write_room();
    let start = datagram_offset(&path) + room.headroom;
    for piece in preamble.chunks(room.per_packet) {
        let mut payload = Packet::new(context.ports.pool.take(), start..start);
        payload.append(piece);
        stream.write(payload);
    }
}
