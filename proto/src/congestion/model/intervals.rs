//! Sorts packets into intervals by when they left, and measures each interval once all its fates are known.

use std::collections::VecDeque;
use std::time::Duration;

use super::cycle::Phase;
use crate::Instant;
use crate::congestion::{Outcome, Timing};

/// An interval keeps its least delay for each of this many parts. A host that is late adds delay and never
/// takes any away, so minima see through it.
const PARTS: usize = 8;
/// With fewer packets, an interval says nothing about rates.
const MIN_PACKETS: u32 = 12;
/// Bounds the record when nothing is ever acknowledged.
const MAX_OPEN: usize = 1024;
/// An interval is given up once one this much later is complete: some of its packets are in a lane that is dead.
const OVERTAKEN: usize = 8;

/// What became of one interval.
#[derive(Clone, Copy, Debug)]
pub(super) struct Measurement {
    pub(super) phase: Phase,
    pub(super) packets: f64,
    /// Bytes per second that were sent.
    pub(super) offered: f64,
    /// Whether we sent all that the pace or the window allowed.
    pub(super) was_backlogged: bool,
    /// The shares that were lost, and marked.
    pub(super) loss: f64,
    pub(super) marks: f64,
    /// Seconds of queue gained per second; `None` if the interval is too thin to say.
    pub(super) queue_growth: Option<f64>,
    /// The least one-way and round-trip delay, in seconds.
    pub(super) least_transit: Option<f64>,
    pub(super) least_rtt: Option<f64>,
}

/// When a packet left, in seconds since the clock's origin, and its one-way delay.
type Point = (f64, f64);

#[derive(Debug)]
struct Interval {
    start: Instant,
    length: Duration,
    last_sent: Instant,
    /// Set when it closes.
    end: Option<Instant>,
    phase: Phase,
    pace: f64,
    bytes: usize,
    packets: u32,
    settled: u32,
    lost: u32,
    marked: u32,
    filled_window: bool,
    is_cut_short: bool,
    least: [Option<Point>; PARTS],
    least_rtt: Option<Duration>,
}

#[derive(Debug, Default)]
pub(super) struct Intervals {
    open: VecDeque<Interval>,
    /// The last point of the previous interval, for one that has too few of its own.
    previous: Option<Point>,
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
        let is_idle =
            !current.filled_window && now - current.last_sent > (current.length / 4).max(4 * period);
        if !is_idle && !current.is_cut_short && now < current.start + current.length {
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

    pub(super) fn open(&mut self, now: Instant, length: Duration, phase: Phase, pace: f64) {
        if self.open.len() == MAX_OPEN {
            self.open.pop_front();
        }
        self.open.push_back(Interval {
            start: now,
            length,
            last_sent: now,
            end: None,
            phase,
            pace,
            bytes: 0,
            packets: 0,
            settled: 0,
            lost: 0,
            marked: 0,
            filled_window: false,
            is_cut_short: false,
            least: [None; PARTS],
            least_rtt: None,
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
            interval.lost += u32::from(!outcome.arrived);
        }
    }

    pub(super) fn on_timing(&mut self, timing: &Timing, marked: u32) {
        let Some(interval) = self.open.iter_mut().rfind(|interval| interval.start <= timing.sent_at) else {
            return;
        };
        let part = (timing.sent_at - interval.start).div_duration_f64(interval.length) * PARTS as f64;
        let least = &mut interval.least[(part as usize).min(PARTS - 1)];
        if least.is_none_or(|(_, transit)| timing.transit < transit) {
            *least = Some(((timing.sent_at - Instant::ZERO).as_secs_f64(), timing.transit));
        }
        interval.least_rtt = Some(interval.least_rtt.map_or(timing.rtt, |rtt| rtt.min(timing.rtt)));
        interval.marked = interval.marked.saturating_add(marked);
    }

    pub(super) fn take_measurement(&mut self, now: Instant, period: Duration) -> Option<Measurement> {
        if self.open.len() == 1
            && !self.open[0].filled_window
            && now - self.open[0].last_sent > self.open[0].length
        {
            self.close_if_over(now, period);
        }
        let is_complete =
            |interval: &Interval| interval.end.is_some() && interval.settled >= interval.packets;
        if let Some(given_up @ OVERTAKEN..) = self.open.iter().position(is_complete) {
            self.open.drain(..given_up);
        }
        let interval = self.open.pop_front_if(|oldest| is_complete(oldest))?;
        let seconds = (interval.end? - interval.start).as_secs_f64();
        let packets = f64::from(interval.packets);
        // The pacer lets a burst start early, which must not pass for a higher rate.
        let offered = (interval.bytes as f64 / seconds).min(interval.pace);
        Some(Measurement {
            phase: interval.phase,
            packets,
            offered,
            was_backlogged: interval.filled_window || offered > 0.85 * interval.pace,
            loss: f64::from(interval.lost) / packets,
            marks: (f64::from(interval.marked) / packets).min(1.0),
            queue_growth: self.queue_growth(&interval, seconds).filter(|_| interval.packets >= MIN_PACKETS),
            least_transit: lowest(interval.least.iter().flatten()).map(|(_, transit)| transit),
            least_rtt: interval.least_rtt.map(|rtt| rtt.as_secs_f64()),
        })
    }

    /// The slope from the lowest point of the first third to that of the last.
    fn queue_growth(&mut self, interval: &Interval, seconds: f64) -> Option<f64> {
        let points = interval.least.iter().flatten();
        let third = points.clone().count().div_ceil(3);
        let (early, late) = (lowest(points.clone().take(third))?, lowest(points.rev().take(third))?);
        let previous = self.previous.replace(late);
        let spans = |from: &Point| (seconds / 4.0..3.0 * seconds).contains(&(late.0 - from.0));
        let from = Some(early).filter(spans).or(previous.filter(spans))?;
        Some(((late.1 - from.1) / (late.0 - from.0)).max(-0.5))
    }
}

fn lowest<'a>(points: impl Iterator<Item = &'a Point>) -> Option<Point> {
    points.copied().min_by(|a, b| a.1.total_cmp(&b.1))
}
