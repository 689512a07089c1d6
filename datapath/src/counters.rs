//! What the workers count.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use longhaul_proto::Discard;
use strum::{EnumCount, EnumIter, EnumMessage, IntoEnumIterator, IntoStaticStr};

use crate::status::Traffic;

/// A count that only grows. Its name and its doc comment are shown to operators.
#[derive(Clone, Copy, Debug, EnumCount, EnumIter, EnumMessage, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Counter {
    /// UDT packets sent, of any kind
    PacketsSent,
    /// UDT packets received, of any kind
    PacketsReceived,
    /// Bytes in the UDT packets sent
    BytesSent,
    /// Bytes in the UDT packets received
    BytesReceived,
    /// Data packets sent again
    PacketsRetransmitted,
    /// Packets that the kernel refused to send, or that found the send queue full
    PacketsUnsent,
    /// Packets that arrived at one worker and belonged to another
    PacketsHandedOver,
    /// Bytes read from TCP sockets
    TcpBytesRead,
    /// Bytes written to TCP sockets
    TcpBytesWritten,
    /// TCP flows begun
    FlowsOpened,
    /// TCP flows that ended cleanly in both directions
    FlowsFinished,
    /// TCP flows that ended in a reset
    FlowsReset,
    /// Flows from peers whose target `allow` does not name, or `deny` does
    FlowsDenied,
    /// Packets that the XDP program steered to AF_XDP
    XdpRedirected,
    /// Packets that the XDP program left to the kernel
    XdpPassed,
    /// Packets that the XDP program dropped
    XdpDropped,
    /// Packets that were steered to AF_XDP and found its ring full, because their worker was late
    XdpOverflowed,
}

/// A quantity that rises and falls. Its name and its doc comment are shown to operators.
#[derive(Clone, Copy, Debug, EnumCount, EnumIter, EnumMessage, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Level {
    /// Packet buffers in the workers' pools
    Frames,
    /// Packet buffers that hold data
    FramesInUse,
}

/// One worker's counters. Only that worker writes them, so no write needs a locked instruction.
#[derive(Debug, Default)]
#[repr(align(128))]
pub(crate) struct Counters {
    counts: [AtomicU64; Counter::COUNT],
    levels: [AtomicU64; Level::COUNT],
    drops: [AtomicU64; Discard::COUNT],
}

fn bump(cell: &AtomicU64, amount: usize) {
    cell.store(cell.load(Relaxed) + amount as u64, Relaxed);
}

impl Counters {
    pub(crate) fn add(&self, counter: Counter, amount: usize) {
        bump(&self.counts[counter as usize], amount);
    }

    pub(crate) fn get(&self, counter: Counter) -> u64 {
        self.counts[counter as usize].load(Relaxed)
    }

    pub(crate) fn set(&self, level: Level, value: usize) {
        self.levels[level as usize].store(value as u64, Relaxed);
    }

    /// All that the worker has sent, so that a difference tells what one lane has.
    pub(crate) fn sent(&self) -> Traffic {
        let [packets_sent, packets_retransmitted, bytes_sent] =
            [Counter::PacketsSent, Counter::PacketsRetransmitted, Counter::BytesSent]
                .map(|counter| self.get(counter));
        Traffic { packets_sent, packets_retransmitted, bytes_sent, ..Traffic::default() }
    }

    pub(crate) fn discard(&self, reason: Discard) {
        bump(&self.drops[reason as usize], 1);
    }
}

/// How many there are of something that comes and goes, such as a lane's flows. Clones share the count.
#[derive(Clone, Debug, Default)]
pub(crate) struct Gauge(Arc<AtomicUsize>);

/// Counts in its gauge until it is dropped.
#[derive(Debug)]
pub(crate) struct Counted(Gauge);

impl Gauge {
    pub(crate) fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub(crate) fn count_one(&self) -> Counted {
        self.0.fetch_add(1, Relaxed);
        Counted(self.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}

/// The counters of all workers, summed at one moment.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    counts: [u64; Counter::COUNT],
    levels: [u64; Level::COUNT],
    drops: [u64; Discard::COUNT],
}

/// One named count.
#[derive(Clone, Copy, Debug)]
pub struct Count {
    /// In snake case.
    pub name: &'static str,
    /// What it counts.
    pub help: &'static str,
    /// How many.
    pub value: u64,
}

impl Count {
    fn new((kind, value): (impl EnumMessage + Into<&'static str>, u64)) -> Self {
        Self { help: kind.get_documentation().unwrap_or_default(), name: kind.into(), value }
    }
}

impl Totals {
    pub(crate) fn include(&mut self, worker: &Counters) {
        let cells = worker.counts.iter().chain(&worker.levels).chain(&worker.drops);
        let totals = self.counts.iter_mut().chain(&mut self.levels).chain(&mut self.drops);
        totals.zip(cells).for_each(|(total, cell)| *total += cell.load(Relaxed));
    }

    /// What XDP drops counts under the reason that a worker would have given.
    pub(crate) fn include_xdp(&mut self, xdp: longhaul_ebpf::Counters, overflows: u64) {
        self.counts[Counter::XdpOverflowed as usize] = overflows;
        self.drops[Discard::NoRoom as usize] += overflows;
        self.counts[Counter::XdpRedirected as usize] = xdp.redirected;
        self.counts[Counter::XdpPassed as usize] = xdp.passed;
        for (reason, count) in [
            (Discard::Malformed, xdp.malformed),
            (Discard::UnknownConnection, xdp.unknown_connection),
            (Discard::NoRoom, xdp.too_many_requests),
        ] {
            self.drops[reason as usize] += count;
            self.counts[Counter::XdpDropped as usize] += count;
        }
    }

    /// What only grows, but for drops.
    pub fn counts(&self) -> impl Iterator<Item = Count> {
        Counter::iter().zip(self.counts).map(Count::new)
    }

    /// What rises and falls.
    pub fn levels(&self) -> impl Iterator<Item = Count> {
        Level::iter().zip(self.levels).map(Count::new)
    }

    /// Dropped packets by reason.
    pub fn drops(&self) -> impl Iterator<Item = (&'static str, u64)> {
        Discard::all().map(Into::into).zip(self.drops)
    }

    /// TCP flows that have begun and not ended.
    pub fn flows_open(&self) -> u64 {
        let [opened, finished, reset] = [Counter::FlowsOpened, Counter::FlowsFinished, Counter::FlowsReset]
            .map(|counter| self.counts[counter as usize]);
        opened.saturating_sub(finished + reset)
    }
}
