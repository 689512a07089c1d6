//! The tunnel: many independent streams in one authenticated, encrypted UDT connection.
//!
//! An [`Endpoint`] owns a UDP port and has a [`Tunnel`] to each peer. A tunnel dials, and redials, until it
//! has a session; the session seals packets and recovers lost ones; its streams share those packets.
//! `docs/tunnel.md` specifies the wire format.

mod config;
mod dialer;
mod endpoint;
mod keys;
mod noise;
mod peer;
mod repair;
mod session;
mod streams;
mod wire;

pub use config::{Config, PublicKey};
pub use endpoint::{Endpoint, PeerId, Rejection};
pub use peer::{Event, Loss, State, Trouble, Tunnel};
pub use session::Statistics;
pub use streams::{StreamHandle, StreamId};

use crate::{Arrival, Outlet, Path};

/// The host's way out to any address.
pub trait Router<B> {
    /// The way out along `path`.
    fn outlet(&mut self, path: Path) -> impl Outlet<B>;

    /// The largest IP packet that our own interface lets out along `path`.
    fn mtu(&mut self, path: Path) -> usize;
}
