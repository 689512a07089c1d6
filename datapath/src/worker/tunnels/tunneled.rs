//! Joins one tunnel to the worker: its flows, its addresses and its log lines.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use longhaul_proto::tunnel::{Endpoint, Event, PeerId, State, StreamId, Tunnel};
use longhaul_proto::{Failure, Instant, earliest};
use socket2::Socket;

use super::router::PortRouter;
use crate::counters::Counter;
use crate::frame::Frame;
use crate::port::Route;
use crate::tcp::Throttle;
use crate::worker::budget::Share;
use crate::worker::carriers::Carrier;
use crate::worker::flows::Flows;
use crate::worker::{Context, Token};
use crate::{Peer, PeerStatus, Target};

/// How long a new flow waits for a tunnel that is down. While it is merely stalled, the flow waits on.
const WAIT: Duration = Duration::from_secs(5);

/// Where a forward's flows go.
#[derive(Clone)]
pub(crate) struct Destination {
    pub(crate) peer: PeerId,
    /// `host:port`, for the peer to resolve.
    pub(crate) target: Rc<str>,
    pub(crate) throttle: Option<Throttle>,
}

pub(super) struct Tunneled {
    pub(super) id: PeerId,
    pub(super) is_touched: bool,
    peer: Peer,
    /// The tunnel port.
    from: SocketAddr,
    is_only_peer: bool,
    route: Option<Route>,
    share: Share,
    /// Accepted sockets that wait for the tunnel, and until when.
    waiting: VecDeque<(Socket, Destination, Instant)>,
    attempts: usize,
    /// What was last logged, so that only changes are.
    state: State,
    trouble: Option<String>,
}

impl Tunneled {
    pub(super) fn new(id: PeerId, peer: Peer, from: SocketAddr, is_only_peer: bool) -> Self {
        let (share, waiting) = Default::default();
        Self {
            id,
            is_touched: false,
            peer,
            from,
            is_only_peer,
            route: None,
            share,
            waiting,
            attempts: 0,
            state: State::Down,
            trouble: None,
        }
    }

    /// What to offer the peer: most of what the others leave, so that no one peer can take all.
    pub(super) fn budget(&self, held: usize, context: &Context) -> usize {
        (held + context.budget.spare()) / 8 * if self.is_only_peer { 7 } else { 5 }
    }

    pub(super) fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub(super) fn enqueue(&mut self, socket: Socket, destination: Destination, context: &Context) {
        self.waiting.push_back((socket, destination, context.now + WAIT));
    }

    /// Starts the waiting flows if the tunnel is up, and resets those that have waited too long.
    pub(super) fn start_waiting(
        &mut self,
        endpoint: &mut Endpoint<Frame>,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        let (tunnel, now) = (endpoint.tunnel(self.id), context.now);
        let state = tunnel.state(now);
        let is_due =
            |waiting: &mut (_, _, Instant)| state == State::Up || (state == State::Down && waiting.2 <= now);
        while let Some((socket, destination, _)) = self.waiting.pop_front_if(is_due) {
            match tunnel.open(&destination.target, flows.next_key()) {
                Ok(stream) => {
                    _ = flows.adopt(socket, Carrier::Stream(self.id, stream), destination.throttle, context)
                }
                Err(failure) => {
                    [Counter::FlowsOpened, Counter::FlowsReset]
                        .into_iter()
                        .for_each(|counter| context.counters.add(counter, 1));
                    if context.may_log() {
                        tracing::warn!(peer = self.peer.name, "a new flow is reset: {failure}");
                    }
                }
            }
        }
    }

    pub(super) fn transmit(
        &mut self,
        endpoint: &mut Endpoint<Frame>,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        self.is_touched = false;
        let tunnel = endpoint.tunnel(self.id);
        context.budget.charge(&mut self.share, tunnel.held());
        tunnel.set_budget(self.budget(tunnel.held(), context));
        if tunnel.path() != self.route.as_ref().map(|route| route.path) {
            if let (Some(path), Some(_)) = (tunnel.path(), &self.route) {
                tracing::info!(peer = self.peer.name, address = %path.remote, "the tunnel has moved");
            }
            self.route = tunnel.path().and_then(|path| context.ports.route(path));
        }

        endpoint.transmit(
            context.now,
            self.id,
            &mut PortRouter { ports: &mut context.ports, known: self.route.as_ref() },
        );
        self.take_events(endpoint, flows, context);
        self.start_waiting(endpoint, flows, context);

        let tunnel = endpoint.tunnel(self.id);
        let state = tunnel.state(context.now);
        match (std::mem::replace(&mut self.state, state), state) {
            (State::Up, State::Stalled) if context.may_log() => {
                tracing::warn!(peer = self.peer.name, "the peer does not answer; its flows wait")
            }
            (State::Stalled, State::Up) if context.may_log() => {
                tracing::info!(peer = self.peer.name, "the peer answers again")
            }
            _ => {}
        }
        let give_up = self.waiting.front().filter(|_| state == State::Down).map(|waiting| waiting.2);
        context.timers.set(Token::Tunnel(self.id), earliest([tunnel.deadline(context.now), give_up]));
    }

