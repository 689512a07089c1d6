//! How a connection ends.
//!
//! UDT4 has one shutdown packet for every kind of end, and no half-close. Two Longhaul ends add a finish
//! notice and put a reason into the shutdown's padding. With a stock peer, finishing means waiting until
//! it has everything and has stopped replying.

use std::time::Duration;

use super::Negotiated;
use super::receiver::Receiver;
use super::sender::Sender;
use crate::congestion::SYN;
use crate::rtt::Rtt;
use crate::wire::{SeqNo, words};
use crate::{Buffer, Discard, Failure, Instant};

const SHUTDOWN_CLEAN: u32 = 0;
const SHUTDOWN_RESET: u32 = 1;
const SHUTDOWN_REFUSED: u32 = 2;
/// All that the author sent was acknowledged, but it did not wait for our end.
const SHUTDOWN_CLOSED: u32 = 3;
/// A shutdown is never acknowledged, so it is sent this often, with doubling gaps.
const SHUTDOWN_COPIES: u32 = 6;
/// How long data written before a reset may stand still and hold it up, beyond two round trips.
const RESET_GRACE: Duration = Duration::from_millis(500);

/// The progress of both directions towards their end, while the connection is open.
#[derive(Debug, Default)]
pub(super) struct Closing {
    intent: Option<Intent>,
    /// When data last moved in either direction.
    last_activity: Instant,
    just_finished: bool,
    /// When the peer last said that it had nothing to send.
    last_keepalive: Instant,
    /// The number after the peer's last packet.
    pub(super) peer_end: Option<u64>,
    pub(super) owes_finish_seen: bool,
}

#[derive(Clone, Copy, Debug)]
enum Intent {
    /// `notice_at` is `None` once the peer has seen our finish notice, or if it would not understand one.
    Finish {
        notice_at: Option<Instant>,
    },
    /// As a socket closes: only our direction is waited for.
    Close,
    Reset {
        failure: Failure,
        latest: Option<Instant>,
    },
}

impl Closing {
    pub(super) fn finish(&mut self, negotiated: &Negotiated) {
        self.just_finished = true;
        self.intent.get_or_insert(Intent::Finish { notice_at: negotiated.extended.then_some(Instant::ZERO) });
    }

    pub(super) fn close(&mut self) {
        if self.failure().is_none() {
            self.intent = Some(Intent::Close);
        }
    }

    /// What our shutdown says.
    pub(super) fn reason(&self, failure: Option<Failure>) -> u32 {
        match (failure, self.intent) {
            (None, Some(Intent::Close)) => SHUTDOWN_CLOSED,
            (None, _) => SHUTDOWN_CLEAN,
            (Some(Failure::Refused), _) => SHUTDOWN_REFUSED,
            (Some(_), _) => SHUTDOWN_RESET,
        }
    }

    pub(super) fn reset(&mut self, failure: Failure) {
        if self.failure().is_none() {
            self.intent = Some(Intent::Reset { failure, latest: None });
        }
    }

    /// Why we are about to reset, if we are.
    pub(super) fn failure(&self) -> Option<Failure> {
        match self.intent {
            Some(Intent::Reset { failure, .. }) => Some(failure),
            _ => None,
        }
    }

    pub(super) fn on_activity(&mut self, now: Instant) {
        self.last_activity = now;
    }

    /// Data is still getting through, so a reset can wait for the rest.
    pub(super) fn on_delivery(&mut self) {
        if let Some(Intent::Reset { latest, .. }) = &mut self.intent {
            *latest = None;
        }
    }

    pub(super) fn on_keepalive(&mut self, now: Instant) {
        self.last_keepalive = now;
    }

    pub(super) fn on_finish<B: Buffer>(
        &mut self,
        end: SeqNo,
        receiver: &Receiver<B>,
        negotiated: &Negotiated,
    ) -> Result<(), Discard> {
        let end = negotiated.peer_seq.packet_number(end, receiver.next()).ok_or(Discard::Unexpected)?;
        if end < receiver.frontier() || *self.peer_end.get_or_insert(end) != end {
            return Err(Discard::Unexpected);
        }
        self.owes_finish_seen = true;
        Ok(())
    }

