//! The plain UDT connections of a worker, each of which carries one flow.

mod connection;
mod listeners;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;

use connection::{Attempt, BridgeConnection, udt_config};
pub(super) use listeners::Listeners;
use longhaul_proto::udt::Request;
use longhaul_proto::wire::SocketId;
use longhaul_proto::{Discard, Failure, Path, Stream};
use rustc_hash::FxHashMap;
use socket2::Socket;

use super::Context;
use super::memory::Usage;
use crate::buffer::Frame;
use crate::command::{BridgeRoute, Lookup};
use crate::flow::{Carrier, Details, Flows, Token};
use crate::net::{Received, udp};
use crate::request::{End, Filter, Target};
use crate::settings::Bridge;
use crate::status::FlowDirection;

/// A worker's listeners refuse clients beyond this.
const MAX_CONNECTIONS: usize = 1 << 16;

#[derive(Default)]
pub(crate) struct Bridges {
    listeners: Vec<(Bridge, Filter)>,
    connections: FxHashMap<SocketId, Box<BridgeConnection>>,
    /// Accepted connections by path and the client's socket ID. Clients choose these, hence the keyed hash.
    accepted: HashMap<(Path, SocketId), SocketId>,
    /// Connections to transmit for at the end of this turn.
    touched: Vec<SocketId>,
}

impl Bridges {
    pub(super) fn len(&self) -> usize {
        self.connections.len()
    }

    pub(crate) fn listen(&mut self, bridge: Bridge, allow: Filter) {
        self.listeners.push((bridge, allow));
    }

    /// Dials the bridge's target for an accepted TCP socket.
    fn dial(&mut self, socket: Socket, route: BridgeRoute, flows: &mut Flows, context: &mut Context) {
        match route.bridge.to.clone() {
            Target::Address(address) => self.dial_addresses(socket, Ok(vec![address]), route, flows, context),
            Target::Name(name) => context.runtime.lookups.resolve(name, None, Lookup::Bridge(socket, route)),
        }
    }

    pub(super) fn dial_addresses(
        &mut self,
        socket: Socket,
        addresses: io::Result<Vec<SocketAddr>>,
        BridgeRoute { bridge, from }: BridgeRoute,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        let id = context.network.new_socket_id(|id| self.connections.contains_key(&id));
        let source = socket.peer_addr().ok().and_then(|address| address.as_socket());
        let details = Details::bridged(&bridge.to, source, FlowDirection::Outbound);
        let flow =
            flows.adopt(End::Socket(socket), None, None, Carrier::Bridge(id), details, &mut context.runtime);
        let attempt = addresses.map(|addresses| Attempt {
            bridge: bridge.clone(),
            from,
            untried: addresses.into_iter(),
        });
        match attempt.and_then(|attempt| BridgeConnection::dial(id, attempt, flow, context)) {
            Ok(connection) => self.insert(id, connection),
            Err(error) => {
                connection::report_unreachable(&bridge, error, context);
                flows.fail(flow, Failure::Refused, &mut context.runtime);
            }
        }
    }

    fn insert(&mut self, id: SocketId, connection: BridgeConnection) {
        self.connections.insert(id, Box::new(connection));
        self.touch(id);
    }

    pub(super) fn touch(&mut self, id: SocketId) {
        self.touched_mut(id);
    }

    fn touched_mut(&mut self, id: SocketId) -> Option<&mut BridgeConnection> {
        let connection = self.connections.get_mut(&id)?;
        if !std::mem::replace(&mut connection.is_touched, true) {
            self.touched.push(id);
        }
        Some(connection)
    }

    pub(super) fn handle(
        &mut self,
        id: SocketId,
        received: Received,
        flows: &mut Flows,
        context: &mut Context,
    ) -> Result<(), Discard> {
        if id == SocketId::LISTENER {
            return self.handle_request(&received, flows, context);
        }
        self.touched_mut(id).ok_or(Discard::UnknownConnection)?.handle(received, flows, context)
    }

    fn handle_request(
        &mut self,
        received: &Received,
        flows: &mut Flows,
        context: &mut Context,
    ) -> Result<(), Discard> {
        let path = received.path;
        let listener = self.listeners.iter().find(|(bridge, _)| udp::covers(bridge.listen, path.local));
        let (bridge, allow) = listener.ok_or(Discard::Unexpected)?;
        let Some((request, route)) = context.network.exchange_cookie(context.now(), received)? else {
            return Ok(());
        };
        if let Some(&id) = self.accepted.get(&(path, request.client())) {
            if let Some(connection) = self.touched_mut(id) {
                connection.accept_again();
            }
            return Ok(());
        }
        let outcome = if !allow(path.remote) {
            Err(Discard::SourceNotAllowed)
        } else if context.is_draining || self.connections.len() >= MAX_CONNECTIONS {
            Err(Discard::NoRoom)
        } else {
            self.accept(&request, path, &bridge.clone(), flows, context)
        };
        outcome.inspect_err(|_| request.refuse(&mut context.network.io.sink(route)))
    }

    fn accept(
        &mut self,
        request: &Request,
        path: Path,
        bridge: &Bridge,
        flows: &mut Flows,
        context: &mut Context,
    ) -> Result<(), Discard> {
        let (_, mtu) = context.network.io.find_path(path.local, path.remote).map_err(|_| Discard::NoRoom)?;
        let id = context.network.new_socket_id(|id| self.connections.contains_key(&id));
        let terms = request.accept(udt_config(bridge, mtu), id)?;
        let route = context.network.io.route(path).ok_or(Discard::Unexpected)?;
        let details = Details::bridged(&bridge.to, Some(path.remote), FlowDirection::Inbound);
        let flow = flows.dial(Carrier::Bridge(id), details, None, &mut context.runtime);
        self.accepted.insert((path, request.client()), id);
        self.insert(id, BridgeConnection::accepted(route, terms, bridge, request.client(), flow, context));
        Ok(())
    }

    pub(super) fn with_stream<R>(
        &mut self,
        id: SocketId,
        action: impl FnOnce(&mut dyn Stream<Frame>, usize) -> R,
    ) -> Option<R> {
        self.touched_mut(id)?.stream().map(|(stream, offset)| action(stream, offset))
    }

    pub(super) fn release(&mut self, id: SocketId, failure: Option<Failure>) {
        if let Some(connection) = self.touched_mut(id) {
            connection.release(failure);
        }
    }

    pub(super) fn transmit(&mut self, flows: &mut Flows, context: &mut Context) {
        for id in self.touched.drain(..) {
            let Some(connection) = self.connections.get_mut(&id) else { continue };
            connection.is_touched = false;
            let deadline = connection.transmit(id, flows, context);
            context.runtime.timers.set(Token::Bridge(id), deadline);
            if deadline.is_none() && connection.flow.is_none() {
                if let Some(client) = connection.client {
                    self.accepted.remove(&(connection.route.path, client));
                }
                context.memory.record(&mut connection.account, Usage::default());
                self.connections.remove(&id);
            }
        }
    }

    pub(super) fn abandon_all(&mut self, context: &mut Context) {
        for (_, connection) in self.connections.drain() {
            connection.abandon(context);
            context.network.io.flush();
        }
    }
}