    pub(super) fn take_events(
        &mut self,
        endpoint: &mut Endpoint<Frame>,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        while let Some(event) = endpoint.tunnel(self.id).next_event() {
            match event {
                Event::Ready(flow) => flows.wake(flow),
                Event::Opened { stream, target } => {
                    self.on_opened(stream, target.as_str().into(), endpoint.tunnel(self.id), flows, context)
                }
                Event::WantsAddress => self.look_up(endpoint, context),
                Event::Trouble(trouble) => self.report_trouble(trouble.to_string()),
                Event::Up => {
                    (self.state, self.trouble, self.route) = (State::Up, None, None);
                    let address =
                        endpoint.tunnel(self.id).path().map(|path| tracing::field::display(path.remote));
                    tracing::info!(peer = self.peer.name, address, "the tunnel is up");
                }
                Event::Down(loss) => {
                    let reset = flows.cut_off(self.id, context);
                    tracing::warn!(
                        peer = self.peer.name,
                        flows = reset,
                        "the tunnel is down and its flows are reset: {loss}"
                    );
                }
            }
        }
    }

    fn on_opened(
        &self,
        stream: StreamId,
        target: Target,
        tunnel: &mut Tunnel<Frame>,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        if context.is_draining {
            return tunnel.release(stream, Some(Failure::Overloaded));
        }
        let flow =
            flows.dial(target, Some(self.peer.allow.clone()), Carrier::Stream(self.id, stream), context);
        tunnel.stream(stream).into_iter().for_each(|mut stream| stream.claim(flow));
    }

    fn look_up(&mut self, endpoint: &mut Endpoint<Frame>, context: &mut Context) {
        let id = self.id;
        match &self.peer.address {
            Some(Target::Name(name)) => context.resolve(name.clone(), move |worker, addresses| {
                if let Some(tunnels) = &mut worker.carriers.tunnels {
                    tunnels.dial(id, addresses, &mut worker.context);
                }
            }),
            Some(Target::Address(address)) => self.dial(Ok(vec![*address]), endpoint, context),
            None => {}
        }
    }

    /// Successive attempts take the usable addresses in turn.
    pub(super) fn dial(
        &mut self,
        addresses: io::Result<Vec<SocketAddr>>,
        endpoint: &mut Endpoint<Frame>,
        context: &mut Context,
    ) {
        self.attempts += 1;
        let path = addresses.and_then(|mut addresses| {
            let turn = (self.attempts - 1) % addresses.len().max(1);
            addresses.rotate_left(turn);
            context.ports.find_first_path(self.from, &mut addresses.into_iter())
        });
        let path = path.map(|(path, _)| path).map_err(|error| self.report_trouble(error.to_string())).ok();
        endpoint.dial(context.now, self.id, path, &mut PortRouter { ports: &mut context.ports, known: None });
    }

    fn report_trouble(&mut self, trouble: String) {
        if self.trouble.as_ref() != Some(&trouble) {
            let address = self.peer.address.as_ref().map(tracing::field::display);
            tracing::warn!(
                peer = self.peer.name,
                address,
                "cannot reach the peer, and will keep trying: {trouble}"
            );
            self.trouble = Some(trouble);
        }
    }

    pub(super) fn status(&self, tunnel: &Tunnel<Frame>, now: Instant) -> PeerStatus {
        let state = tunnel.state(now);
        PeerStatus {
            name: self.peer.name.clone(),
            state,
            address: tunnel.path().map(|path| path.remote),
            trouble: self.trouble.clone().filter(|_| state != State::Up),
            statistics: tunnel.statistics(),
        }
    }
}
