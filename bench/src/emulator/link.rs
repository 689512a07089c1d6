//! The model of one direction of the link. It has no socket and no clock: frames go in with their time of
//! arrival, and come out when asked for at or after their time of delivery.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::codel::CoDelState;
use super::conditions::{CoDel, Conditions, EcnFault, Loss};
use super::delay_line::DelayLine;
use super::frame;
use super::trace::TraceQueue;
use super::variation::Variation;

const FULL_FRAME: usize = frame::ETHERNET_HEADER + 1500;

/// What happened to the packets of one direction. Neighbour discovery is not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Entered the link. Each is also counted by exactly one of the next six.
    pub offered: u64,
    /// Dropped for exceeding the MTU.
    pub too_big: u64,
    /// Dropped for their ECN field.
    pub filtered: u64,
    /// Dropped by the policer.
    pub policed: u64,
    /// Dropped because the queue was full, or by CoDel.
    pub overflowed: u64,
    /// Lost at random or in a burst.
    pub lost: u64,
    /// Delivered, or on their way.
    pub delivered: u64,
    /// The bytes of those, Ethernet headers included.
    pub delivered_bytes: u64,
    /// How long those waited in the queue, in all.
    pub waited: Duration,
    /// Marked as having met congestion.
    pub marked: u64,
    /// Made late.
    pub reordered: u64,
    /// Delivered twice.
    pub duplicated: u64,
    /// Delivered with a flipped bit.
    pub corrupted: u64,
    /// Lost outside the model: the emulator fell behind, or the far interface refused them. A
    /// measurement is sound only while this is zero.
    pub mishandled: u64,
}

/// A frame's way through the bottleneck.
struct Turn {
    waited: Duration,
    /// When its last bit leaves.
    sent_at: Instant,
}

pub(super) struct Link {
    pub(super) conditions: Conditions,
    pub(super) counters: Counters,
    pub(super) in_flight: DelayLine,
    /// Takes the place of the conditions' rate and queue.
    pub(super) trace: Option<TraceQueue>,
    pub(super) variation: Variation,
    /// Further delay for packets from or to a port.
    pub(super) detours: BTreeMap<u16, Duration>,
    codel: CoDelState,
    random: Xoshiro256PlusPlus,
    /// When the policer's bucket will be full again.
    bucket_full_at: Instant,
    /// When the bottleneck will have sent all that is queued.
    idle_at: Instant,
    in_burst: bool,
}

impl Link {
    pub(super) fn new(now: Instant, conditions: Conditions, seed: u64) -> Self {
        Self {
            conditions,
            counters: Counters::default(),
            in_flight: DelayLine::default(),
            trace: None,
            variation: Variation::new(now),
            detours: BTreeMap::new(),
            codel: CoDelState::default(),
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
            bucket_full_at: now,
            idle_at: now,
            in_burst: false,
        }
    }

    /// Takes an Ethernet frame that arrived at `now`, which it may alter.
    pub(super) fn offer(&mut self, now: Instant, frame: &mut [u8]) {
        // A real WAN does not carry these at all, and losing one would look like a second-long outage.
        if frame::is_link_local(frame) {
            return self.in_flight.push(now + self.conditions.delay, frame);
        }
        self.counters.offered += 1;
        if self.conditions.mtu.is_some_and(|mtu| frame.len() > frame::ETHERNET_HEADER + mtu) {
            self.counters.too_big += 1;
        } else if !self.passes_middlebox(frame) {
            self.counters.filtered += 1;
        } else if !self.take_tokens(now, frame.len()) {
            self.counters.policed += 1;
        } else {
            match self.enqueue(now, frame) {
                None => self.counters.overflowed += 1,
                Some(_) if self.loses_next() => self.counters.lost += 1,
                Some(Turn { waited, sent_at }) => {
                    self.counters.waited += waited;
                    self.propagate(sent_at, frame);
                }
            }
        }
    }

    fn passes_middlebox(&self, frame: &mut [u8]) -> bool {
        match self.conditions.ecn_fault {
            Some(EcnFault::Drop) => return !frame::is_ecn_capable(frame),
            Some(EcnFault::Overwrite(codepoint)) => frame::set_ecn(frame, codepoint),
            None => {}
        }
        true
    }

    fn take_tokens(&mut self, now: Instant, bytes: usize) -> bool {
        let Some(policer) = self.conditions.policer else { return true };
        let full_at = self.bucket_full_at.max(now) + policer.rate.time_for(bytes);
        let conforms = full_at - now <= policer.rate.time_for(policer.burst);
        if conforms {
            self.bucket_full_at = full_at;
        }
        conforms
    }

    /// Returns nothing if the queue drops the frame.
    fn enqueue(&mut self, now: Instant, frame: &mut [u8]) -> Option<Turn> {
        let time_for = |bytes| self.conditions.rate.map_or(Duration::ZERO, |rate| rate.time_for(bytes));
        let (frame_time, full_frame_time) = (time_for(frame.len()), time_for(FULL_FRAME));
        let head_at = match &mut self.trace {
            Some(trace) => trace.next_turn(now)?,
            None if self.conditions.rate.is_none() => now,
            None if self.idle_at > now + self.conditions.queue => return None,
            None => self.idle_at.max(now),
        };
        let waited = head_at - now;
        let mut is_congested = self.conditions.ecn_threshold.is_some_and(|threshold| waited > threshold);
        if let Some(codel) = self.conditions.codel
            && self.codel.signals(head_at, waited, full_frame_time)
        {
            if codel == CoDel::Dropping || !frame::is_ecn_capable(frame) {
                return None;
            }
            is_congested = true;
        }
        if is_congested {
            self.counters.marked += u64::from(frame::mark_congestion(frame));
        }
        self.idle_at = match &mut self.trace {
            Some(trace) => trace.send(frame.len() - frame::ETHERNET_HEADER),
            None => head_at + frame_time,
        };
        Some(Turn { waited, sent_at: self.idle_at })
    }

    fn loses_next(&mut self) -> bool {
        match self.conditions.loss {
            Loss::Random(share) => self.chance(share),
            Loss::Bursts { good_to_bad, bad_to_good, when_good, when_bad } => {
                self.in_burst ^= self.chance(if self.in_burst { bad_to_good } else { good_to_bad });
                self.chance(if self.in_burst { when_bad } else { when_good })
            }
        }
    }

    fn propagate(&mut self, sent_at: Instant, frame: &mut [u8]) {
        let Conditions { delay, reordering, duplication, corruption, .. } = self.conditions;
        let release = self.variation.release_at(sent_at, &self.conditions, &mut self.random);
        let mut due = release + delay + self.detour(frame);
        if self.chance(reordering.share) {
            self.counters.reordered += 1;
            due += reordering.late_by;
        }
        if self.chance(corruption) {
            self.counters.corrupted += 1;
            let byte = self.random.random_range(frame::ETHERNET_HEADER..frame.len());
            frame[byte] ^= 1 << self.random.random_range(0..8);
        }
        if self.chance(duplication) {
            self.counters.duplicated += 1;
            self.in_flight.push(due, frame);
        }
        self.counters.delivered += 1;
        self.counters.delivered_bytes += frame.len() as u64;
        self.in_flight.push(due, frame);
    }

    fn detour(&self, frame: &[u8]) -> Duration {
        let mut ports = frame::ports(frame).into_iter().flatten();
        ports.find_map(|port| self.detours.get(&port).copied()).unwrap_or_default()
    }

    fn chance(&mut self, probability: f64) -> bool {
        probability > 0.0 && self.random.random::<f64>() < probability
    }
}

#[cfg(test)]
mod tests;
