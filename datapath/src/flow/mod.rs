//! Flows: the local ends of streams, whichever transport carries those.

mod details;
mod dial_queue;
mod hairpin;
mod in_process;
mod permit;
mod phase;
mod runtime;
mod table;
pub(crate) mod tcp;
#[cfg(test)]
mod tests;

pub(crate) use details::Details;
pub(crate) use hairpin::{Hairpins, MAX_HOPS};
use longhaul_proto::tunnel::{LaneId, PeerId, StreamId};
use longhaul_proto::wire::SocketId;
use longhaul_proto::{Failure, Stream};
pub(crate) use permit::{DescriptorShare, Permit};
pub(crate) use runtime::{Runtime, Token};
pub(crate) use table::{Flows, refuse};

use crate::buffer::Frame;

/// Names the stream that carries a flow across the WAN.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Carrier {
    /// A plain connection of its own.
    Bridge(SocketId),
    /// A stream in a tunnel.
    Stream(LaneId, StreamId),
    /// Its lane's session has ended.
    Gone,
}

impl Carrier {
    fn lane(self) -> Option<LaneId> {
        match self {
            Self::Stream(lane, _) => Some(lane),
            Self::Bridge(_) | Self::Gone => None,
        }
    }

    fn peer(self) -> Option<PeerId> {
        self.lane().map(|lane| lane.peer)
    }
}

/// Whoever has the flows' streams.
pub(crate) trait StreamTable {
    /// Runs `action` on a stream and the offset of its datagrams in a frame, unless the stream has yet to be
    /// established. Whatever `action` causes is sent at the end of the turn.
    fn with_stream<R>(
        &mut self,
        carrier: Carrier,
        action: impl FnOnce(&mut dyn Stream<Frame>, usize) -> R,
    ) -> Option<R>;

    /// The flow is gone, cleanly or for `failure`. Its stream stays for as long as it has something to say.
    fn release(&mut self, carrier: Carrier, failure: Option<Failure>);
}

/// Whoever says how many frames a flow may fill. A bridge's flow has no peer.
pub(crate) trait FrameAccounts {
    fn allowance(&self, peer: Option<PeerId>) -> usize;

    fn charge(&mut self, peer: Option<PeerId>, frames: usize);

    /// The flow has used up its allowance, and is to be fed when there are frames again.
    fn wait_for_frames(&mut self, peer: Option<PeerId>, flow: usize);
}

/// What a flow may take from the pool in one turn, to fill and send.
#[derive(Clone, Copy)]
struct FrameBudget {
    frames: usize,
    /// Where a datagram starts in each.
    datagram_offset: usize,
}
