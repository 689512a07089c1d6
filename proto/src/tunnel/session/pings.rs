//! When to ask the peer for an ACK, and what its silence means.

use std::time::Duration;

use crate::Instant;
use crate::rtt::Rtt;

/// An idle tunnel checks on its peer this often, which also keeps NAT mappings open.
const KEEPALIVE: Duration = Duration::from_secs(1);
/// Unanswered pings slow down to this, which bounds how long the end of an outage goes unnoticed.
const LONGEST_GAP: Duration = Duration::from_millis(400);
const SUSPICION: Duration = Duration::from_millis(300);

#[derive(Debug)]
pub(super) struct Pings {
    pub(super) outage_timeout: Duration,
    last_ack: Instant,
    /// When we first sent something that calls for an ACK, since the last ACK.
    waiting_since: Option<Instant>,
    /// The last data packet or ping, and the pings since the last data packet.
    last_sent: Instant,
    in_a_row: u32,
    is_new: bool,
}

impl Pings {
    pub(super) fn new(now: Instant, outage_timeout: Duration) -> Self {
        Self { outage_timeout, last_ack: now, waiting_since: None, last_sent: now, in_a_row: 0, is_new: true }
    }

    pub(super) fn on_data_sent(&mut self, now: Instant) {
        self.waiting_since.get_or_insert(now);
        (self.last_sent, self.in_a_row) = (now, 0);
    }

    pub(super) fn on_ping_sent(&mut self, now: Instant) {
        self.waiting_since.get_or_insert(now);
        (self.last_sent, self.in_a_row, self.is_new) = (now, self.in_a_row.saturating_add(1), false);
    }

    pub(super) fn on_ack(&mut self, now: Instant) {
        (self.last_ack, self.waiting_since) = (now, None);
    }

    /// `tail_gap` is how long after the last data packet a ping can expose its loss, if any data is under way.
    pub(super) fn next_at(&self, tail_gap: Option<Duration>) -> Instant {
        match tail_gap {
            _ if self.is_new => self.last_sent,
            Some(gap) => self.last_sent + (gap * (1 << (2 * self.in_a_row.min(6)))).min(LONGEST_GAP),
            None if self.waiting_since.is_some() => self.last_sent + LONGEST_GAP / 2,
            None => self.last_ack + KEEPALIVE,
        }
    }

    /// From then on, the peer may have restarted or the path may be down.
    pub(super) fn suspect_at(&self, rtt: &Rtt) -> Option<Instant> {
        self.waiting_since.map(|since| since + 2 * rtt.bound() + SUSPICION)
    }

    /// An outage of the full timeout is survived, wherever it falls between two pings.
    pub(super) fn dead_at(&self, rtt: &Rtt) -> Instant {
        self.last_ack + self.outage_timeout + KEEPALIVE + 2 * LONGEST_GAP + rtt.smoothed()
    }
}
