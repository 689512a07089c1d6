//! One plain UDT connection, from its handshake to its last shutdown packet.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use longhaul_proto::udt::{Config, Connection, Dialer, Kind, Terms};
use longhaul_proto::wire::{SeqNo, SocketId};
use longhaul_proto::{Discard, Ending, Failure, Instant, Stream};

use crate::Bridge;
use crate::frame::Frame;
use crate::port::{Received, Route, datagram_offset};
use crate::worker::Context;
use crate::worker::budget::Share;
use crate::worker::flows::Flows;

/// Packets. Two and a half times what 1 Gbit/s keeps under way at 300 ms.
const WINDOW: u32 = 1 << 16;
/// What a connection may hold even when the budget is spent, so that stalled readers cannot stop the others.
const MIN_RECEIVE_PACKETS: usize = 32;

pub(super) fn udt_config(bridge: &Bridge, path_mtu: usize) -> Config {
    let mtu = bridge.mtu.map_or(path_mtu, |limit| limit.min(path_mtu));
    Config {
        kind: Kind::Stream,
        mtu,
        window: WINDOW,
        flight: WINDOW,
        close_delay: bridge.close_delay,
        peer_timeout: bridge.peer_timeout,
    }
}

pub(super) fn report_unreachable(bridge: &Bridge, error: impl Display, context: &mut Context) {
    if context.may_log() {
        tracing::warn!(target = %bridge.to, %error, "cannot connect over UDT");
    }
}

/// The addresses that a bridge's target may yet answer on.
pub(super) struct Attempt {
    pub(super) bridge: Arc<Bridge>,
    pub(super) from: SocketAddr,
    pub(super) untried: std::vec::IntoIter<SocketAddr>,
}

impl Attempt {
    fn next(&mut self, id: SocketId, context: &mut Context) -> io::Result<(Route, Dialer)> {
        let (path, mtu) = context.ports.find_first_path(self.from, &mut self.untried)?;
        let route = context.ports.route(path).ok_or(io::ErrorKind::AddrNotAvailable)?;
        Ok((
            route,
            Dialer::new(context.now, udt_config(&self.bridge, mtu), path, id, SeqNo::new(rand::random())),
        ))
    }
}

#[expect(clippy::large_enum_variant, reason = "the whole `Bridged` is boxed, and nearly all are connected")]
enum State {
    Dialing(Dialer, Attempt),
    Connected(Connection<Frame>),
    Abandoned,
}

impl State {
    fn connected(now: Instant, terms: Terms, bridge: &Bridge) -> Self {
        Self::Connected(Connection::new(now, terms, bridge.congestion.build()))
    }
}

pub(super) struct Bridged {
    state: State,
    pub(super) route: Route,
    /// `None` once the TCP side has gone.
    pub(super) flow: Option<usize>,
    /// The client's socket ID, if we are the listener.
    pub(super) client: Option<SocketId>,
    pub(super) share: Share,
    pub(super) is_touched: bool,
}

impl Bridged {
    fn new(state: State, route: Route, flow: usize, client: Option<SocketId>) -> Self {
        Self { state, route, flow: Some(flow), client, share: Share::default(), is_touched: false }
    }

    pub(super) fn dial(
        id: SocketId,
        mut attempt: Attempt,
        flow: usize,
        context: &mut Context,
    ) -> io::Result<Self> {
        let (route, dialer) = attempt.next(id, context)?;
        Ok(Self::new(State::Dialing(dialer, attempt), route, flow, None))
    }

    pub(super) fn accepted(
        route: Route,
        terms: Terms,
        bridge: &Bridge,
        client: SocketId,
        flow: usize,
        context: &Context,
    ) -> Self {
        Self::new(State::connected(context.now, terms, bridge), route, flow, Some(client))
    }

    pub(super) fn accept_again(&mut self) {
        if let State::Connected(connection) = &mut self.state {
            connection.accept_again();
        }
    }

    pub(super) fn stream(&mut self) -> Option<(&mut dyn Stream<Frame>, usize)> {
        let State::Connected(connection) = &mut self.state else { return None };
        Some((connection, datagram_offset(&self.route.path)))
    }

    pub(super) fn handle(
        &mut self,
        received: Received,
        flows: &mut Flows,
        context: &Context,
    ) -> Result<(), Discard> {
        if received.path != self.route.path {
            return Err(Discard::UnknownConnection);
        }
        self.flow.into_iter().for_each(|flow| flows.wake(flow));
        match &mut self.state {
            State::Dialing(dialer, _) => dialer.handle(context.now, &received.datagram),
            State::Connected(connection) => connection.handle(context.now, received.datagram),
            State::Abandoned => Err(Discard::UnknownConnection),
        }
    }

    pub(super) fn release(&mut self, failure: Option<Failure>) {
        self.flow = None;
        match (&mut self.state, failure) {
            (State::Connected(connection), Some(failure)) => connection.reset(failure),
            (State::Connected(_), None) => {}
            _ => self.state = State::Abandoned,
        }
    }

    /// Returns when to call again.
    pub(super) fn transmit(
        &mut self,
        id: SocketId,
        flows: &mut Flows,
        context: &mut Context,
    ) -> Option<Instant> {
        if let State::Dialing(dialer, attempt) = &mut self.state {
            match dialer.transmit(context.now, &mut context.ports.outlet(self.route.clone())) {
                None => return Some(dialer.deadline()),
                Some(Ok(terms)) => {
                    self.state = State::connected(context.now, terms, &attempt.bridge);
                    flows.wake(self.flow?);
                }
                Some(Err(failure)) => {
                    if let Ok(next) = attempt.next(id, context) {
                        (self.route, *dialer) = next;
                        return Some(context.now);
                    }
                    report_unreachable(&attempt.bridge, failure, context);
                    self.state = State::Abandoned;
                    flows.fail(self.flow?, failure, context);
                }
            }
        }
        let State::Connected(connection) = &mut self.state else { return None };

        // Each may hold as much as is still free, so that the budget is approached but never used up.
        context.budget.charge(&mut self.share, connection.receive_buffer_used());
        connection.limit_receive_buffer(context.budget.spare(), MIN_RECEIVE_PACKETS);

        let ending = connection.ending();
        if connection.take_peer_error() {
            connection.abort(context.now);
        }
        connection.transmit(context.now, &mut context.ports.outlet(self.route.clone()));
        match (self.flow, connection.ending()) {
            (Some(flow), new) if new != ending => {
                if new == Some(Ending::Cut(Failure::TimedOut)) && context.may_log() {
                    tracing::warn!(peer = %self.route.path.remote, "a UDT peer went silent; its flow is reset");
                }
                flows.wake(flow);
            }
            (Some(flow), _) => flows.offer(flow, connection),
            (None, _) => {}
        }
        connection.deadline()
    }

    pub(super) fn abandon(self, context: &mut Context) {
        if let State::Connected(connection) = self.state {
            connection.abandon(context.now, &mut context.ports.outlet(self.route.clone()));
        }
    }
}
