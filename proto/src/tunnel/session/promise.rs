//! The room that the peer has been promised for its data.
//!
//! ACKs carry an offer, which may fall at any time. The promise is the highest offer that the peer may still be
//! acting on. It falls only when the peer has heard of the lower offer, and all that it wrote before has arrived.

use std::time::Duration;

use tracing::debug;

use crate::Instant;
use crate::tunnel::streams::{FIRST_BYTES, MAX_STREAM_READ_AHEAD};
use crate::tunnel::wire::PacketNumber;

/// ACKs are not acknowledged. An offer counts as heard when it has gone with this many answered round trips.
const CONFIRMATIONS: u32 = 4;
/// Arrivals are remembered for one to two of these.
const PERIOD: Duration = Duration::from_secs(1);
/// A sender that delivers less than this in that time has no data waiting for the link.
const QUIET: usize = 64 * 1024;
/// A sender lets a stream have only a part of the budget, so the demand is this many times what is in use.
const HEADROOM: usize = 4;
/// On a short path, credit takes longer than a round trip.
const LEAST_ROUND_TRIP: Duration = Duration::from_millis(10);

/// What the receiving side of a session knows when an ACK has come.
pub(super) struct Evidence {
    /// When the latest of our packets or pings that is known to have arrived left.
    pub(super) delivered: Instant,
    /// The peer's first packet that is missing, and one past its highest.
    pub(super) first_missing: PacketNumber,
    pub(super) frontier: PacketNumber,
    pub(super) held: usize,
    pub(super) streams: usize,
    pub(super) per_packet: usize,
}

/// A promise on its way down.
struct Withdrawal {
    /// The highest offer since it began.
    level: usize,
    confirmations: u32,
    round_began: Instant,
    /// Bytes that have arrived since the offer was heard.
    arrived: usize,
    /// All that the peer wrote under the old offer is in the packets before this one.
    sent_before: Option<PacketNumber>,
}

pub(super) struct Promise {
    promised: usize,
    offer: usize,
    /// The offer in the last ACK.
    announced: usize,
    withdrawal: Option<Withdrawal>,
    /// Bytes that have arrived or are expected, in this period and in the last.
    recent: [usize; 2],
    period_ends: Instant,
}

impl Promise {
    /// `offer` was made in the handshake.
    pub(super) fn new(offer: usize) -> Self {
        Self {
            promised: offer,
            offer,
            announced: offer,
            withdrawal: None,
            recent: [0; 2],
            period_ends: Instant::ZERO,
        }
    }

    #[inline]
    pub(super) fn promised(&self) -> usize {
        self.promised
    }

    /// The offer, for an ACK that is about to leave.
    pub(super) fn announce(&mut self) -> usize {
        self.announced = self.offer;
        self.offer
    }

    #[inline]
    pub(super) fn on_arrived(&mut self, bytes: usize) {
        self.recent[0] += bytes;
        if let Some(withdrawal) = &mut self.withdrawal {
            withdrawal.arrived += bytes;
        }
    }

    /// We have opened a stream, whose answer should not have to wait for room.
    pub(super) fn on_opened(&mut self) {
        self.recent[0] = self.recent[0].saturating_add(FIRST_BYTES as usize);
    }

    /// The room that the peer has use for.
    pub(super) fn demand(&self, held: usize) -> usize {
        (held + self.recent[0] + self.recent[1]).saturating_mul(HEADROOM)
    }

    /// The room that the peer needs to keep up its rate. The demand also covers what it may want next.
    pub(super) fn need(&self, held: usize, rtt: Duration) -> usize {
        let per_period = self.recent[0].max(self.recent[1]);
        let under_way = per_period as f64 * rtt.max(LEAST_ROUND_TRIP).div_duration_f64(PERIOD);
        held.saturating_add(under_way as usize).saturating_mul(HEADROOM)
    }

    /// Returns whether the peer should hear of it at once.
    pub(super) fn set_offer(&mut self, now: Instant, offer: usize, held: usize) -> bool {
        if now >= self.period_ends {
            let last = if now < self.period_ends + PERIOD { self.recent[0] } else { 0 };
            self.recent = [0, last];
            self.period_ends = now + PERIOD;
        }
        // What paused readers hold cannot be had back, and the lane's other streams need room beside it.
        self.offer = offer.max(self.promised.min(held + held / 2));
        if self.offer >= self.promised {
            self.promised = self.offer;
            self.withdrawal = None;
        } else {
            let withdrawal = self.withdrawal.get_or_insert(Withdrawal {
                level: 0,
                confirmations: 0,
                round_began: now,
                arrived: 0,
                sent_before: None,
            });
            withdrawal.level = withdrawal.level.max(self.offer);
        }
        self.offer > self.announced + self.announced / 4
    }

    /// The peer does not answer, so its silence says nothing about what it has yet to send.
    pub(super) fn on_outage(&mut self) {
        self.withdrawal = None;
    }

    /// Returns whether to repeat the offer in an ACK.
    pub(super) fn on_ack(&mut self, now: Instant, evidence: &Evidence) -> bool {
        let Some(withdrawal) = &mut self.withdrawal else { return false };
        if withdrawal.confirmations < CONFIRMATIONS {
            if evidence.delivered < withdrawal.round_began {
                return false;
            }
            withdrawal.confirmations += 1;
            withdrawal.round_began = now;
            withdrawal.arrived = 0;
            return true;
        }
        let most_queued = self.promised.min(evidence.streams * MAX_STREAM_READ_AHEAD * evidence.per_packet);
        if withdrawal.arrived >= most_queued || self.recent[0] + self.recent[1] < QUIET {
            withdrawal.sent_before.get_or_insert(evidence.frontier);
        }
        if withdrawal.sent_before.is_some_and(|packet| packet <= evidence.first_missing) {
            let level = withdrawal.level.max(evidence.held).min(self.promised);
            debug!(from = self.promised, to = level, "the peer has given back room");
            self.promised = level;
            self.withdrawal = None;
        }
        false
    }
}
