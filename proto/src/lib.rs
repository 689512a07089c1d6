//! UDT4 and the Longhaul tunnel as state machines.
//!
//! Nothing here touches a socket, a thread or a clock. The host hands in packets and the time, lends a
//! [`PacketSink`] for whatever must be sent, and asks when to call again. Payload stays in the host's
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
mod pacer;
mod packet;
mod range_set;
mod rate_limit;
mod rtt;
mod sink;
mod stream;
mod time;
pub mod tunnel;
pub mod udt;
pub mod wire;

pub use cookie::CookieJar;
pub use discard::Discard;
pub use inbox::Inbox;
pub use packet::{Buffer, Packet};
pub use rate_limit::{RateLimiter, RateLimits, TokenBucket};
pub(crate) use sink::Router;
pub use sink::{Arrival, Ecn, PacketSink, Path};
pub use stream::{Ending, Failure, Stream, WriteRoom};
pub use time::{Instant, earliest};
