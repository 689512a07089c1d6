//! Flow control: how much of the peer's memory one stream may fill.
//!
//! The receiver names one budget for the lane, and reports what each reader has taken. The sender shares that
//! budget out. So an idle stream reserves nothing, and a new one can use the whole path at once.
//!
//! A window is the least of what the reader has use for, what the path has use for, and the stream's share. Any
//! reader may stop and keep its window, so a share is large only while little is taken, or once the reader has
//! taken much.

use std::cell::Cell;

use super::classes::Classes;
use super::outbound::Outbound;
use super::reader_window::Flight;
use crate::tunnel::class::Priority;
use crate::tunnel::wire::StreamOffset;
use crate::{Buffer, Instant};

const KIB: u64 = 1024;
const MIB: u64 = 1024 * KIB;

/// A stream is new until its reader has taken this much, which is more than a socket's buffers usually swallow.
/// An eighth of the budget is kept for these first bytes of streams.
pub(in crate::tunnel) const FIRST_BYTES: u64 = 5 * MIB / 4;
/// Room for a call, once the reader has taken anything; and for a packet before that.
const SPARSE_WINDOW: u64 = 16 * KIB;
const FIRST_CALL: u64 = 2 * KIB;
/// As much as lies unread is kept for windows of [`FIRST_CALL`], up to another eighth of the budget and up to this.
const MAX_CALL_RESERVE: u64 = 4 * MIB;
/// Streams that have run for this long have large windows, which they keep if their readers stop. Once a quarter of
/// the budget lies unread in such streams, another earns at most this part of what is left.
const LONG_RUN: u64 = 48 * MIB;
const CROWDED_PARTS: u64 = 16;
/// Never nothing, so that every stream has credit coming that will wake it.
pub(in crate::tunnel) const MIN_WINDOW: u64 = 64;
/// On a short path, the hosts' delays count for more than the path's.
const MIN_CEILING: u64 = 4 * MIB;
/// For what a stream has taken from its writer and not yet sent.
const CEILING_MARGIN: u64 = MIB / 2;

#[derive(Debug, Default)]
pub(super) struct FlowControl {
    /// Bytes that the peer will hold.
    pub(super) budget: u64,
    /// Bytes of all streams that were written here, or are about to be, and are not known to have been read there.
    pub(super) outstanding: u64,
    /// Those of them that are among the first bytes of their streams, and those that follow a long run.
    first_bytes: u64,
    late_bytes: u64,
    pub(super) flight: Flight,
    /// The most bytes that have lately lain between the oldest unacknowledged packet and the newest.
    peak_span: u64,
    next_decay: Instant,
    /// Whether a writer has been turned away since credit last came.
    pub(super) has_run_out: Cell<bool>,
}

/// How many of the `len` bytes at `offset` are among a stream's first.
fn first_bytes(offset: StreamOffset, len: u64) -> u64 {
    FIRST_BYTES.saturating_sub(offset.0).min(len)
}

/// How many of them follow a long run.
fn late_bytes(offset: StreamOffset, len: u64) -> u64 {
    len - LONG_RUN.saturating_sub(offset.0).min(len)
}

/// A part of what is `left` that shrinks as the `pool` fills, so that no number of streams uses the pool up.
fn taper(left: u64, pool: u64) -> u64 {
    (left as f64 * left as f64 / pool.max(1) as f64) as u64
}

impl FlowControl {
    /// The `len` bytes at `offset` of a stream are outstanding from now on.
    #[inline]
    pub(super) fn charge(&mut self, offset: StreamOffset, len: u64) {
        self.outstanding += len;
        self.first_bytes += first_bytes(offset, len);
        self.late_bytes += late_bytes(offset, len);
    }

    /// They no longer are.
    pub(super) fn refund(&mut self, offset: StreamOffset, len: u64) {
        self.outstanding -= len;
        self.first_bytes -= first_bytes(offset, len);
        self.late_bytes -= late_bytes(offset, len);
    }

    /// Records how far a stream's far reader has come.
    pub(super) fn on_consumed<B: Buffer>(&mut self, outbound: &mut Outbound<B>, offset: StreamOffset) {
        let offset = offset.clamp(outbound.consumed, outbound.written);
        self.refund(outbound.consumed, offset - outbound.consumed);
        outbound.consumed = offset;
    }

    /// Takes a credit frame, and tells the stream's class if the stream had use for it.
    pub(super) fn on_credit<B: Buffer>(
        &mut self,
        outbound: &mut Outbound<B>,
        offset: StreamOffset,
        was_blocked: bool,
        classes: &mut Classes,
    ) {
        let share = was_blocked.then(|| self.share_of(outbound));
        let short_share = share.filter(|&share| share < self.useful_window(outbound));
        let class = outbound.turn.class;
        let is_held_back = was_blocked && classes.max_window(class) < self.useful_window(outbound);
        let wants_more = short_share.is_some() || is_held_back || outbound.turn.is_busy();
        if wants_more && outbound.counted_in != classes.epoch {
            outbound.counted_in = classes.epoch;
            classes.on_reader(class);
        }
        if let Some(share) = short_share.filter(|_| outbound.consumed.0 >= FIRST_BYTES) {
            classes.on_starved(class, share);
        }
        self.on_consumed(outbound, offset);
        self.has_run_out.set(false);
    }

    pub(super) fn follow_path(&mut self, flight: Flight, per_packet: usize) {
        self.flight = flight;
        if flight.now >= self.next_decay {
            self.next_decay = flight.now + flight.feedback_time();
            self.peak_span -= self.peak_span / 8;
        }
        self.peak_span = self.peak_span.max((flight.next - flight.oldest) * per_packet as u64);
    }

