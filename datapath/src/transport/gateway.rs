//! A gateway's worker: its flows, and the tunnels and bridges that carry them.

use std::io;
use std::net::SocketAddr;

use longhaul_proto::wire::SocketId;
use longhaul_proto::{Discard, Failure, Stream};
use nix::poll::PollFlags;

use super::Context;
use super::bridge::{Bridges, Listeners};
use super::tunnel::Tunnels;
use crate::buffer::Frame;
use crate::command::{BridgeCommand, Lookup, TunnelCommand};
use crate::flow::{Carrier, Flows, StreamTable, Token};
use crate::net::{Datagrams, Received};

pub(crate) struct Gateway {
    pub(crate) flows: Flows,
    transports: Transports,
    listeners: Listeners,
}

#[derive(Default)]
struct Transports {
    bridges: Bridges,
    /// Present once the tunnel port is open.
    tunnels: Option<Tunnels>,
}

impl StreamTable for Transports {
    fn with_stream<R>(
        &mut self,
        carrier: Carrier,
        action: impl FnOnce(&mut dyn Stream<Frame>, usize) -> R,
    ) -> Option<R> {
        match carrier {
            Carrier::Bridge(id) => self.bridges.with_stream(id, action),
            Carrier::Stream(lane, id) => self.tunnels.as_mut()?.with_stream(lane, id, action),
            Carrier::Gone => None,
        }
    }

    fn release(&mut self, carrier: Carrier, failure: Option<Failure>) {
        match (carrier, &mut self.tunnels) {
            (Carrier::Bridge(id), _) => self.bridges.release(id, failure),
            (Carrier::Stream(lane, id), Some(tunnels)) => tunnels.release(lane, id, failure),
            _ => {}
        }
    }
}

impl Gateway {
    pub(crate) fn new(worker: usize) -> Self {
        Self { flows: Flows::new(worker), transports: Transports::default(), listeners: Listeners::default() }
    }

    pub(crate) fn on_bridge_command(&mut self, command: BridgeCommand, context: &mut Context) {
        match command {
            BridgeCommand::AcceptTcp { bridge, listener, socket } => {
                self.listeners.add(listener, bridge, socket.address(), &mut context.runtime);
                context.network.add_socket(socket, &mut context.runtime);
            }
            BridgeCommand::AcceptUdt { bridge, allow, socket } => {
                self.transports.bridges.listen(bridge, allow);
                context.network.add_socket(socket, &mut context.runtime);
            }
        }
    }

    pub(crate) fn on_tunnel_command(&mut self, command: TunnelCommand, context: &mut Context) {
        Tunnels::execute(&mut self.transports.tunnels, command, &mut self.flows, context);
    }

    pub(crate) fn on_resolved(
        &mut self,
        lookup: Lookup,
        addresses: io::Result<Vec<SocketAddr>>,
        context: &mut Context,
    ) {
        match lookup {
            Lookup::Flow(flow) => self.flows.on_resolved(flow, addresses, &mut context.runtime),
            Lookup::Bridge(socket, route) => {
                self.transports.bridges.dial_addresses(socket, addresses, route, &mut self.flows, context);
            }
            Lookup::Lane(lane) => {
                if let Some(tunnels) = &mut self.transports.tunnels {
                    tunnels.dial(lane, addresses, context);
                }
            }
        }
    }

    pub(super) fn wake(&mut self, token: Token, flags: PollFlags, context: &mut Context) {
        match (token, &mut self.transports.tunnels) {
            (Token::Listener(key), _) => {
                self.listeners.accept(key, &mut self.transports.bridges, &mut self.flows, context);
            }
            (Token::Flow(key), _) => self.flows.on_ready(key, flags),
            (Token::Bridge(id), _) => self.transports.bridges.touch(id),
            (Token::Lane(lane), Some(tunnels)) => tunnels.touch(lane),
            _ => {}
        }
    }

    /// The lane that a handshake is for, if it has come to the tunnel port.
    pub(super) fn requested_lane(&self, received: &Received) -> Option<usize> {
        self.transports.tunnels.as_ref()?.requested_lane(received)
    }

    pub(super) fn handle(
        &mut self,
        id: SocketId,
        received: Received,
        behind: &mut Datagrams<'_>,
        was_handed_over: bool,
        context: &mut Context,
    ) -> Result<(), Discard> {
        match &mut self.transports.tunnels {
            Some(tunnels) if tunnels.listens_on(received.path.local, context) => {
                tunnels.handle(received, behind, was_handed_over, &mut self.flows, context)
            }
            _ => self.transports.bridges.handle(id, received, &mut self.flows, context),
        }
    }

    /// Moves the bytes of the flows that this turn's packets and events were for.
    pub(crate) fn pump(&mut self, context: &mut Context) {
        if let Some(tunnels) = &mut self.transports.tunnels {
            tunnels.end_batch(&mut self.flows, context);
        }
        for key in context.memory.take_fed() {
            self.flows.feed(key);
        }
        self.flows.pump(&mut self.transports, &mut context.memory, &mut context.runtime);
    }

    pub(crate) fn has_work(&self, context: &Context) -> bool {
        self.flows.has_work() || context.memory.can_feed()
    }

    pub(super) fn transmit(&mut self, context: &mut Context) {
        self.transports.bridges.transmit(&mut self.flows, context);
        if let Some(tunnels) = &mut self.transports.tunnels {
            tunnels.transmit(&mut self.flows, context);
        }
    }

    pub(crate) fn drain(&mut self, context: &mut Context) {
        context.is_draining = true;
        self.listeners.close_all(&mut context.runtime);
        if let Some(tunnels) = &mut self.transports.tunnels {
            tunnels.touch_all();
        }
    }

    /// Whether stopping now would cut nothing off.
    pub(crate) fn is_drained(&mut self) -> bool {
        self.flows.len() == 0
            && self.transports.bridges.len() == 0
            && self.transports.tunnels.as_mut().is_none_or(Tunnels::is_idle)
    }

    pub(super) fn stop(&mut self, context: &mut Context) {
        self.drain(context);
        self.flows.reset_all(&mut self.transports, &mut context.runtime);
        self.transports.bridges.abandon_all(context);
        if let Some(mut tunnels) = self.transports.tunnels.take() {
            tunnels.close_all(context);
        }
    }
}
