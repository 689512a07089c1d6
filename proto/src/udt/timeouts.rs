//! The retransmission timer's back-off, and what each timeout resends.

use std::ops::Range;
use std::time::Duration;

use crate::Instant;

const MAX_BACKOFF: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct Timeouts {
    last: Instant,
    /// Timeouts since the last progress.
    in_a_row: u32,
    /// The packets that had been sent at the start of this bout of timeouts.
    bout_end: u64,
    /// How many packets the next timeout resends.
    span: u64,
}

impl Timeouts {
    pub(super) fn on_progress(&mut self) {
        self.in_a_row = 0;
    }

    /// Whether there has been a timeout since the last progress.
    pub(super) fn is_backing_off(&self) -> bool {
        self.in_a_row > 0
    }

    /// The timer runs from when the oldest packet last left, so reverse traffic cannot postpone it.
    pub(super) fn due(&self, oldest_sent_at: Instant, timeout: Duration) -> Instant {
        match self.in_a_row {
            0 => oldest_sent_at + timeout,
            count => {
                let backoff = timeout.saturating_mul(1 << count.min(8)).min(MAX_BACKOFF.max(timeout));
                oldest_sent_at.max(self.last) + backoff
            }
        }
    }

    /// Of the `unacked` packets, returns the oldest, whose NAK may have been lost, and the newest, whose arrival
    /// reveals any gap before it. Each further timeout over the same data takes twice as many.
    pub(super) fn expire(&mut self, now: Instant, unacked: Range<u64>) -> [Range<u64>; 2] {
        if unacked.start >= self.bout_end {
            self.bout_end = unacked.end;
            self.span = 1;
        }
        let oldest = unacked.start..unacked.end.min(unacked.start + self.span);
        self.span = (2 * self.span).min(unacked.end - unacked.start);
        self.last = now;
        self.in_a_row += 1;
        [oldest, unacked.end - 1..unacked.end]
    }
}
