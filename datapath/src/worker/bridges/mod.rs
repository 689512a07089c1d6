//! The plain UDT connections of a worker, each of which carries one flow.

mod bridged;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bridged::{Attempt, Bridged, udt_config};
use longhaul_proto::udt::Request;
use longhaul_proto::wire::SocketId;
use longhaul_proto::{Discard, Failure, Path, Stream};
use rustc_hash::FxHashMap;
use socket2::Socket;

use super::carriers::Carrier;
use super::flows::{Details, Flows};
use super::{Context, Token};
use crate::frame::Frame;
use crate::port::{Received, udp};
use crate::request::End;
use crate::{Bridge, Filter, FlowDirection, Target};

/// A worker's listeners refuse clients beyond this.
const MAX_CONNECTIONS: usize = 1 << 16;

#[derive(Default)]
pub(crate) struct Bridges {
    listeners: Vec<(Bridge, Filter)>,
    connections: FxHashMap<SocketId, Box<Bridged>>,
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
    pub(super) fn dial(
        &mut self,
        socket: Socket,
        bridge: Arc<Bridge>,
        from: SocketAddr,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        match &bridge.to {
            Target::Address(address) => {
                self.dial_addresses(socket, Ok(vec![*address]), bridge, from, flows, context)
            }
            Target::Name(name) => context.resolve(name.clone(), move |worker, addresses| {
                let (flows, context) = (&mut worker.flows, &mut worker.context);
                worker.carriers.bridges.dial_addresses(socket, addresses, bridge, from, flows, context);
            }),
        }
    }

    fn dial_addresses(
        &mut self,
        socket: Socket,
        addresses: io::Result<Vec<SocketAddr>>,
        bridge: Arc<Bridge>,
        from: SocketAddr,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        let id = context.new_socket_id(|id| self.connections.contains_key(&id));
        let source = socket.peer_addr().ok().and_then(|address| address.as_socket());
        let details = Details::bridged(&bridge.to, source, FlowDirection::Outbound);
        let flow = flows.adopt(End::Socket(socket), (None, None), Carrier::Bridged(id), details, context);
        let attempt = addresses.map(|addresses| Attempt {
            bridge: bridge.clone(),
            from,
            untried: addresses.into_iter(),
        });
        match attempt.and_then(|attempt| Bridged::dial(id, attempt, flow, context)) {
            Ok(bridged) => self.insert(id, bridged),
            Err(error) => {
                bridged::report_unreachable(&bridge, error, context);
                flows.fail(flow, Failure::Refused, context);
            }
        }
    }

    fn insert(&mut self, id: SocketId, bridged: Bridged) {
        self.connections.insert(id, Box::new(bridged));
        self.touch(id);
    }

    pub(super) fn touch(&mut self, id: SocketId) {
        self.touched_mut(id);
    }

    fn touched_mut(&mut self, id: SocketId) -> Option<&mut Bridged> {
        let bridged = self.connections.get_mut(&id)?;
        if !std::mem::replace(&mut bridged.is_touched, true) {
            self.touched.push(id);
        }
        Some(bridged)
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
        let Some((request, route)) = context.exchange_cookie(received)? else { return Ok(()) };
        if let Some(&id) = self.accepted.get(&(path, request.client())) {
            self.touched_mut(id).into_iter().for_each(Bridged::accept_again);
            return Ok(());
        }
        let outcome = if !allow(path.remote) {
            Err(Discard::SourceNotAllowed)
        } else if context.is_draining || self.connections.len() >= MAX_CONNECTIONS {
            Err(Discard::NoRoom)
        } else {
            self.accept(&request, path, &bridge.clone(), flows, context)
        };
        outcome.inspect_err(|_| request.refuse(&mut context.ports.outlet(route)))
    }

    fn accept(
        &mut self,
        request: &Request,
        path: Path,
        bridge: &Bridge,
        flows: &mut Flows,
        context: &mut Context,
    ) -> Result<(), Discard> {
        let (_, mtu) = context.ports.find_path(path.local, path.remote).map_err(|_| Discard::NoRoom)?;
        let id = context.new_socket_id(|id| self.connections.contains_key(&id));
        let terms = request.accept(udt_config(bridge, mtu), id)?;
        let route = context.ports.route(path).ok_or(Discard::Unexpected)?;
        let details = Details::bridged(&bridge.to, Some(path.remote), FlowDirection::Inbound);
        let flow = flows.dial(Carrier::Bridged(id), details, None, context);
        self.accepted.insert((path, request.client()), id);
        self.insert(id, Bridged::accepted(route, terms, bridge, request.client(), flow, context));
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
        if let Some(bridged) = self.touched_mut(id) {
            bridged.release(failure);
        }
    }

    pub(super) fn transmit(&mut self, flows: &mut Flows, context: &mut Context) {
        for id in self.touched.drain(..) {
            let Some(bridged) = self.connections.get_mut(&id) else { continue };
            bridged.is_touched = false;
            let deadline = bridged.transmit(id, flows, context);
            context.timers.set(Token::Bridged(id), deadline);
            if deadline.is_none() && bridged.flow.is_none() {
                if let Some(client) = bridged.client {
                    self.accepted.remove(&(bridged.route.path, client));
                }
                context.budget.charge(&mut bridged.share, 0);
                self.connections.remove(&id);
            }
        }
    }

    pub(super) fn abandon_all(&mut self, context: &mut Context) {
        for (_, bridged) in self.connections.drain() {
            bridged.abandon(context);
            context.ports.flush();
        }
    }
}
