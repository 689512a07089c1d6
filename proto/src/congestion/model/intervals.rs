//! Sorts packets into intervals by when they left, and measures each interval once all its fates are known.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Instant;
use crate::congestion::{Fate, Outcome, Timing};

/// An interval keeps its least delay for each of this many parts. A host that is late adds delay and never
/// takes any away, so minima see through it.
const PARTS: usize = 4;
/// A packet that leaves this soon after an interval meets the queue that the interval has left.
const TAIL: Duration = Duration::from_micros(500);
/// A shorter pause is the host's doing.
const MIN_PAUSE: Duration = Duration::from_millis(1);
/// Bounds the record when nothing is ever acknowledged.
const MAX_OPEN: usize = 1024;
/// An interval is given up once one this much later is complete: some of its packets are in a lane that is dead.
const OVERTAKEN: usize = 8;

/// The longest that one interval counts for in averages and timers, in seconds.
const MAX_STEP: f64 = 0.2;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    #[default]
    Cruise,
    /// The first measurement of the path: a short burst.
    Train,
    /// Looks for more bandwidth.
    Probe,
    /// Takes back what a probe or the train has queued.
    Drain,
    /// Two intervals at half pace, which tell a queue from the path's own delay, and overflow from its own loss.
    DipIn,
    DipOut,
}

impl Phase {
    /// Whether an interval of so many packets tests for more bandwidth. A sender that had little to send did not.
    fn is_test(self, packets: u32) -> bool {
        match self {
            Self::Train => packets >= 24,
            Self::Probe => packets >= 10,
            _ => false,
        }
    }
}

/// How an interval is to be sent. Rates are in bytes per second.
#[derive(Clone, Copy, Debug)]
pub(super) struct Plan {
    pub(super) phase: Phase,
    pub(super) pace: f64,
    pub(super) length: Duration,
    /// The sum of what probes had added to the bandwidth by then.
    pub(super) gains: f64,
    /// Whether the pace was held above what the queue called for.
    pub(super) is_held: bool,
    pub(super) follows_idle: bool,
}

/// One packet's delays, in seconds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    /// From the start of its interval until it left.
    pub(super) offset: f64,
    pub(super) transit: f64,
    pub(super) rtt: f64,
}

/// What became of one interval.
#[derive(Clone, Copy, Debug)]
pub(super) struct Measurement {
    pub(super) plan: Plan,
    pub(super) start: Instant,
    pub(super) seconds: f64,
    pub(super) bytes: f64,
    pub(super) packets: f64,
    /// Whether it was a probe or the train, and had enough packets and time.
    pub(super) is_test: bool,
    /// Whether we sent all that the pace or the window allowed.
    pub(super) was_backlogged: bool,
    pub(super) lost: f64,
    /// How many runs of losses began.
    pub(super) runs: f64,
    pub(super) marked: f64,
    /// The least delayed packet of the last part that has a sample.
    pub(super) late: Option<Sample>,
    /// The least one-way delay of all.
    pub(super) least_transit: Option<f64>,
}

impl Measurement {
    /// Bytes per second. The pacer lets a burst start early, which must not pass for a higher rate.
    pub(super) fn offered(&self) -> f64 {
        (self.bytes / self.seconds).min(self.plan.pace)
    }

    pub(super) fn loss(&self) -> f64 {
        self.lost / self.packets
    }

    /// Seconds by which it advances averages and timers. Idle time advances none.
    pub(super) fn step(&self) -> f64 {
        self.seconds.min(MAX_STEP)
    }
}

#[derive(Debug)]
struct Interval {
    plan: Plan,
    start: Instant,
    last_sent: Instant,
    /// Set when it closes.
    end: Option<Instant>,
    bytes: usize,
    packets: u32,
    settled: u32,
    lost: u32,
    runs: u32,
    marked: u32,
    filled_window: bool,
    is_cut_short: bool,
    least: [Option<Sample>; PARTS],
}

#[derive(Debug, Default)]
pub(super) struct Intervals {
    open: VecDeque<Interval>,
}

impl Intervals {
    /// `Some` if a packet sent now needs a new interval; it holds whether the sender has been idle.
    pub(super) fn close_if_over(&mut self, now: Instant, period: Duration) -> Option<bool> {
        let Some(current) = self.open.back_mut().filter(|current| current.end.is_none()) else {
            return Some(true);
        };
        if now <= current.last_sent {
            return None;
        }
        // Waiting for the window is the path's doing, and belongs to the interval.
        let length = current.plan.length;
        let pause = (length / 4).max(4 * period).max(MIN_PAUSE);
        let is_idle = !current.filled_window && now - current.last_sent > pause;
        // A host that cannot keep the train's pace sends it as fast as it can.
        let is_short = current.plan.phase == Phase::Train && !Phase::Train.is_test(current.packets);
        if !is_idle && !current.is_cut_short && (is_short || now < current.start + length) {
            return None;
        }
        current.end = Some(if is_idle { current.last_sent + period } else { now });
        Some(is_idle)
    }

