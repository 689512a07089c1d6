//! The tunnel: many independent streams in authenticated, encrypted UDT connections.
//!
//! Each worker has an [`Endpoint`] on the tunnel port, with its [`Lane`]s to each peer. A lane dials, and redials,
//! until it has a session; the session seals packets and recovers lost ones; its streams share those packets.
//! `docs/tunnel.md` specifies the wire format.

mod config;
mod dialer;
mod endpoint;
mod event;
mod holdings;
mod keys;
pub mod knock;
mod lane;
mod noise;
mod repair;
mod session;
mod streams;
mod wire;

pub use config::{Config, MAX_LANES, PublicKey, Seat};
pub use endpoint::{Endpoint, LaneId, PeerId};
pub use event::{Event, Loss, Rejection, State, Survey, Trouble};
pub use lane::Lane;
pub use session::{Inlet, Limit, Statistics};
pub use streams::{StreamHandle, StreamId};
pub use wire::requested_lane;

use crate::{Arrival, Outlet, Path};

/// The host's way out to any address.
pub trait Router<B> {
    /// The way out along `path`.
    fn outlet(&mut self, path: Path) -> impl Outlet<B>;

    /// The largest IP packet that our own interface lets out along `path`.
    fn mtu(&mut self, path: Path) -> usize;
}
