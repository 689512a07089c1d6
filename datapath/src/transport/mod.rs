//! What a worker carries across the WAN, and how: tunnels, bridges, an application's sockets, or raw datagrams.

mod bridge;
mod cpu_load;
mod gateway;
mod memory;
mod network;
mod raw;
mod socket;
mod tunnel;

use longhaul_proto::wire::SocketId;
use longhaul_proto::{Discard, Instant};
use nix::poll::PollFlags;

pub(crate) use self::cpu_load::CpuLoad;
pub(crate) use self::gateway::Gateway;
pub(crate) use self::memory::Accountant;
pub(crate) use self::network::{MonitorLink, Network};
pub(crate) use self::raw::Raw;
pub(crate) use self::socket::Sockets;
use crate::flow::{Runtime, Token};
use crate::net::{Datagrams, Received};

/// The parts of a worker that a transport works with.
pub(crate) struct Context {
    pub(crate) runtime: Runtime,
    pub(crate) network: Network,
    pub(crate) memory: Accountant,
    pub(crate) cpu: CpuLoad,
    /// Whether new flows are refused.
    pub(crate) is_draining: bool,
}

impl Context {
    #[inline]
    pub(crate) fn now(&self) -> Instant {
        self.runtime.now
    }
}

/// What a worker is for. It begins as a gateway with nothing to carry.
#[expect(clippy::large_enum_variant, reason = "a worker has one")]
pub(crate) enum Role {
    Gateway(Gateway),
    Sockets(Sockets),
    Raw(Raw),
}

impl Role {
    /// Takes a packet for `id`. Whoever gets it may take more of the same from those `behind` it.
    pub(crate) fn handle(
        &mut self,
        id: SocketId,
        received: Received,
        behind: &mut Datagrams<'_>,
        was_handed_over: bool,
        context: &mut Context,
    ) -> Result<(), Discard> {
        match self {
            Self::Gateway(gateway) => {
                context.network.limit_handshakes(context.now(), id, &received)?;
                gateway.handle(id, received, behind, was_handed_over, context)
            }
            Self::Sockets(sockets) => {
                context.network.limit_handshakes(context.now(), id, &received)?;
                sockets.handle(id, received, context)
            }
            Self::Raw(raw) => raw.handle(&received),
        }
    }

    /// The worker that must handle a packet for `id`. It may not exist.
    pub(crate) fn owner(&self, id: SocketId, received: &Received, context: &Context) -> Option<usize> {
        match self {
            _ if id != SocketId::LISTENER => Some(id.shard()),
            Self::Gateway(gateway) => Some(gateway.requested_lane(received)? % context.network.shard.workers),
            Self::Sockets(_) | Self::Raw(_) => None,
        }
    }

    /// `flags` is empty for a timer.
    pub(crate) fn wake(&mut self, token: Token, flags: PollFlags, context: &mut Context) {
        match (self, token) {
            (Self::Gateway(gateway), _) => gateway.wake(token, flags, context),
            (Self::Sockets(sockets), Token::SocketCommands) => sockets.take_commands(context),
            (Self::Sockets(sockets), Token::Socket(id)) => sockets.touch(id),
            // Raw datagrams are sent on every turn.
            _ => {}
        }
    }

    pub(crate) fn transmit(&mut self, context: &mut Context) {
        match self {
            Self::Gateway(gateway) => gateway.transmit(context),
            Self::Sockets(sockets) => sockets.transmit(context),
            Self::Raw(raw) => raw.transmit(context),
        }
    }

    /// Resets all that is open. Peers are told once, as a courtesy; otherwise they time out.
    pub(crate) fn stop(&mut self, context: &mut Context) {
        match self {
            Self::Gateway(gateway) => gateway.stop(context),
            Self::Sockets(sockets) => sockets.stop(context),
            Self::Raw(_) => {}
        }
    }
}
