//! Traffic to put through the lab: data that can be checked, a cheap built-in load, and unmodified
//! curl, iperf3 and ping.

mod bulk;
mod churn;
mod crowd;
mod flood;
mod http;
mod iperf3;
mod latency;
mod payload;
mod ping;
mod replies;

pub use self::bulk::Bulk;
pub use self::churn::{Churn, Churned};
pub use self::crowd::Crowd;
pub use self::flood::{Flood, Flooded, Junk};
pub use self::http::{Download, curl, download};
pub use self::iperf3::iperf3;
pub use self::latency::{Latencies, calls, fetches};
pub use self::payload::{Digest, Payload};
pub use self::ping::{Pings, ping};
pub use self::replies::Service;

/// One mebibyte.
pub const MIB: u64 = 1 << 20;
