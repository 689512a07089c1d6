//! The application's half of a UDT socket. The worker's half is in `transport::socket`.
//!
//! The two share one small locked state per socket. Payload crosses it in chunks, which are filled and emptied
//! with the lock released, and each side wakes the other only when that is known to be waiting. Rules, error
//! codes and blocking are left to the socket library.

mod endpoint;
pub(crate) mod queue;
pub(crate) mod state;

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

pub use endpoint::Endpoint;
use longhaul_proto::Failure;
use longhaul_proto::udt::AnyController;
use longhaul_proto::udt::{Config, Counts, Gauges};
use longhaul_proto::wire::SocketId;

/// What an application asks of the worker that has its socket.
pub(crate) enum SocketCommand {
    Bind(Endpoint, Binding, oneshot::Sender<io::Result<()>>),
    Listen {
        endpoint: Endpoint,
        profile: Profile,
        backlog: usize,
        reply: oneshot::Sender<bool>,
    },
    /// New settings for a listener.
    Revise(Endpoint, Profile, oneshot::Sender<()>),
    Connect {
        endpoint: Endpoint,
        remote: SocketAddr,
        profile: Profile,
        rendezvous: bool,
        reply: oneshot::Sender<io::Result<()>>,
    },
    Close {
        endpoint: Endpoint,
        linger: Duration,
    },
    /// The state that this connection shares with its application has changed.
    Wake(SocketId),
    /// List the sockets that have been closed and are still sending.
    ListLingering(oneshot::Sender<Vec<Endpoint>>),
}

/// Where a socket is in its life. `status as i32` is UDT4's `UDTSTATUS`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Status {
    /// New.
    #[default]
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

bitflags::bitflags! {
    /// What can be waited for.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Readiness: u32 {
        /// Receiving or accepting would not block.
        const READ = 1;
        /// Sending would not block.
        const WRITE = 4;
        /// The connection has ended, or could not be made.
        const ERROR = 8;
        /// It is neither connecting nor closing.
        const SETTLED = 16;
        /// The application has closed it.
        const CLOSED = 32;
        /// The peer has all that was sent.
        const DELIVERED = 64;
    }
}

/// Why nothing was sent or received.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Not now.
    WouldBlock,
    /// There is no connection yet.
    NotConnected,
    /// This direction is over, cleanly or not.
    Ended(Option<Failure>),
    /// The message would never fit the send buffer.
    TooLarge,
    /// The peer could not store what it was sent.
    PeerError,
}

/// A control packet that the application wants sent.
#[derive(Debug)]
pub enum Notice {
    /// We could not store what the peer sent.
    PeerError,
    /// See [`longhaul_proto::udt::CustomMessage`].
    #[expect(missing_docs, reason = "described there")]
    Custom { subtype: u16, info: u32, body: Box<[u8]> },
}

/// Where a UDP port comes from.
pub enum Source {
    /// It is bound afresh, or shared.
    Address(SocketAddr),
    /// The application has opened it.
    Socket(UdpSocket),
}

/// A request for a UDP port.
pub struct Binding {
    /// Which one.
    pub source: Source,
    /// Whether it may serve other sockets too.
    pub is_shared: bool,
    /// The kernel's buffer, in bytes.
    pub send_buffer: usize,
    /// The kernel's buffer, in bytes.
    pub receive_buffer: usize,
}

/// Builds the controller for a socket's connection, on the worker.
pub type ControllerFactory = Arc<dyn Fn(&Endpoint) -> AnyController + Send + Sync>;

/// The settings of a socket's connection, or of those that it accepts.
#[derive(Clone)]
pub struct Profile {
    /// Its MTU is an upper limit for the path's.
    pub config: Config,
    /// The size of the send buffer.
    pub send_packets: usize,
    /// How fast to send.
    pub controller: ControllerFactory,
}

/// UDT4's `TRACEINFO`.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Statistics {
    /// The socket's age.
    pub elapsed: Duration,
    /// Since the connection was established.
    pub total: Counts,
    /// In the current interval, which the application can start anew.
    pub recent: Counts,
    /// Bits of payload per second in that interval, taking every packet for a full one.
    pub send_rate: f64,
    /// The same, for packets received.
    pub receive_rate: f64,
    /// The present values.
    pub gauges: Gauges,
    /// Bytes free in the send buffer.
    pub send_room: usize,
    /// Bytes free in the receive buffer.
    pub receive_room: usize,
}