    /// The most that the reader and the path have use for. A reader that keeps up lacks only what was sent since
    /// the oldest hole, so the path's part grows with loss, and stays near one round trip's worth without.
    fn useful_window<B>(&self, outbound: &Outbound<B>) -> u64 {
        let ceiling = (self.peak_span + self.peak_span / 4 + CEILING_MARGIN).max(MIN_CEILING);
        outbound.reader.size().min(ceiling)
    }

    /// The most that a stream may have outstanding.
    pub(super) fn window<B: Buffer>(&self, outbound: &Outbound<B>, classes: &Classes) -> u64 {
        let (share, useful) = (self.share_of(outbound), self.useful_window(outbound));
        if outbound.consumed.0 < FIRST_BYTES {
            return share.min(useful);
        }
        let free = self.budget.saturating_sub(self.outstanding - outbound.outstanding());
        let least = classes.min_window(outbound.turn.class).min(free / 2);
        let most = classes.max_window(outbound.turn.class).max(FIRST_CALL);
        share.max(least).min(most).min(useful)
    }

    fn share_of<B: Buffer>(&self, outbound: &Outbound<B>) -> u64 {
        let is_high = outbound.turn.class.level == Priority::High as usize;
        self.share(outbound.outstanding(), outbound.consumed, is_high)
    }

    /// What the budget allows a stream, given what it has `outstanding` and what its reader has `consumed`.
    fn share(&self, outstanding: u64, consumed: StreamOffset, is_high: bool) -> u64 {
        let others = self.outstanding - outstanding;
        let free = self.budget.saturating_sub(others);
        let reserve = self.budget / 8;
        let in_reserve = (self.first_bytes - first_bytes(consumed, outstanding)).min(reserve);
        let for_calls = others.saturating_sub(self.peak_span).min(reserve).min(MAX_CALL_RESERVE);
        let pool = self.budget - reserve - for_calls;
        let left = pool.saturating_sub(others - in_reserve);
        // The first quarter of the budget goes to whoever asks.
        let ample = (self.budget / 4).saturating_sub(others);
        let late = self.late_bytes - late_bytes(consumed, outstanding);
        let is_crowded = !is_high && late.saturating_sub(self.peak_span) > self.budget / 4;

        let consumed = consumed.0;
        let (granted, trusted) = if consumed < FIRST_BYTES {
            let kept = (taper(reserve - in_reserve, reserve) / 2).min(FIRST_BYTES - consumed);
            let trusted = if consumed == 0 { 0 } else { (consumed / 4).max(SPARSE_WINDOW) };
            (kept.max(ample / 2).max(ample.min(FIRST_BYTES)), trusted)
        } else {
            (3 * ample, (pool / 192).max(SPARSE_WINDOW))
        };
        // A reader that has taken as much as the pool holds may have all that the taper gives.
        let record = if is_high { 1.0 } else { consumed as f64 / pool.max(1) as f64 };
        let most = if is_crowded { left / CROWDED_PARTS } else { left };
        let by_record = ((left as f64 * record * record) as u64).min(most);
        let earned = trusted.max(by_record).min(taper(left, pool));
        let floor = (free / 4096).max(FIRST_CALL.min(free / 16));
        granted.max(earned).max(floor).min(free - free / 8).max(MIN_WINDOW)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A budget beside so many readers that have each taken `consumed` and then stopped, one after the other.
    fn beside(budget: u64, readers: u64, consumed: u64) -> FlowControl {
        let mut credit = FlowControl { budget, ..FlowControl::default() };
        for _ in 0..readers {
            let window = credit.share(0, StreamOffset(consumed), false).min(8 * MIB);
            credit.charge(StreamOffset(consumed), window);
        }
        credit
    }

    #[test]
    fn readers_that_stop_stay_within_the_budget_and_leave_room_for_a_call() {
        for budget in [14 * MIB, 224 * MIB] {
            for consumed in [0, MIB / 2, 2 * MIB, 17 * MIB, 1000 * MIB] {
                let credit = beside(budget, 1000, consumed);
                assert!(credit.outstanding <= budget);
                assert!(credit.share(0, StreamOffset::ZERO, false) >= FIRST_CALL, "{budget}, {consumed}");
            }
        }
    }

    #[test]
    fn downloads_that_pause_leave_a_new_stream_its_first_bytes_however_long_they_ran() {
        for consumed in [2 * MIB, 17 * MIB, 1000 * MIB] {
            assert_eq!(beside(224 * MIB, 100, consumed).share(0, StreamOffset::ZERO, false), FIRST_BYTES);
        }
    }

    #[test]
    fn downloads_that_pause_after_a_long_run_leave_another_a_useful_window() {
        for (readers, least) in [(25, 2 * MIB), (40, 3 * MIB / 4), (50, MIB / 4)] {
            let window = beside(224 * MIB, readers, 1000 * MIB).share(0, StreamOffset(1000 * MIB), false);
            assert!(window >= least, "{readers}: {window}");
        }
    }

    #[test]
    fn one_stream_cannot_take_all_that_another_has_left() {
        let budget = 64 * KIB;
        let mut credit = FlowControl { budget, peak_span: budget, ..FlowControl::default() };
        credit.charge(StreamOffset::ZERO, budget / 8);
        let window = credit.share(0, StreamOffset(2 * MIB), true);
        assert!(credit.outstanding + window < budget - budget / 16, "{window}");
    }

    #[test]
    fn a_high_priority_need_not_earn_its_share() {
        let credit = beside(224 * MIB, 20, 17 * MIB);
        let [normal, high] = [false, true].map(|is_high| credit.share(0, StreamOffset(2 * MIB), is_high));
        assert!(normal < 2 * MIB && high > 32 * MIB, "{normal}, {high}");
    }
}
