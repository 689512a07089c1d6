//! Traffic to put through the lab: data that can be checked, and unmodified curl, iperf3 and ping.

mod http;
mod iperf3;
mod payload;
mod ping;

pub use self::http::{Download, curl, download};
pub use self::iperf3::iperf3;
pub use self::payload::{Digest, Payload};
pub use self::ping::{Pings, ping};

/// One mebibyte.
pub const MIB: u64 = 1 << 20;
