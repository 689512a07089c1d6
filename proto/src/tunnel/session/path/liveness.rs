//! When to ask the peer for an ACK, and what its silence means.

use std::time::Duration;

use crate::Instant;
use crate::rtt::Rtt;

/// An idle tunnel checks on its peer this often, which also keeps NAT mappings open.
const KEEPALIVE: Duration = Duration::from_secs(1);
/// Unanswered pings slow down to this, which bounds how long the end of an outage goes unnoticed.
const LONGEST_GAP: Duration = Duration::from_millis(400);
/// Once an ACK is overdue, pings leave as often as data would, for a while. They are small, and find the end of a
/// burst of loss at once, whether that lasts for a time or for a number of packets.
const OVERDUE_AFTER: Duration = Duration::from_millis(20);
const HASTY_TIME: Duration = Duration::from_secs(1);
const MIN_HASTY_GAP: Duration = Duration::from_micros(500);
const SUSPECT_AFTER: Duration = Duration::from_millis(300);

#[derive(Debug)]
pub(in crate::tunnel::session) struct Liveness {
    pub(in crate::tunnel::session) outage_timeout: Duration,
    last_ack: Instant,
    /// When we first sent something that calls for an ACK, since the last ACK.
    waiting_since: Option<Instant>,
    /// The last data packet or ping, and the pings since the last data packet.
    last_sent: Instant,
    pings_in_a_row: u32,
    /// No ping has left yet. The first is what confirms the handshake.
    is_new: bool,
}

impl Liveness {
    pub(super) fn new(now: Instant, outage_timeout: Duration) -> Self {
        Self {
            outage_timeout,
            last_ack: now,
            waiting_since: None,
            last_sent: now,
            pings_in_a_row: 0,
            is_new: true,
        }
    }

    pub(super) fn on_data_sent(&mut self, now: Instant) {
        self.waiting_since.get_or_insert(now);
        self.last_sent = now;
        self.pings_in_a_row = 0;
    }

    pub(in crate::tunnel::session) fn on_ping_sent(&mut self, now: Instant) {
        self.waiting_since.get_or_insert(now);
        self.last_sent = now;
        self.pings_in_a_row = self.pings_in_a_row.saturating_add(1);
        self.is_new = false;
    }

    pub(super) fn on_ack(&mut self, now: Instant) {
        self.last_ack = now;
        self.waiting_since = None;
    }

    /// While no data is under way.
    pub(super) fn idle_ping_at(&self) -> Instant {
        match self.waiting_since {
            _ if self.is_new => self.last_sent,
            Some(_) => self.last_sent + LONGEST_GAP / 2,
            None => self.last_ack + KEEPALIVE,
        }
    }

    /// While data is under way. A ping can expose its loss `probe_timeout` after the last packet, and packets leave
    /// `period` apart.
    pub(super) fn ping_at(&self, probe_timeout: Duration, period: Duration, rtt: &Rtt) -> Instant {
        if self.is_new {
            return self.last_sent;
        }
        let backoff = 4u32.pow(self.pings_in_a_row.min(6));
        let patient = self.last_sent + (probe_timeout * backoff).min(LONGEST_GAP);
        // The first ping is the one that a pause in the data calls for.
        let Some(since) = self.waiting_since.filter(|_| self.pings_in_a_row > 0) else { return patient };
        let overdue = since + rtt.bound() + OVERDUE_AFTER;
        if self.last_sent < overdue + HASTY_TIME {
            patient.min(overdue.max(self.last_sent + period.max(MIN_HASTY_GAP)))
        } else {
            patient
        }
    }

    /// How long we have waited for an ACK.
    pub(super) fn silence(&self, now: Instant) -> Duration {
        self.waiting_since.map_or(Duration::ZERO, |since| now - since)
    }

    /// From then on, the peer may have restarted or the path may be down.
    pub(super) fn suspect_at(&self, rtt: &Rtt) -> Option<Instant> {
        self.waiting_since.map(|since| since + 2 * rtt.bound() + SUSPECT_AFTER)
    }

    /// An outage of the full timeout is survived, wherever it falls between two pings.
    pub(super) fn dead_at(&self, rtt: &Rtt) -> Instant {
        self.last_ack + self.outage_timeout + KEEPALIVE + 2 * LONGEST_GAP + rtt.smoothed()
    }
}
