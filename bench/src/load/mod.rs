//! Traffic to put through the lab: data that can be checked, a cheap built-in load, and unmodified
//! curl, iperf3, ping and PostgreSQL.

mod bulk;
mod churn;
mod flood;
mod flow_set;
mod http;
mod iperf3;
mod latency;
mod payload;
mod ping;
mod replica;
mod replies;
mod slow_readers;

pub use self::bulk::Bulk;
pub use self::churn::{Churn, ChurnTotals};
pub use self::flood::{Flood, FloodTotals, Junk};
pub use self::flow_set::FlowSet;
pub use self::http::{Download, download};
pub use self::iperf3::iperf3;
pub use self::latency::{Latencies, calls, fetch, fetches};
pub use self::payload::{Digest, Payload};
pub use self::ping::{PingResults, ping};
pub use self::replica::Replica;
pub use self::replies::Service;
pub use self::slow_readers::{Crawlers, Paused};

/// One mebibyte.
pub const MIB: u64 = 1 << 20;
