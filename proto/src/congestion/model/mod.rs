//! A controller that models the path instead of reacting to loss. `docs/congestion.md` explains it whole.
//!
//! Time is cut into intervals, each sent at one pace. When the fate of an interval's packets is known, it
//! says how much got through the bottleneck. The best recent answer is the bandwidth; the pace is that
//! bandwidth, trimmed by the signs of congestion, and now and then raised and lowered to look for more.

mod bandwidth;
mod base_delay;
mod cycle;
mod floor;
mod intervals;
mod random_loss;

use std::time::Duration;

use bandwidth::Bandwidth;
use base_delay::BaseDelay;
use cycle::{Cycle, Phase, STARTUP_GAIN};
use floor::Floor;
use intervals::{Intervals, Measurement};
use random_loss::RandomLoss;
use tracing::{debug, trace};

use super::{Ack, Controller, Loss, MIN_CATCH_UP, Outcome, Setup};
use crate::Instant;

/// Packets per round trip that the path is taken to carry, before anything is known.
const INITIAL_PACKETS: f64 = 32.0;
/// A short path is not a fast one for that.
const MIN_INITIAL_RTT: f64 = 0.040;
/// An interval is at least this long, in seconds and in packets, or noise would drown what it says.
const MIN_INTERVAL: f64 = 0.010;
const MIN_INTERVAL_PACKETS: f64 = 64.0;
const MIN_STARTUP_PACKETS: f64 = 24.0;
/// Packets per second below which the pace never falls.
const MIN_PACE: f64 = 16.0;

/// A standing queue is drained over this many intervals.
const DRAIN_INTERVALS: f64 = 4.0;
/// How much the pace falls per share of packets that overflow, and that carry an ECN mark.
const OVERFLOW_RESPONSE: f64 = 2.0;
const MARK_RESPONSE: f64 = 0.5;
const MIN_TRIM: f64 = 0.5;

/// The window only bounds the damage when ACKs stop or the model is wrong. It spans this many round trips,
/// and this many seconds in which a host may be off its core.
const WINDOW_GAIN: f64 = 2.0;
const WINDOW_SLACK: f64 = 0.006;
const MIN_WINDOW: f64 = 16.0;
const MAX_CATCH_UP: Duration = Duration::from_millis(6);

/// Within a phase, the log is told when the pace has moved by this share.
const LOGGED_CHANGE: f64 = 0.05;

/// Bytes per second as the log shows them.
fn mbps(rate: f64) -> f32 {
    (rate * 8e-6) as f32
}

/// Seconds as the log shows them.
fn ms(seconds: f64) -> f32 {
    (seconds * 1e3) as f32
}

/// What the latest intervals say about congestion.
#[derive(Debug, Default)]
struct Congestion {
    /// Seconds.
    queue: f64,
    /// The shares that overflowed and that were marked, in the last two intervals.
    overflow: [f64; 2],
    marks: [f64; 2],
}

/// A burst of loss, or our own probe, touches one interval. Congestion touches both.
fn lasting([latest, previous]: [f64; 2]) -> f64 {
    latest.min(previous)
}

/// The tunnel's default controller. Rates are in bytes per second, and include packets that will be lost.
#[derive(Debug, Default)]
pub struct Model {
    packet_size: f64,
    intervals: Intervals,
    bandwidth: Bandwidth,
    floor: Floor,
    random_loss: RandomLoss,
    base: BaseDelay,
    cycle: Cycle,
    congestion: Congestion,
    delivered: f64,
    in_flight: usize,
    period: Duration,
    window: u64,
    pace: f64,
    /// The phase and the pace that the log last named.
    logged: (Phase, f64),
}

impl Model {
    fn bandwidth(&self) -> f64 {
        let initial = INITIAL_PACKETS * self.packet_size / self.base.rtt().max(MIN_INITIAL_RTT);
        let measured = self.bandwidth.estimate();
        if self.cycle.is_starting() {
            measured.max(initial)
        } else {
            measured.max(MIN_PACE * self.packet_size)
        }
    }

