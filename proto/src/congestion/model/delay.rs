//! Splits the measured delay into the path's own, its noise, and the queue. All is in seconds.
//!
//! Queues are measured one way, so that neither late ACKs nor a congested return path slow us down. The two
//! clocks differ by an unknown offset that drifts; the round trip, which needs no common clock, bounds it.

use std::collections::VecDeque;
use std::time::Duration;

use super::intervals::{Measurement, Phase};
use crate::congestion::Timing;

/// The noise is the median of this many bends in the course of the delay. Probes bend it too, but seldom.
const BENDS: usize = 31;
/// Tunnels that share a link make about this much noise themselves.
const QUIET: f64 = 0.0013;
/// A queue of this much, and half a packet, counts as none.
const TOLERANCE: f64 = 0.001;
/// A bottleneck that has never held more than this may be a policer.
const BUFFERED: f64 = 0.003;
const LONGEST_QUEUE: f64 = 10.0;

/// The queue that one interval met.
#[derive(Clone, Copy, Debug)]
pub(super) struct Queue {
    pub(super) before: f64,
    pub(super) after: f64,
    least: f64,
    /// What counts as none.
    pub(super) tolerance: f64,
}

impl Queue {
    pub(super) fn growth(&self) -> f64 {
        self.after - self.before
    }

    pub(super) fn remains(&self) -> bool {
        self.after > self.tolerance
    }

    /// Whether it was never empty.
    pub(super) fn stands(&self) -> bool {
        self.least > self.tolerance
    }

    /// Whether it was more than `margin` above none, at either end.
    pub(super) fn exceeds(&self, margin: f64) -> bool {
        self.before.max(self.after) > self.tolerance + margin
    }
}

#[derive(Debug, Default)]
pub(super) struct Delay {
    base_rtt: f64,
    /// `None` while `base_rtt` is a guess.
    base_transit: Option<f64>,
    /// The latest sample of each.
    previous: Option<(f64, f64)>,
    /// The highest that `base_rtt` has been, since it last fell far.
    highest_base: f64,
    /// At the end of the latest interval, and how far that was from the one before.
    queue: f64,
    change: f64,
    bends: VecDeque<f64>,
    noise: f64,
    /// The queue at the last overflow, or the longest since.
    depth: f64,
}

impl Delay {
    pub(super) fn new(guess: Duration) -> Self {
        Self { base_rtt: guess.as_secs_f64(), ..Self::default() }
    }

    pub(super) fn base_rtt(&self) -> f64 {
        self.base_rtt
    }

    pub(super) fn queue(&self) -> f64 {
        self.queue
    }

    pub(super) fn noise(&self) -> f64 {
        self.noise
    }

    /// The queue that we aim for. On a quiet path that is none. Where delay or capacity wander, it keeps the link
    /// busy, as far as the buffer allows.
    pub(super) fn target(&self) -> f64 {
        let noise = (self.noise - QUIET).max(0.0);
        // Many slow tunnels are a little noisy too, and must not keep a queue for that.
        (4.0 * noise).max(14.0 * (noise - QUIET)).min(0.028 + 1.5 * noise).min(0.6 * self.depth)
    }

    /// Whether the bottleneck is known to queue before it drops.
    pub(super) fn is_buffered(&self) -> bool {
        self.depth > self.target() + BUFFERED
    }

    /// A host that stamps a packet early reports less than the path allows, so it takes two samples to lower a base.
    pub(super) fn on_timing(&mut self, timing: &Timing) {
        let sample = (timing.rtt.as_secs_f64(), timing.transit);
        let previous = self.previous.replace(sample).unwrap_or(sample);
        let (rtt, transit) = (sample.0.max(previous.0), sample.1.max(previous.1));
        self.base_rtt = if self.base_transit.is_some() { self.base_rtt.min(rtt) } else { rtt };
        let least_possible = (sample.1 - sample.0).min(previous.1 - previous.0) + self.base_rtt;
        self.base_transit = Some(self.base_transit.unwrap_or(transit).max(least_possible).min(transit));
    }

    /// `packet_time` is the time between two of our packets.
    pub(super) fn measure(&mut self, measured: &Measurement, packet_time: f64) -> Queue {
        let tolerance = (self.target() + TOLERANCE).max(2.0 * self.noise) + (packet_time / 2.0).min(0.005);
        let queue_at = |transit: Option<f64>| match transit.zip(self.base_transit) {
            Some((transit, base)) => (transit - base).clamp(0.0, LONGEST_QUEUE),
            None => self.queue,
        };
        let after = queue_at(measured.late.map(|late| late.transit));
        let least = queue_at(measured.least_transit);
        // What others have queued while we were idle is not our doing.
        let before = if measured.plan.follows_idle && !measured.is_test { least } else { self.queue };

        if measured.late.is_some() {
            let change = after - self.queue;
            if measured.plan.phase == Phase::Cruise {
                self.note_bend((change - self.change).abs());
            }
            self.queue = after;
            self.change = change;
        }
        Queue { before, after, least, tolerance }
    }

    fn note_bend(&mut self, bend: f64) {
        self.bends.truncate(BENDS - 1);
        self.bends.push_front(bend);
        let mut bends = [0.0; BENDS];
        bends.iter_mut().zip(&self.bends).for_each(|(slot, bend)| *slot = *bend);
        // The first few bends are outvoted by zeros.
        let count = self.bends.len().max(BENDS / 3);
        self.noise = *bends[..count].select_nth_unstable_by(count / 2, f64::total_cmp).1;
    }

    /// Only a probe's overflow shows that there is no buffer. Other loss at an empty queue may be the path's own.
    pub(super) fn note_depth(&mut self, measured: &Measurement, has_overflowed: bool) {
        let is_full = has_overflowed && (measured.is_test || self.queue > BUFFERED);
        self.depth = if is_full { self.queue } else { self.depth.max(self.queue) };
    }

    /// Whether the base has fallen so far that what we took for an empty path was a queue.
    pub(super) fn take_fall(&mut self) -> bool {
        let fall = self.highest_base - self.base_rtt;
        let has_fallen = fall > BUFFERED + self.noise;
        if has_fallen {
            self.depth = self.depth.max(fall);
        }
        if has_fallen || fall < 0.0 {
            self.highest_base = self.base_rtt;
        }
        has_fallen
    }

    /// Takes the delay of an interval for the path's own.
    pub(super) fn reset_base(&mut self, measured: &Measurement) {
        if let Some(late) = measured.late {
            self.base_rtt = late.rtt;
            self.base_transit = measured.least_transit;
            self.queue = 0.0;
        }
    }

    /// Nothing of ours is under way, so a new flow need not pay for an old queue.
    pub(super) fn on_idle(&mut self) {
        self.queue = 0.0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Instant;

    #[test]
    fn one_sample_does_not_lower_the_base_but_two_do() {
        let mut delay = Delay::default();
        let bases = [100, 100, 93, 100, 80, 80].map(|millis| {
            let rtt = Duration::from_millis(millis);
            delay.on_timing(&Timing { sent_at: Instant::ZERO, rtt, transit: rtt.as_secs_f64() - 0.05 });
            (delay.base_transit.unwrap() * 1e3).round()
        });
        assert_eq!(bases, [50.0, 50.0, 50.0, 50.0, 50.0, 30.0]);
    }
}
