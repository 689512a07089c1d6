//! What a socket carries, where it is in its life, and what it is ready for.

use longhaul_datapath::socket::{self as engine, Readiness};
use longhaul_proto::udt;

/// What a socket carries. Both ends must agree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// `SOCK_STREAM`: bytes, reliably and in order.
    Stream,
    /// `SOCK_DGRAM`: messages that keep their boundaries.
    Messages,
}

impl Kind {
    pub(crate) fn for_engine(self) -> udt::Kind {
        match self {
            Self::Stream => udt::Kind::Stream,
            Self::Messages => udt::Kind::Messages,
        }
    }
}

/// Where a socket is in its life. `status as i32` is UDT4's `UDTSTATUS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Status {
    /// New.
    Init = 1,
    /// Bound, perhaps after a failed attempt to connect.
    Opened,
    /// Accepting clients.
    Listening,
    /// In its handshake.
    Connecting,
    /// Established, though either direction may have finished.
    Connected,
    /// The connection has ended. What had arrived can still be read.
    Broken,
    /// Closed, and lingering.
    Closing,
    /// Closed.
    Closed,
}

impl Status {
    pub(crate) fn from_engine(status: engine::Status) -> Self {
        match status {
            engine::Status::Init => Self::Init,
            engine::Status::Opened => Self::Opened,
            engine::Status::Listening => Self::Listening,
            engine::Status::Connecting => Self::Connecting,
            engine::Status::Connected => Self::Connected,
            engine::Status::Broken => Self::Broken,
            engine::Status::Closing => Self::Closing,
            engine::Status::Closed => Self::Closed,
        }
    }
}

bitflags::bitflags! {
    /// What a socket is ready for. The values are those of `UDT_EPOLL_IN`, `_OUT` and `_ERR`, and of Linux.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Events: u32 {
        /// Receiving or accepting would not block. That includes failing, on a broken socket.
        const READ = 1;
        /// Sending would not block. That includes failing, on a broken socket.
        const WRITE = 4;
        /// The connection has ended, or could not be made.
        const ERROR = 8;
    }
}

impl Events {
    pub(crate) fn from_readiness(readiness: Readiness) -> Self {
        Self::from_bits_truncate(readiness.bits())
    }

    pub(crate) fn readiness(self) -> Readiness {
        Readiness::from_bits_truncate((self & Self::all()).bits())
    }
}
