//! The UDT side of a worker, as the loop and the flows see it.

use longhaul_proto::wire::SocketId;
use longhaul_proto::{Discard, Failure, Stream};

use super::Context;
use super::bridges::Bridges;
use super::flows::Flows;
use crate::frame::Frame;
use crate::port::Received;

/// What carries a flow across the WAN.
#[derive(Clone, Copy, Debug)]
pub(super) enum Carrier {
    /// A plain connection of its own.
    Bridged(SocketId),
}

#[derive(Default)]
pub(crate) struct Carriers {
    pub(crate) bridges: Bridges,
}

impl Carriers {
    pub(super) fn handle(
        &mut self,
        id: SocketId,
        received: Received,
        flows: &mut Flows,
        context: &mut Context,
    ) -> Result<(), Discard> {
        self.bridges.handle(id, received, flows, context)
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
        }
    }

    /// The flow is gone, cleanly or for `failure`. Its carrier stays for as long as it has something to say.
    pub(super) fn release(&mut self, carrier: Carrier, failure: Option<Failure>) {
        match carrier {
            Carrier::Bridged(id) => self.bridges.release(id, failure),
        }
    }

    pub(super) fn transmit(&mut self, flows: &mut Flows, context: &mut Context) {
        self.bridges.transmit(flows, context);
    }

    /// Connections that may still have data to deliver.
    pub(super) fn unfinished(&self) -> usize {
        self.bridges.len()
    }

    pub(super) fn abandon_all(&mut self, context: &mut Context) {
        self.bridges.abandon_all(context);
    }
}
