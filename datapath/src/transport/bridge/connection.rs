//! One plain UDT connection, from its handshake to its last shutdown packet.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use longhaul_proto::udt::{Config, Connection, Dialer, Kind, Negotiated};
use longhaul_proto::wire::{SeqNo, SocketId};
use longhaul_proto::{Discard, Ending, Failure, Instant, Stream};

use crate::buffer::Frame;
use crate::flow::Flows;
use crate::net::{Received, Route, datagram_offset};
use crate::settings::Bridge;
use crate::transport::Context;
use crate::transport::memory::{Account, Usage};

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
    if context.runtime.may_log() {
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
        let (path, mtu) = context.network.io.find_first_path(self.from, &mut self.untried)?;
        let route = context.network.io.route(path).ok_or(io::ErrorKind::AddrNotAvailable)?;
        Ok((
            route,
            Dialer::new(context.now(), udt_config(&self.bridge, mtu), path, id, SeqNo::new(rand::random())),
        ))
    }
}

#[expect(
    clippy::large_enum_variant,
    reason = "the whole `BridgeConnection` is boxed, and nearly all are connected"
)]
enum Stage {
    Dialing(Dialer, Attempt),
    Connected(Connection<Frame>),
    Abandoned,
}

impl Stage {
    fn connected(now: Instant, negotiated: Negotiated, bridge: &Bridge) -> Self {
        Self::Connected(Connection::new(now, negotiated, bridge.congestion.build()))
    }
}

pub(super) struct BridgeConnection {
    state: Stage,
    pub(super) route: Route,
    /// `None` once the TCP side has gone.
    pub(super) flow: Option<usize>,
    /// The client's socket ID, if we are the listener.
    pub(super) client: Option<SocketId>,
    pub(super) account: Account,
    pub(super) is_touched: bool,
}

impl BridgeConnection {
    fn new(state: Stage, route: Route, flow: usize, client: Option<SocketId>) -> Self {
        Self { state, route, flow: Some(flow), client, account: Account::default(), is_touched: false }
    }

    pub(super) fn dial(
        id: SocketId,
        mut attempt: Attempt,
        flow: usize,
        context: &mut Context,
    ) -> io::Result<Self> {
        let (route, dialer) = attempt.next(id, context)?;
        Ok(Self::new(Stage::Dialing(dialer, attempt), route, flow, None))
    }

    pub(super) fn accepted(
        route: Route,
        negotiated: Negotiated,
        bridge: &Bridge,
        client: SocketId,
        flow: usize,
        context: &Context,
    ) -> Self {
        Self::new(Stage::connected(context.now(), negotiated, bridge), route, flow, Some(client))
    }

    pub(super) fn accept_again(&mut self) {
        if let Stage::Connected(connection) = &mut self.state {
            connection.accept_again();
        }
    }

    pub(super) fn stream(&mut self) -> Option<(&mut dyn Stream<Frame>, usize)> {
        let Stage::Connected(connection) = &mut self.state else { return None };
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
        if let Some(flow) = self.flow {
            flows.wake(flow);
        }
        match &mut self.state {
            Stage::Dialing(dialer, _) => dialer.handle(context.now(), &received.datagram),
            Stage::Connected(connection) => connection.handle(context.now(), received.datagram),
            Stage::Abandoned => Err(Discard::UnknownConnection),
        }
    }

    pub(super) fn release(&mut self, failure: Option<Failure>) {
        self.flow = None;
        match (&mut self.state, failure) {
            (Stage::Connected(connection), Some(failure)) => connection.reset(failure),
            (Stage::Connected(_), None) => {}
            _ => self.state = Stage::Abandoned,
        }
    }

    /// Returns when to call again.
    pub(super) fn transmit(
        &mut self,
        id: SocketId,
        flows: &mut Flows,
        context: &mut Context,
    ) -> Option<Instant> {
        if let Stage::Dialing(dialer, attempt) = &mut self.state {
            match dialer.transmit(context.now(), &mut context.network.io.sink(self.route.clone())) {
                None => return Some(dialer.deadline()),
                Some(Ok(negotiated)) => {
                    self.state = Stage::connected(context.now(), negotiated, &attempt.bridge);
                    flows.wake(self.flow?);
                }
                Some(Err(failure)) => {
                    if let Ok(next) = attempt.next(id, context) {
                        (self.route, *dialer) = next;
                        return Some(context.now());
                    }
                    report_unreachable(&attempt.bridge, failure, context);
                    self.state = Stage::Abandoned;
                    flows.fail(self.flow?, failure, &mut context.runtime);
                }
            }
        }
        let Stage::Connected(connection) = &mut self.state else { return None };

        context.memory.record(
            &mut self.account,
            Usage { received: connection.receive_buffer_used(), ..Usage::default() },
        );
        connection.limit_receive_buffer(context.memory.spare_bytes(), MIN_RECEIVE_PACKETS);

        let ending = connection.ending();
        if connection.take_peer_error() {
            connection.abort(context.now());
        }
        connection.transmit(context.now(), &mut context.network.io.sink(self.route.clone()));
        match (self.flow, connection.ending()) {
            (Some(flow), new) if new != ending => {
                if new == Some(Ending::Cut(Failure::TimedOut)) && context.runtime.may_log() {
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
        if let Stage::Connected(connection) = self.state {
            connection.abandon(context.now(), &mut context.network.io.sink(self.route.clone()));
        }
    }
}