    pub(super) fn on_finish_seen(&mut self) {
        if let Some(Intent::Finish { notice_at }) = &mut self.intent {
            *notice_at = None;
        }
    }

    pub(super) fn notice_at(&self) -> Option<Instant> {
        match self.intent {
            Some(Intent::Finish { notice_at }) => notice_at,
            _ => None,
        }
    }

    /// Starts the clocks that depend on the time, and says whether to send a finish notice now.
    pub(super) fn tick(&mut self, now: Instant, rtt: &Rtt) -> bool {
        if std::mem::take(&mut self.just_finished) {
            self.last_activity = now;
        }
        match &mut self.intent {
            Some(Intent::Finish { notice_at: Some(at) }) if *at <= now => {
                *at = now + rtt.bound() + 2 * SYN;
                true
            }
            Some(Intent::Reset { latest, .. }) => {
                latest.get_or_insert(now + 2 * rtt.bound() + RESET_GRACE);
                false
            }
            _ => false,
        }
    }

    /// When to send the shutdown, unless more data moves before then.
    pub(super) fn shutdown_at<B: Buffer>(
        &self,
        sender: &Sender<B>,
        receiver: &Receiver<B>,
        negotiated: &Negotiated,
    ) -> Option<Instant> {
        match self.intent? {
            Intent::Reset { .. } if sender.is_readable_by_peer() => Some(Instant::ZERO),
            Intent::Reset { latest, .. } => latest,
            Intent::Close => sender.is_readable_by_peer().then_some(Instant::ZERO),
            Intent::Finish { notice_at } if notice_at.is_some() || !sender.is_readable_by_peer() => None,
            Intent::Finish { .. } if negotiated.extended => {
                (self.peer_end == Some(receiver.next())).then_some(Instant::ZERO)
            }
            // Silence alone could be an outage in mid-reply. Stock sends a keepalive only when its send
            // buffer is empty, so we wait for one.
            Intent::Finish { .. } => {
                let is_done = self.last_keepalive >= self.last_activity + negotiated.config.close_delay;
                (is_done && !receiver.has_gaps()).then_some(Instant::ZERO)
            }
        }
    }

    /// Whether the peer's shutdown with `body` cuts anything off.
    pub(super) fn shutdown_failure<B: Buffer>(
        &self,
        body: &[u8],
        sender: &Sender<B>,
        receiver: &Receiver<B>,
        negotiated: &Negotiated,
    ) -> Option<Failure> {
        let complete = match words(body) {
            _ if !negotiated.extended => sender.is_delivered() && !receiver.has_gaps(),
            // Longhaul closes cleanly only after it has received everything of ours.
            Ok([SHUTDOWN_CLEAN]) => self.peer_end == Some(receiver.next()),
            Ok([SHUTDOWN_CLOSED]) => sender.is_delivered(),
            Ok([SHUTDOWN_REFUSED]) => return Some(Failure::Refused),
            _ => return Some(Failure::Reset),
        };
        self.failure().or((!complete).then_some(Failure::Truncated))
    }
}

/// The short time after a connection has ended, in which it repeats its shutdown or absorbs the peer's.
#[derive(Debug)]
pub(super) struct TimeWait {
    /// The shutdown's payload, unless the peer has sent its own.
    reason: Option<u32>,
    copies: u32,
    next_at: Instant,
}

impl TimeWait {
    pub(super) fn new(now: Instant, reason: u32) -> Self {
        Self { reason: Some(reason), copies: 0, next_at: now }
    }

    pub(super) fn stop_sending(&mut self) {
        self.reason = None;
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        (self.copies < SHUTDOWN_COPIES).then_some(self.next_at)
    }

    /// The payload of a shutdown to send now.
    pub(super) fn tick(&mut self, now: Instant) -> Option<u32> {
        self.deadline().filter(|&at| at <= now)?;
        self.copies += 1;
        self.next_at = now + SYN * (1 << self.copies);
        self.reason
    }
}
