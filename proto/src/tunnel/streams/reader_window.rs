//! The window that a stream's reader has use for.
//!
//! A reader that keeps up is not limited. Once it leaves data unread that is known to have arrived, its window
//! follows what it takes in a round, so a slow reader holds little and a paused one is sent no more.

use std::time::Duration;

use crate::Instant;
use crate::tunnel::wire::{PacketNumber, StreamOffset};

const MIN_SIZE: u64 = 64 * 1024;
/// Credit for this much may still be waiting for a packet to ride in.
const TOLERATED_BACKLOG: u64 = 32 * 1024;
/// Room for twice what was taken lets the rate grow from round to round.
const GAIN: u64 = 2;
/// For a reader that has taken all that it was sent. If it does so twice in a row, it is no longer limited.
const CAUGHT_UP_GAIN: u64 = 8;
/// Lost credit looks like a pause until it has been sent again. A round allows this many round trips for that,
/// times the loss rate.
const LOSS_PATIENCE: f64 = 20.0;

/// How far the lane's packets have come.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::tunnel) struct Flight {
    pub(in crate::tunnel) now: Instant,
    pub(in crate::tunnel) rtt: Duration,
    pub(in crate::tunnel) loss: f64,
    /// The oldest packet that is not acknowledged, and the next to be sent.
    pub(in crate::tunnel) oldest: PacketNumber,
    pub(in crate::tunnel) next: PacketNumber,
}

impl Flight {
    /// The round trip, but no less than a prompt reader and its credit may take on a short path.
    pub(super) fn feedback_time(&self) -> Duration {
        self.rtt.max(Duration::from_millis(10))
    }

    fn credit_due_at(&self) -> Instant {
        self.now + self.feedback_time().mul_f64(1.0 + LOSS_PATIENCE * self.loss)
    }
}

/// It lasts until all that was sent before it has arrived, and the reader has had time to take that. So a hole,
/// which holds the reader up through no fault of its own, only makes a round longer.
struct Round {
    sent: StreamOffset,
    consumed: StreamOffset,
    packet: PacketNumber,
    ends_at: Option<Instant>,
}

pub(super) struct ReaderWindow {
    size: u64,
    round: Option<Round>,
    had_caught_up: bool,
}

impl Default for ReaderWindow {
    fn default() -> Self {
        Self { size: u64::MAX, round: None, had_caught_up: false }
    }
}

impl ReaderWindow {
    pub(super) fn size(&self) -> u64 {
        self.size
    }

    #[inline]
    pub(super) fn update(&mut self, flight: &Flight, sent: StreamOffset, consumed: StreamOffset) {
        if let Some(round) = &mut self.round {
            let taken = consumed - round.consumed;
            let wanted = GAIN * taken;
            self.size = self.size.max(wanted);
            if flight.oldest < round.packet
                || flight.now < *round.ends_at.get_or_insert_with(|| flight.credit_due_at())
            {
                return;
            }
            let has_caught_up = consumed >= round.sent;
            if has_caught_up {
                self.size = if self.had_caught_up { u64::MAX } else { self.size.max(CAUGHT_UP_GAIN * taken) };
            }
            self.had_caught_up = has_caught_up;
            // It halves at most, because a reader that reads in lumps takes nothing in some rounds.
            if consumed + TOLERATED_BACKLOG < round.sent {
                self.size = wanted.max(self.size.min(sent - consumed) / 2).max(MIN_SIZE);
            }
        }
        self.round =
            (sent > consumed).then_some(Round { sent, consumed, packet: flight.next, ends_at: None });
    }
}