    /// Seconds.
    fn interval_length(&self) -> f64 {
        let seconds_for = |packets| packets * self.packet_size / self.bandwidth();
        let length = if self.cycle.is_starting() {
            (self.base.rtt() / 4.0).max(seconds_for(MIN_STARTUP_PACKETS) / STARTUP_GAIN)
        } else {
            (self.base.rtt() / 2.0).max(seconds_for(MIN_INTERVAL_PACKETS))
        };
        length.max(MIN_INTERVAL)
    }

    /// The pace between probes.
    fn cruising_pace(&self) -> f64 {
        let Congestion { queue, overflow, marks } = self.congestion;
        let trim = queue / (DRAIN_INTERVALS * self.interval_length())
            + OVERFLOW_RESPONSE * lasting(overflow)
            + MARK_RESPONSE * lasting(marks);
        (self.bandwidth() * (1.0 - trim).max(MIN_TRIM)).max(self.floor.pace())
    }

    fn set_outputs(&mut self, phase: Phase) {
        let gain =
            self.cycle.gain(phase, self.congestion.queue / self.interval_length(), self.random_loss.rate());
        self.pace = gain * if phase == Phase::Startup { self.bandwidth() } else { self.cruising_pace() };
        self.period = Duration::from_secs_f64(self.packet_size / self.pace);

        let seconds = WINDOW_GAIN * (self.base.rtt() + self.congestion.queue) + WINDOW_SLACK;
        let mut packets = self.pace.max(self.bandwidth()) * seconds / self.packet_size + MIN_WINDOW;
        if phase == Phase::Startup {
            packets = packets.min(2.0 * (INITIAL_PACKETS + self.delivered / self.packet_size));
        }
        self.window = packets as u64;
        debug_assert!(self.pace > 0.0 && self.window > 0, "the sender would stop for good");
        self.log_pace(phase, gain);
    }

    /// The event holds every input of [`set_outputs`](Self::set_outputs), so the pace can be worked out from it.
    fn log_pace(&mut self, phase: Phase, gain: f64) {
        let (logged_phase, logged_pace) = self.logged;
        if phase == logged_phase && (self.pace - logged_pace).abs() <= LOGGED_CHANGE * logged_pace {
            return;
        }
        self.logged = (phase, self.pace);
        debug!(
            ?phase,
            pace_mbps = mbps(self.pace),
            window = self.window,
            gain = gain as f32,
            bandwidth_mbps = mbps(self.bandwidth()),
            floor_mbps = mbps(self.floor.pace()),
            base_rtt_ms = ms(self.base.rtt()),
            queue_ms = ms(self.congestion.queue),
            interval_ms = ms(self.interval_length()),
            overflow = lasting(self.congestion.overflow) as f32,
            marks = lasting(self.congestion.marks) as f32,
            random_loss = self.random_loss.rate() as f32,
            "pace set"
        );
    }

