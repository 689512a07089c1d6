//! The figures of a test, for people and as JSON.

use std::fmt;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::dialogue::Sample;

/// The sender's and the receiver's totals at about the same moment.
pub(super) type Samples = [Sample; 2];

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(super) raw: bool,
    pub(super) streams: u16,
    pub(super) sender: Side,
    pub(super) receiver: Side,
    pub(super) intervals: Vec<Figures>,
    pub(crate) total: Figures,
    /// Of 64-byte calls beside the load. Raw mode has none.
    pub(super) latency_microseconds: Option<Latency>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Side {
    pub(super) datapath: String,
    pub(super) workers: usize,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Figures {
    seconds: f64,
    pub(crate) bits_per_second: f64,
    /// That arrived, duplicates not counted.
    pub(crate) packets_per_second: f64,
    retransmissions: u64,
    /// Cores kept busy for each Gbit/s. `None` if nothing arrived.
    sender_cores_per_gigabit: Option<f64>,
    receiver_cores_per_gigabit: Option<f64>,
}

impl Figures {
    pub(super) const HEADING: &str =
        "      Mbit/s   packets/s  retransmitted   cores per Gbit/s: sender  receiver";

    pub(super) fn between(before: Samples, after: Samples) -> Self {
        let [sending, seconds] = [0, 1].map(|side| after[side].seconds - before[side].seconds);
        let per_second =
            |count: fn(&Sample) -> u64| count(&after[1]).saturating_sub(count(&before[1])) as f64 / seconds;
        let bits_per_second = 8.0 * per_second(|sample| sample.bytes);
        let cores_per_gigabit = |side: usize, seconds: f64| {
            let cores = (after[side].cpu_seconds - before[side].cpu_seconds) / seconds;
            (bits_per_second > 0.0).then(|| cores * 1e9 / bits_per_second)
        };
        Self {
            seconds,
            bits_per_second,
            packets_per_second: per_second(|sample| sample.packets_received),
            retransmissions: after[0].packets_retransmitted.saturating_sub(before[0].packets_retransmitted),
            sender_cores_per_gigabit: cores_per_gigabit(0, sending),
            receiver_cores_per_gigabit: cores_per_gigabit(1, seconds),
        }
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [sender, receiver] = [self.sender_cores_per_gigabit, self.receiver_cores_per_gigabit]
            .map(|cores| cores.map_or("-".into(), |cores| format!("{cores:.3}")));
        let (megabits, packets) = (self.bits_per_second / 1e6, self.packets_per_second);
        write!(f, "{megabits:>12.1}{packets:>12.0}{:>15}{sender:>27}{receiver:>10}", self.retransmissions)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Latency {
    calls: u64,
    p50: u64,
    p90: u64,
    p99: u64,
    max: u64,
}

impl Latency {
    pub(super) fn of(microseconds: &Histogram<u64>) -> Option<Self> {
        let [p50, p90, p99, max] =
            [50.0, 90.0, 99.0, 100.0].map(|percent| microseconds.value_at_percentile(percent));
        (!microseconds.is_empty()).then(|| Self { calls: microseconds.len(), p50, p90, p99, max })
    }
}

impl fmt::Display for Latency {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { calls, p50, p90, p99, max } = self;
        write!(
            f,
            "round trip of {calls} calls beside the load, in µs: p50 {p50}, p90 {p90}, p99 {p99}, most {max}"
        )
    }
}

impl fmt::Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let plural = if self.workers == 1 { "" } else { "s" };
        write!(f, "{}, {} worker{plural}", self.datapath.escape_debug(), self.workers)
    }
}
