//! Decides which packets to protect, when, and with how many repairs.

use std::ops::Range;
use std::time::Duration;

use super::{MAX_REACH, MAX_RUN};
use crate::Instant;
use crate::tunnel::streams::Content;
use crate::tunnel::wire::{MAX_REPAIRS, PacketNumber};

/// Below this loss rate a path counts as clean.
const MIN_LOSS: f64 = 0.001;
/// The chance that a protected run still needs a retransmission.
const RESIDUAL_LOSS: f64 = 0.001;
/// On a shorter path, a retransmission is about as quick as decoding.
const MIN_RTT: Duration = Duration::from_millis(5);
/// The loss rate is an average over about this many packets.
const HORIZON: f64 = 2000.0;

/// Repairs earned per data packet, which bounds what bulk pays for the sparse streams beside it.
const BUSY_SHARE: f64 = 0.01;
/// Repairs earned per packet that the path could have carried while we were idle.
const IDLE_SHARE: f64 = 0.5;
const MAX_SAVED: f64 = 256.0;

#[derive(Debug, Default)]
pub(in crate::tunnel::session) struct Planner {
    /// Packets whose fate is known, and the lost among them, both fading.
    known: f64,
    lost: f64,
    /// Repairs that may be sent.
    saved: f64,
    last_sent: Instant,
    /// The packets sent since the last run was protected, from the first that is worth it.
    tail: Range<PacketNumber>,
    /// The latest unbroken run of sparse packets, and the sparse run before it if bulk has followed that.
    sparse: Range<PacketNumber>,
    is_sparse_overtaken: bool,
}

impl Planner {
    pub(in crate::tunnel::session) fn loss_rate(&self) -> f64 {
        self.lost / self.known.max(1.0)
    }

    pub(in crate::tunnel::session) fn is_active(&self, min_rtt: Duration) -> bool {
        min_rtt >= MIN_RTT && self.loss_rate() >= MIN_LOSS
    }

    /// A packet that was rebuilt counts as both arrived and lost.
    pub(in crate::tunnel::session) fn observe(&mut self, arrived: u64, lost: u64) {
        let fade = (-(arrived as f64) / HORIZON).exp();
        self.known = self.known * fade + (arrived + lost) as f64;
        self.lost = self.lost * fade + lost as f64;
    }

    /// `period` is the time between two packets at the path's rate.
    pub(in crate::tunnel::session) fn on_new_packet(
        &mut self,
        now: Instant,
        number: PacketNumber,
        content: Content,
        period: Duration,
    ) {
        self.earn(now, period);
        self.saved += BUSY_SHARE;
        if self.tail.is_empty() {
            self.tail.start = if content == Content::Credit { number + 1 } else { number };
        }
        self.tail.end = number + 1;
        match content {
            Content::Sparse if self.sparse.end == number && !self.sparse.is_empty() => self.sparse.end += 1,
            Content::Sparse => self.sparse = number..number + 1,
            Content::Bulk | Content::Credit => self.is_sparse_overtaken = !self.sparse.is_empty(),
        }
    }

    fn earn(&mut self, now: Instant, period: Duration) {
        // Pacing itself leaves short gaps between batches.
        let idle = (now - self.last_sent).saturating_sub(Duration::from_millis(1) + period);
        if !idle.is_zero() {
            self.saved += IDLE_SHARE * idle.div_duration_f64(period.max(Duration::from_nanos(1)));
        }
        self.saved = self.saved.min(MAX_SAVED);
        self.last_sent = now;
    }

    /// When the tail is to be protected, unless another packet is sent first.
    pub(in crate::tunnel::session) fn tail_at(&self, min_rtt: Duration, period: Duration) -> Option<Instant> {
        let pause = (min_rtt / 64).min(Duration::from_millis(2)).max(2 * period);
        (!self.tail.is_empty()).then(|| self.last_sent + pause)
    }

    /// A sparse run that bulk has followed, and its number of repairs.
    pub(in crate::tunnel::session) fn take_sparse(&mut self) -> Option<(Range<PacketNumber>, usize)> {
        if !std::mem::take(&mut self.is_sparse_overtaken) {
            return None;
        }
        let run = std::mem::take(&mut self.sparse);
        self.afford(run.start.max(run.end.saturating_sub(MAX_RUN))..run.end)
    }

    /// The next run of the tail, and its number of repairs. Packets before `held_from` are no longer at hand,
    /// and `gap` never was.
    pub(in crate::tunnel::session) fn take_tail(
        &mut self,
        now: Instant,
        held_from: impl FnOnce(Range<PacketNumber>) -> PacketNumber,
        gap: Option<PacketNumber>,
        period: Duration,
    ) -> Option<(Range<PacketNumber>, usize)> {
        let last_sent = self.last_sent;
        self.earn(now, period);
        self.sparse = Range::default();
        let start = held_from(self.tail.start.max(self.tail.end.saturating_sub(MAX_REACH))..self.tail.end);
        let end = self.tail.end.min(start + MAX_RUN);
        let gap = gap.filter(|gap| (start..end).contains(gap));
        self.tail.start = gap.map_or(end, |gap| gap + 1);
        if !self.tail.is_empty() {
            // The rest of the tail is due as well.
            self.last_sent = last_sent;
        }
        self.afford(start..gap.unwrap_or(end))
    }

    /// Forgets what was sent while no repair was called for.
    pub(in crate::tunnel::session) fn reset(&mut self) {
        self.tail = Range::default();
        self.sparse = Range::default();
        self.is_sparse_overtaken = false;
    }

    fn afford(&mut self, run: Range<PacketNumber>) -> Option<(Range<PacketNumber>, usize)> {
        let repairs = repairs_for(run.end - run.start, self.loss_rate()).min(self.saved as usize);
        self.saved -= repairs as f64;
        (repairs > 0).then_some((run, repairs))
    }
}

/// The fewest repairs with which a run of `packets` gets through often enough.
fn repairs_for(packets: u64, loss: f64) -> usize {
    // The run is complete once `packets` of all that were sent have arrived, so the losses before that point
    // follow the negative binomial distribution.
    let mut exactly = (1.0 - loss).powi(packets as i32);
    let (mut at_most, mut repairs) = (exactly, 0);
    while at_most < 1.0 - RESIDUAL_LOSS && repairs < MAX_REPAIRS.min(4 * packets as usize) {
        exactly *= loss * (packets as f64 + repairs as f64) / (repairs as f64 + 1.0);
        at_most += exactly;
        repairs += 1;
    }
    repairs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repairs_grow_with_loss_and_get_cheaper_with_length() {
        assert_eq!([0.0, 0.01, 0.05, 0.2].map(|loss| repairs_for(1, loss)), [0, 1, 2, 4]);
        assert_eq!([0, 10, 255].map(|packets| repairs_for(packets, 0.01)), [0, 2, 9]);
    }
}
