//! Finds the path's MTU by probing (RFC 8899), with no help from ICMP.

use std::time::Duration;

use tracing::debug;

use crate::Instant;
use crate::rtt::Rtt;

/// Every path is taken to carry this: `BASE_PLPMTU` (RFC 8899, section 5.1.2).
const BASE: usize = 1280;
/// A size fails after this many probes without an answer, which at 20% loss each way wrongs one in 3,500.
const MAX_PROBES: u32 = 8;
/// The search stops this close to the limit.
const PRECISION: usize = 8;
/// How long until a size that failed is tried again: `PMTU_RAISE_TIMER` (RFC 8899, section 5.1.1).
const RAISE_INTERVAL: Duration = Duration::from_secs(30);

/// Large packets lost in a row, with none of their size arriving, before we check for a black hole
/// (RFC 8899, section 4.3).
const SUSPICIOUS_LOSSES: u32 = 3;
/// A check sends this many pairs at a time, of a full probe and a small one.
const PAIRS: usize = 4;
/// The MTU shrinks only when this many small probes have been answered and no full one.
const BLACK_HOLE_PROOF: u32 = 16;

#[derive(Debug)]
enum Phase {
    Searching { size: usize, tries: u32 },
    SearchComplete,
    CheckingBlackHole { small_answered: u32 },
}

#[derive(Debug)]
pub(in crate::tunnel::session) struct MtuDiscovery {
    current: usize,
    /// What our interface allows, and the smallest size that has failed in this search.
    ceiling: usize,
    too_big: usize,
    phase: Phase,
    next_at: Option<Instant>,
    /// The run of large packets lost, and the smallest of them.
    losses: u32,
    smallest_lost: usize,
    /// Evidence from before this says nothing about the path as it is now.
    since: Instant,
}

impl MtuDiscovery {
    pub(super) fn new(now: Instant, ceiling: usize) -> Self {
        let current = BASE.min(ceiling);
        let mut mtu = Self {
            current,
            ceiling,
            too_big: 0,
            phase: Phase::SearchComplete,
            next_at: None,
            losses: 0,
            smallest_lost: 0,
            since: now,
        };
        mtu.start_search(now);
        mtu
    }

    /// The largest IP packet to send.
    pub(in crate::tunnel::session) fn current(&self) -> usize {
        self.current
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.next_at
    }

    /// Most paths carry all that the interface does, so that is tried first.
    fn start_search(&mut self, now: Instant) {
        self.too_big = self.ceiling + 1;
        self.try_size(now, self.ceiling);
    }

    fn try_size(&mut self, now: Instant, size: usize) {
        if size > self.current {
            self.phase = Phase::Searching { size, tries: 0 };
            self.next_at = Some(now);
        } else {
            self.phase = Phase::SearchComplete;
            self.next_at = (self.current < self.ceiling).then(|| now + RAISE_INTERVAL);
        }
    }

    fn bisect(&mut self, now: Instant) {
        const ETHERNET: usize = 1500;
        let size = match self.too_big.saturating_sub(self.current) {
            ..=PRECISION => self.current,
            _ if (self.current + 1..self.too_big).contains(&ETHERNET) => ETHERNET,
            gap => self.current + gap / 2,
        };
        self.try_size(now, size);
    }

    /// The sizes of the probes to send now. Zero stands for the smallest possible.
    pub(in crate::tunnel::session) fn take_probes(&mut self, now: Instant, rtt: &Rtt) -> Vec<usize> {
        if self.next_at.is_none_or(|at| at > now) {
            return Vec::new();
        }
        let timeout = rtt.bound() + Duration::from_millis(10);
        match &mut self.phase {
            Phase::SearchComplete => self.start_search(now),
            Phase::Searching { size, tries: MAX_PROBES } => {
                self.too_big = *size;
                self.bisect(now);
            }
            Phase::Searching { size, tries } => {
                *tries += 1;
                self.next_at = Some(now + if *tries == MAX_PROBES { timeout } else { timeout / 4 });
                return vec![*size];
            }
            Phase::CheckingBlackHole { .. } => {
                // In an outage this goes on for long, so it slows down.
                self.next_at =
                    Some(now + (timeout / 4).max((now - self.since) / 8).min(Duration::from_secs(1)));
                return [self.current, 0].repeat(PAIRS);
            }
        }
        Vec::new()
    }

    /// A probe of `size` that left at `sent_at` was answered.
    pub(super) fn on_probe_answered(&mut self, now: Instant, sent_at: Instant, size: usize) {
        match &mut self.phase {
            _ if sent_at < self.since => {}
            Phase::CheckingBlackHole { small_answered } if size < self.current => {
                *small_answered += 1;
                if *small_answered == BLACK_HOLE_PROOF {
                    debug!(from = self.current, to = BASE, "MTU lowered: only small probes are answered");
                    self.current = BASE;
                    self.losses = 0;
                    self.since = now;
                    self.start_search(now);
                }
            }
            Phase::CheckingBlackHole { .. } => self.clear_suspicion(now),
            _ if size > self.current && size <= self.ceiling => {
                debug!(from = self.current, to = size, "MTU raised");
                self.current = size;
                self.bisect(now);
            }
            _ => {}
        }
    }

    /// A data packet of `size` that left at `sent_at` has arrived, or is lost.
    #[inline]
    pub(super) fn on_outcome(&mut self, now: Instant, sent_at: Instant, size: usize, arrived: bool) {
        if size <= BASE || size > self.current || sent_at < self.since {
            return;
        }
        if !arrived {
            self.smallest_lost = if self.losses == 0 { size } else { size.min(self.smallest_lost) };
            self.losses = self.losses.saturating_add(1);
            if self.losses == SUSPICIOUS_LOSSES {
                // Ordinary loss is cleared by the next ACK, before any probe has left.
                self.phase = Phase::CheckingBlackHole { small_answered: 0 };
                self.next_at = Some(now + Duration::from_millis(20));
            }
            if self.losses <= SUSPICIOUS_LOSSES {
                self.since = sent_at;
            }
        } else if self.losses > 0 && size >= self.smallest_lost {
            self.clear_suspicion(now);
        }
    }

    fn clear_suspicion(&mut self, now: Instant) {
        self.losses = 0;
        if matches!(self.phase, Phase::CheckingBlackHole { .. }) {
            self.bisect(now);
        }
    }
}
