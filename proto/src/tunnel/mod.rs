//! The tunnel: many independent streams in authenticated, encrypted UDT connections.
//!
//! Each worker has an [`Endpoint`] on the tunnel port, with its [`Lane`]s to each peer. A lane dials, and redials,
//! until it has a session; the session seals packets and recovers lost ones; its streams share those packets.
//! `docs/tunnel.md` specifies the wire format.
//!
//! The modules build on each other in this order: `class`, `wire`, `config`, `event`, `usage`, `budget`, `handshake`,
//! `streams`, `session`, `local`, `lane`, `endpoint`.

mod budget;
mod class;
mod config;
mod endpoint;
mod event;
mod handshake;
mod lane;
mod local;
mod session;
mod streams;
mod usage;
mod wire;

pub use budget::fair_limit;
pub use class::{Class, Priority};
pub use config::{Config, PublicKey, Shard};
pub use endpoint::Endpoint;
pub use event::{CloseReason, DialError, Event, LaneState, Rejection, SteeringProbe};
pub use handshake::{Features, Negotiated, reachability};
pub use lane::Lane;
pub use local::{LaneId, PeerId};
pub use session::{EcnFailure, EcnState, FastPath, Limit, Statistics};
pub use streams::StreamHandle;
pub use wire::{MAX_LANES, StreamId, requested_lane};

pub use crate::sink::Router;
