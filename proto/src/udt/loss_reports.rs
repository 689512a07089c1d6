//! The receiver's loss list, and when to tell the sender about it.

use std::ops::Range;
use std::time::Duration;

use super::Negotiated;
use crate::congestion::SYN;
use crate::range_set::RangeSet;
use crate::rtt::Rtt;
use crate::wire::{ControlKind, HEADER_LEN, control_packet, nak};
use crate::{Buffer, Instant, PacketSink, earliest};

/// Every NAK cuts the sender's rate, so a gap gets this long to prove itself mere reordering.
const REORDER_GRACE: Duration = Duration::from_millis(1);
/// Bounds the burst that one round of reports can make.
const MAX_PACKETS_PER_REPORT: u64 = 8;

/// Reports each gap once when it appears, and again about once per round trip. Stock UDT never repeats.
#[derive(Debug, Default)]
pub(super) struct LossReports {
    missing: RangeSet,
    /// Gaps below this have been reported.
    reported: u64,
    /// Gaps below this were reported at least one repeat interval before `repeat_at`.
    overdue: u64,
    report_at: Option<Instant>,
    repeat_at: Option<Instant>,
}

impl LossReports {
    pub(super) fn on_gap(&mut self, now: Instant, gap: Range<u64>) {
        self.missing.insert(gap);
        self.report_at.get_or_insert(now + REORDER_GRACE);
    }

    pub(super) fn on_filled(&mut self, packets: Range<u64>) {
        self.missing.remove(packets);
        if self.missing.is_empty() {
            self.report_at = None;
            self.repeat_at = None;
        }
    }

    /// Every packet before this has arrived or has been reported.
    pub(super) fn accounted_for(&self, frontier: u64) -> u64 {
        self.missing.within(self.reported..frontier).next().map_or(frontier, |gap| gap.start)
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        earliest([self.report_at, self.repeat_at])
    }

    /// `frontier` is one past the highest packet received. Returns how many NAKs were sent.
    pub(super) fn transmit<B: Buffer>(
        &mut self,
        now: Instant,
        frontier: u64,
        negotiated: &Negotiated,
        rtt: &Rtt,
        sink: &mut impl PacketSink<B>,
    ) -> u64 {
        let mut sent = 0;
        if self.repeat_at.take_if(|at| *at <= now).is_some() {
            sent += self.report(0..self.overdue, negotiated, sink);
        }
        if self.report_at.take_if(|at| *at <= now).is_some() {
            sent += self.report(self.reported..frontier, negotiated, sink);
            self.reported = frontier;
        }
        if self.repeat_at.is_none() && self.missing.within(0..self.reported).next().is_some() {
            self.overdue = self.reported;
            self.repeat_at = Some(now + rtt.bound() + SYN);
        }
        sent
    }

    fn report<B: Buffer>(
        &self,
        bounds: Range<u64>,
        negotiated: &Negotiated,
        sink: &mut impl PacketSink<B>,
    ) -> u64 {
        let mut gaps = self.missing.within(bounds).peekable();
        for sent in 0..MAX_PACKETS_PER_REPORT {
            if gaps.peek().is_none() {
                return sent;
            }
            let mut packet = control_packet(sink.allocate(), ControlKind::Nak, 0, negotiated.peer_id, &[]);
            while packet.len() + nak::MAX_ENTRY_LEN <= HEADER_LEN + negotiated.payload()
                && let Some(gap) = gaps.next()
            {
                let [first, last] =
                    [gap.start, gap.end - 1].map(|number| negotiated.peer_seq.of_packet(number));
                nak::append_entry(&mut packet, first, last);
            }
            sink.send(&mut packet);
        }
        MAX_PACKETS_PER_REPORT
    }
}
