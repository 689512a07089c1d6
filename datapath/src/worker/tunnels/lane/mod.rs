//! Joins one lane to the worker: its turn, its events and its log lines.

mod dialing;
mod opening;

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use longhaul_proto::tunnel::{Endpoint, Event, Lane, LaneId, Loss, Seat, State, Survey};
use longhaul_proto::wire::SocketId;
use longhaul_proto::{Instant, Path, Stream, earliest};

use super::placement::Placement;
use super::{PortRouter, Remote};
use crate::dispatcher::LaneTicket;
use crate::frame::Frame;
use crate::port::{Arrivals, Route};
use crate::worker::budget::Share;
use crate::worker::flows::Flows;
use crate::worker::quota::{Quota, Usage};
use crate::worker::{Context, Token};
use crate::{PeerStatus, Services, Traffic};

pub(in crate::worker) struct Tunneled {
    pub(super) id: LaneId,
    pub(super) is_touched: bool,
    pub(super) remote: Arc<Remote>,
    seat: Seat,
    /// The tunnel port.
    from: SocketAddr,
    services: Option<Arc<dyn Services>>,
    route: Option<Route>,
    /// The socket IDs that XDP lets through for it.
    known_to_xdp: Vec<SocketId>,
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
            known_to_xdp: Vec::new(),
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
    pub(super) fn on_packet(&mut self, len: usize, was_handed_over: bool, replies: Option<Traffic>) {
        self.was_handed_over = was_handed_over;
        self.count_received(len);
        self.count_replies(replies);
    }

    fn count_received(&mut self, len: usize) {
        self.traffic.packets_received += 1;
        self.traffic.bytes_received += len as u64;
    }

    fn count_replies(&mut self, replies: Option<Traffic>) {
        if let Some(replies) = replies {
            self.traffic = self.traffic + replies;
        }
    }

    /// Takes the session's data packets from the head of `arrivals`. `path` and `congested` are the last one's.
    #[inline(never)]
    pub(super) fn take_run(
        &mut self,
        lane: &mut Lane<Frame>,
        path: Path,
        congested: bool,
        arrivals: &mut Arrivals<'_>,
        context: &mut Context,
    ) {
        let Some(mut inlet) = lane.inlet(path) else { return };
        let (now, max_len) = (context.now, context.ports.max_mtu);
        let mut router = PortRouter::new(&mut context.ports, None);
        while let Some(datagram) = arrivals.next_alike(|bytes| bytes.len() <= max_len && inlet.takes(bytes)) {
            let len = datagram.len();
            match inlet.handle(now, datagram, congested, &mut router) {
                Ok(()) => self.count_received(len),
                Err(reason) => context.counters.discard(reason),
            }
        }
        self.count_replies(router.sent());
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
        self.account(lane, is_alone, context);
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
        // The session may just have ended, and then nothing calls again.
        self.account(lane, is_alone, context);
        if !lane.ids().eq(self.known_to_xdp.iter().copied()) {
            self.tell_xdp(lane.ids().collect(), context);
        }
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

    fn account(&mut self, lane: &Lane<Frame>, is_alone: bool, context: &mut Context) {
        context.budget.charge(&mut self.share, lane.held());
        self.quota.update(&mut self.usage, Usage { held: lane.held(), frames: lane.buffers() }, is_alone);
    }

    /// This comes before the ports are flushed, and so before the peer can have heard of a new ID.
    fn tell_xdp(&mut self, ids: Vec<SocketId>, context: &Context) {
        context.watcher.iter().for_each(|watcher| watcher.replace_sessions(&self.known_to_xdp, &ids));
        self.known_to_xdp = ids;
    }

    fn follow_path(&mut self, lane: &Lane<Frame>, context: &mut Context) {
        let known = self.route.as_ref().map(|route| route.path);
        if lane.path() == known {
            return;
        }
        if let (Some(path), Some(known)) = (lane.path(), known)
            && path.remote != known.remote
            && self.speaks()
            && context.may_log()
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
                    } else if (flows > 0 || loss == Loss::FalseAck) && context.may_log() {
                        tracing::warn!(peer, flows, "a lane is down and its flows are reset: {loss}");
                    }
                }
            }
        }
    }

    /// Its peer has been removed.
    pub(super) fn close(mut self, flows: &mut Flows, context: &mut Context) {
        self.publish(State::Down, context);
        self.tell_xdp(Vec::new(), context);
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
