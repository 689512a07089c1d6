//! UDT4 and the Longhaul tunnel as state machines.
//!
//! Nothing here touches a socket, a thread or a clock. The host hands in packets and the time, lends an
//! [`Outlet`] for whatever must be sent, and asks when to call again. Payload stays in the host's
//! [`Buffer`]s from end to end.
//!
//! What they decide is logged through `tracing`, at debug and trace level. An event about one stream has its
//! ID in the field `stream`; the host's spans say which peer and lane that is.
//!
//! This crate serves Longhaul's own datapath; it is not a stable interface.

#![forbid(unsafe_code)]

pub mod congestion;
mod cookie;
mod discard;
mod inbox;
mod log;
mod outlet;
mod pacer;
mod packet;
mod range_set;
mod rtt;
mod stream;
mod time;
pub mod tunnel;
mod turnstile;
pub mod udt;
pub mod wire;

pub use cookie::CookieJar;
pub use discard::Discard;
pub use inbox::Inbox;
pub(crate) use outlet::Router;
pub use outlet::{Arrival, Outlet, Path};
pub use packet::{Buffer, Packet};
pub use stream::{Ending, Failure, Stream, WriteRoom};
pub use time::{Instant, earliest};
pub use turnstile::{Allowance, Passes, Turnstile};