    /// Has the current interval end with the next packet.
    pub(super) fn cut_short(&mut self) {
        if let Some(current) = self.open.back_mut() {
            current.is_cut_short = true;
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    /// Whether a test is yet to be judged.
    pub(super) fn holds_test(&self) -> bool {
        self.open.iter().any(|interval| interval.plan.phase.is_test(interval.packets))
    }

    pub(super) fn holds_closed_test(&self) -> bool {
        self.open
            .iter()
            .any(|interval| interval.end.is_some() && interval.plan.phase.is_test(interval.packets))
    }

    pub(super) fn open(&mut self, now: Instant, plan: Plan) {
        if self.open.len() == MAX_OPEN {
            self.open.pop_front();
        }
        self.open.push_back(Interval {
            plan,
            start: now,
            last_sent: now,
            end: None,
            bytes: 0,
            packets: 0,
            settled: 0,
            lost: 0,
            runs: 0,
            marked: 0,
            filled_window: false,
            is_cut_short: false,
            least: [None; PARTS],
        });
    }

    /// Lanes report in batches, so a packet may belong to an earlier interval than the newest.
    pub(super) fn on_sent(&mut self, now: Instant, bytes: usize, is_window_full: bool) {
        if let Some(current) = self.open.iter_mut().rfind(|interval| interval.start <= now) {
            current.last_sent = current.last_sent.max(now);
            current.bytes += bytes;
            current.packets += 1;
            current.filled_window |= is_window_full;
        }
    }

    /// The oldest interval that is still owed a fate for a packet that left at `sent_at`.
    fn holding(&mut self, sent_at: Instant) -> Option<&mut Interval> {
        self.open.iter_mut().find(|interval| {
            (interval.start..=interval.last_sent).contains(&sent_at) && interval.settled < interval.packets
        })
    }

    pub(super) fn on_outcome(&mut self, outcome: &Outcome) {
        if let Some(interval) = self.holding(outcome.sent_at) {
            interval.settled += 1;
            interval.lost += u32::from(outcome.fate != Fate::Arrived);
            interval.runs += u32::from(outcome.fate == Fate::Lost);
        }
    }

    pub(super) fn on_timing(&mut self, timing: &Timing, marked: u32) {
        let is_tail = |it: &Interval| it.end.is_some_and(|end| (end..end + TAIL).contains(&timing.sent_at));
        let has_begun = |it: &Interval| it.start <= timing.sent_at;
        let at = self.open.iter().rposition(is_tail).or_else(|| self.open.iter().rposition(has_begun));
        let Some(interval) = at.map(|at| &mut self.open[at]) else { return };
        let offset = timing.sent_at - interval.start;
        let part = offset.div_duration_f64(interval.plan.length) * PARTS as f64;
        let least = &mut interval.least[(part as usize).min(PARTS - 1)];
        if least.is_none_or(|least| timing.transit < least.transit) {
            let (offset, rtt) = (offset.as_secs_f64(), timing.rtt.as_secs_f64());
            *least = Some(Sample { offset, transit: timing.transit, rtt });
        }
        interval.marked = interval.marked.saturating_add(marked);
    }

    pub(super) fn take_measurement(&mut self, now: Instant, period: Duration) -> Option<Measurement> {
        if self.open.len() == 1
            && !self.open[0].filled_window
            && now - self.open[0].last_sent > self.open[0].plan.length
        {
            self.close_if_over(now, period);
        }
        let is_complete =
            |interval: &Interval| interval.end.is_some() && interval.settled >= interval.packets;
        if let Some(given_up @ OVERTAKEN..) = self.open.iter().position(is_complete) {
            self.open.drain(..given_up);
        }
        let interval = self.open.pop_front_if(|oldest| is_complete(oldest))?;
        let (seconds, bytes) = ((interval.end? - interval.start).as_secs_f64(), interval.bytes as f64);
        // A lone burst seems to leave at any pace, however high.
        let is_brief =
            !interval.is_cut_short && interval.last_sent - interval.start < interval.plan.length / 4;
        let kept_pace = !is_brief && bytes > 0.85 * interval.plan.pace * seconds;
        let samples = interval.least.into_iter().flatten();
        Some(Measurement {
            plan: interval.plan,
            start: interval.start,
            seconds,
            bytes,
            packets: interval.packets.into(),
            is_test: !is_brief && interval.plan.phase.is_test(interval.packets),
            was_backlogged: interval.filled_window || kept_pace,
            lost: interval.lost.into(),
            runs: interval.runs.into(),
            marked: interval.marked.min(interval.packets).into(),
            late: samples.clone().next_back(),
            least_transit: samples.map(|sample| sample.transit).reduce(f64::min),
        })
    }
}