    fn learn(&mut self, now: Instant, measured: &Measurement) {
        let before = self.bandwidth();
        self.base.on_measurement(now, measured);
        let congestion = &mut self.congestion;
        if let Some(transit) = measured.least_transit {
            congestion.queue = (self.base.queue(transit) - self.base.tolerance()).max(0.0);
        }
        // A slow link's queue holds a packet or two even when it is not congested.
        let is_congested =
            congestion.queue > 2.0 * self.packet_size / before.min(measured.offered) + self.base.rtt() / 16.0;
        self.random_loss.observe(measured, before, is_congested);
        let overflow = self.random_loss.overflow(measured, is_congested);
        congestion.overflow = [overflow, congestion.overflow[0]];
        congestion.marks = [measured.marks, congestion.marks[0]];

        let Some(growth) = measured.queue_growth else { return };
        // While the loss rate is still being learnt, only what clearly exceeds it counts against us.
        let survival =
            if self.cycle.is_starting() { 1.0 - overflow } else { self.random_loss.survival(measured) };
        // A shrinking queue shows that the bottleneck is faster than we sent, but is no reason to expect more.
        let ceiling = (measured.offered * survival.min(1.0)).max(before);
        let through = (measured.offered * survival / (1.0 + growth)).min(ceiling);
        trace!(
            phase = ?measured.phase,
            packets = measured.packets,
            offered_mbps = mbps(measured.offered),
            through_mbps = mbps(through),
            loss = measured.loss as f32,
            overflow = overflow as f32,
            marks = measured.marks as f32,
            queue_growth = growth as f32,
            was_backlogged = measured.was_backlogged,
            "interval measured"
        );
        let lasting_overflow = lasting(self.congestion.overflow);
        let lasting_marks = lasting(self.congestion.marks);
        self.bandwidth.observe(measured, through);
        if lasting_overflow > 0.0 && measured.phase == Phase::Cruise {
            self.bandwidth.forget_older();
            self.cycle.on_overflow();
            debug!(
                overflow = lasting_overflow as f32,
                from_mbps = mbps(before),
                to_mbps = mbps(self.bandwidth()),
                "overflow lasts, so older bandwidth samples are dropped"
            );
        }
        self.floor.observe(
            measured,
            through,
            lasting_overflow + lasting_marks / 10.0,
            self.congestion.queue > 0.0,
        );
        self.cycle.on_measurement(measured, through, before, overflow, lasting_marks);
    }
}

impl Controller for Model {
    fn init(&mut self, setup: &Setup) {
        *self = Self {
            packet_size: setup.packet_size as f64,
            base: BaseDelay::new(setup.now, setup.rtt),
            ..Self::default()
        };
        self.set_outputs(Phase::Startup);
    }

    fn on_packet_sent(&mut self, now: Instant, _number: u64, bytes: usize) {
        let is_window_full = self.in_flight + 2 * bytes >= self.window as usize * self.packet_size as usize;
        if let Some(was_idle) = self.intervals.close_if_over(now, self.period) {
            let phase = self.cycle.next(now, was_idle, self.base.is_stale(now));
            self.set_outputs(phase);
            self.intervals.open(now, Duration::from_secs_f64(self.interval_length()), phase, self.pace);
        }
        self.intervals.on_sent(now, bytes, is_window_full);
        self.in_flight += bytes;
    }

    fn on_outcome(&mut self, outcome: &Outcome) {
        self.in_flight = self.in_flight.saturating_sub(outcome.bytes);
        if outcome.arrived {
            self.delivered += outcome.bytes as f64;
        }
        self.intervals.on_outcome(outcome);
    }

    fn on_ack(&mut self, ack: &Ack) {
        if let Some(timing) = &ack.timing {
            self.base.on_timing(ack.now, timing);
            self.intervals.on_timing(timing, ack.marked);
        }
        let was_starting = self.cycle.is_starting();
        while let Some(measured) = self.intervals.take_measurement(ack.now, self.period) {
            self.learn(ack.now, &measured);
        }
        if was_starting {
            // Overshoot is costly here, so the pace does not wait for the next interval.
            let phase = if self.cycle.is_starting() { Phase::Startup } else { Phase::Cruise };
            let pace = self.pace;
            self.set_outputs(phase);
            if (self.pace / pace - 1.0).abs() > 0.2 {
                self.intervals.cut_short();
            }
        }
    }

    fn on_loss(&mut self, _loss: &Loss) {}

    fn window_spans_holes(&self) -> bool {
        false
    }

    /// A late host idles the link. Making up for it leaves a queue, which covers the next time.
    fn catch_up(&self) -> Duration {
        Duration::from_secs_f64(self.cycle.queue_held() * self.interval_length() / 2.0)
            .clamp(MIN_CATCH_UP, MAX_CATCH_UP)
    }

    fn period(&self) -> Duration {
        self.period
    }

    fn window(&self) -> u64 {
        self.window
    }
}
