//! The UDT side of a worker, as the loop and the flows see it.

use std::time::Duration;

use longhaul_proto::tunnel::{LaneId, StreamId};
use longhaul_proto::wire::{SocketId, is_handshake};
use longhaul_proto::{Discard, Failure, Passes, Stream, Turnstile};

use super::bridges::Bridges;
use super::flows::Flows;
use super::sockets::Sockets;
use super::tunnels::Tunnels;
use super::{Context, Raw};
use crate::frame::Frame;
use crate::port::{Arrivals, Received};

/// Handshakes, which each cost a reply: 20,000 a second. A plain connection takes two, and a tunnel's lane one.
const REQUESTS: Passes =
    Passes { anyone: (Duration::from_micros(50), 4096), each_group: (Duration::from_millis(20), 32) };

/// What carries a flow across the WAN.
#[derive(Clone, Copy, Debug)]
pub(super) enum Carrier {
    /// A plain connection of its own.
    Bridged(SocketId),
    /// A stream in a tunnel.
    Stream(LaneId, StreamId),
    /// Its lane's session has ended.
    Gone,
}

pub(crate) struct Carriers {
    pub(crate) bridges: Bridges,
    pub(crate) tunnels: Option<Tunnels>,
    pub(crate) raw: Option<Raw>,
    /// A worker that has these has nothing else.
    pub(crate) sockets: Option<Sockets>,
    requests: Turnstile,
}

impl Default for Carriers {
    fn default() -> Self {
        let (bridges, tunnels, raw, sockets) = Default::default();
        Self { bridges, tunnels, raw, sockets, requests: Turnstile::new(REQUESTS, rand::random()) }
    }
}

impl Carriers {
    pub(super) fn handle(
        &mut self,
        id: SocketId,
        received: Received,
        behind: &mut Arrivals<'_>,
        was_handed_over: bool,
        flows: &mut Flows,
        context: &mut Context,
    ) -> Result<(), Discard> {
        if self.raw.as_ref().is_some_and(|raw| raw.listens_on(received.path.local)) {
            return Ok(());
        }
        // A tunnel's hello is not one of these. It has a cookie, and a limit of its own.
        let is_request = id == SocketId::LISTENER && is_handshake(&received.datagram);
        if is_request && !self.requests.admits(context.now, received.path.remote.ip()) {
            return Err(Discard::NoRoom);
        }
        if let Some(sockets) = &mut self.sockets {
            return sockets.handle(id, received, context);
        }
        match &mut self.tunnels {
            Some(tunnels) if tunnels.listens_on(received.path.local, context) => {
                tunnels.handle(received, behind, was_handed_over, flows, context)
            }
            _ => self.bridges.handle(id, received, flows, context),
        }
    }

    /// Runs `action` on a flow's stream and the offset of its datagrams in a frame, unless the stream has yet
    /// to be established. Whatever `action` causes is sent at the end of the turn.
    pub(super) fn with_stream<R>(
        &mut self,
        carrier: Carrier,
        action: impl FnOnce(&mut dyn Stream<Frame>, usize) -> R,
    ) -> Option<R> {
        match carrier {
            Carrier::Bridged(id) => self.bridges.with_stream(id, action),
            Carrier::Stream(lane, id) => self.tunnels.as_mut()?.with_stream(lane, id, action),
            Carrier::Gone => None,
        }
    }

    /// The flow is gone, cleanly or for `failure`. Its carrier stays for as long as it has something to say.
    pub(super) fn release(&mut self, carrier: Carrier, failure: Option<Failure>) {
        match (carrier, &mut self.tunnels) {
            (Carrier::Bridged(id), _) => self.bridges.release(id, failure),
            (Carrier::Stream(lane, id), Some(tunnels)) => tunnels.release(lane, id, failure),
            _ => {}
        }
    }

    pub(super) fn transmit(&mut self, flows: &mut Flows, context: &mut Context) {
        self.bridges.transmit(flows, context);
        self.raw.iter_mut().for_each(|raw| raw.transmit(context));
        self.sockets.iter_mut().for_each(|sockets| sockets.transmit(context));
        self.tunnels.iter_mut().for_each(|tunnels| tunnels.transmit(flows, context));
    }

    /// Connections that may still have data to deliver.
    pub(super) fn unfinished(&mut self) -> usize {
        self.bridges.len() + self.tunnels.as_mut().map_or(0, Tunnels::unfinished)
    }

    pub(super) fn abandon_all(&mut self, context: &mut Context) {
        self.bridges.abandon_all(context);
        self.sockets.iter_mut().for_each(|sockets| sockets.abandon_all(context));
        self.tunnels.take().into_iter().for_each(|mut tunnels| tunnels.close_all(context));
    }
}
