//! The order of the intervals, and the pace, length and window of each. Times are in seconds.

use std::time::Duration;

use tracing::debug;

use super::competition::CONTENDING_PROBE;
use super::intervals::{Measurement, Phase, Plan};
use super::startup::{TRAIN_PACE, TRAIN_PACKETS};
use super::{Model, mbps, ms};
use crate::Instant;

/// An interval's length does not depend on the round trip, so that near and far senders see a queue alike. Only
/// a slow sender takes longer, to have enough packets.
const LENGTHS: std::ops::RangeInclusive<f64> = 0.032..=0.2;
const INTERVAL_PACKETS: f64 = 16.0;
/// Probes and drains take this part of that.
const PROBE_LENGTH: f64 = 0.6;
const PROBE_PACKETS: f64 = 12.0;
/// A climbing probe queues at most this part of an interval, and lasts at least this long.
const CLIMB_QUEUE: f64 = 0.5;
const MIN_CLIMB: f64 = 0.002;
/// A drain goes this far below the loss that we make up for, or loss that is really ours could never be found out.
const DRAIN_MARGIN: f64 = 0.15;
const MAX_DRAIN: f64 = 0.4;

/// A queue is drained over at least this time, or twice as long as it takes to hear of it.
const DRAIN_TIME: f64 = 0.25;
/// Where there is a buffer, this much more queue than the target keeps the link busy.
const CUSHION: f64 = 0.0005;
/// While one stands, a sender of 10 Mbit/s gives up this share more, so that it empties. Faster ones give more.
const STANDING_TRIM: f64 = 0.04;
/// Jitter looks like a standing queue for a while, so that sets in over this many times the noise.
const STANDING_PER_NOISE: f64 = 100.0;
/// A queue shorter than this gets only a part of that.
const SHORT_QUEUE: f64 = 0.003;
const GAINS: std::ops::RangeInclusive<f64> = 0.5..=1.25;

/// The window only bounds the damage when ACKs stop or the model is wrong. It spans this many round trips,
/// and the time for which a host may be off its core.
const WINDOW_GAIN: f64 = 2.0;
const WINDOW_SLACK: f64 = 0.006;
const MIN_WINDOW: u64 = 16;

/// Above this share of the cap, there is nothing to probe for.
const NEAR_CAP: f64 = 0.99;

/// A pace that is off by this share does not wait for the next interval.
const URGENT_CHANGE: f64 = 0.2;
/// Within a phase, the log is told when the pace has moved by this share.
const LOGGED_CHANGE: f64 = 0.05;

#[derive(Debug, Default)]
pub(super) struct Outputs {
    pub(super) period: Duration,
    pub(super) window: u64,
    /// `None` until the first packet has left.
    phase: Option<Phase>,
    pace: f64,
    /// The share that the latest probe added.
    added: f64,
    /// What a probe needs to get a delay sample, where ACKs are rare.
    min_probe_length: f64,
    /// The phase and the pace that the log last named.
    logged: (Phase, f64),
}

impl Outputs {
    /// No ACK has timed a packet of this test.
    pub(super) fn lengthen_probes(&mut self, measured: &Measurement) {
        self.min_probe_length = (2.0 * measured.seconds).clamp(0.012, *LENGTHS.start());
    }
}

impl Model {
    pub(super) fn open_interval(&mut self, now: Instant, was_idle: bool) {
        if was_idle && self.intervals.is_empty() {
            self.delay.on_idle();
        }
        let phase = self.next_phase(now, was_idle);
        let plan = self.plan(phase, was_idle);
        self.outputs.phase = Some(phase);
        self.intervals.open(now, plan);
    }

    /// Ends an interval at cruising pace that is far off, or that keeps the next step of a climb waiting.
    pub(super) fn replan_if_urgent(&mut self) {
        let is_off = (self.cruising_pace() / self.outputs.pace - 1.0).abs() > URGENT_CHANGE;
        let may_climb = self.probing.is_climbing() && !self.intervals.holds_test();
        if self.outputs.phase == Some(Phase::Cruise) && (is_off || may_climb) {
            self.plan(Phase::Cruise, false);
            self.intervals.cut_short();
        }
    }

    /// After idling there is no queue of ours to drain, and a new flow deserves the full pace.
    fn next_phase(&mut self, now: Instant, was_idle: bool) -> Phase {
        let (rtt, is_contending) = (self.delay.base_rtt(), self.competition.is_contending());
        let is_testing = self.intervals.holds_test();
        match self.outputs.phase {
            None | Some(Phase::DipOut) => Phase::Cruise,
            Some(Phase::Train) if !was_idle => Phase::Drain,
            Some(Phase::Probe) if !was_idle && !self.probing.is_climbing() => Phase::Drain,
            Some(Phase::DipIn) if !was_idle => Phase::DipOut,
            _ if !is_contending && self.dips.take_turn(rtt) => Phase::DipIn,
            _ if is_testing => Phase::Cruise,
            _ if self.startup.awaits_train() => Phase::Train,
            _ if self.cap.is_some_and(|cap| self.cruising_pace() > NEAR_CAP * cap) => Phase::Cruise,
            _ => {
                let period = if is_contending { 8.0 * rtt.max(0.03) } else { self.probing.period(now, rtt) };
                let is_blocked = self.stood > 0.0 && !is_contending;
                if self.probing.take_turn(now, period, is_blocked) { Phase::Probe } else { Phase::Cruise }
            }
        }
    }

    fn interval_length(&self) -> f64 {
        (INTERVAL_PACKETS * self.full_packet() / self.bandwidth.estimate())
            .clamp(*LENGTHS.start(), *LENGTHS.end())
    }

    /// The share of the bandwidth that is left unused to bring the queue to its target.
    fn trim(&self) -> f64 {
        let queue = (self.delay.queue() - self.drained).max(0.0);
        let drain_time = (2.0 * (self.delay.base_rtt() + self.interval_length())).max(DRAIN_TIME);
        let aim = self.delay.target() + if self.delay.is_buffered() { CUSHION } else { 0.0 };
        let mut trim = (queue - aim) / drain_time;
        if self.stood > 0.0 {
            let size = (f64::from(mbps(self.bandwidth.estimate())) / 10.0).powf(0.3).clamp(0.5, 3.0);
            let certainty = (self.stood / (STANDING_PER_NOISE * self.delay.noise())).min(1.0);
            trim += STANDING_TRIM * certainty * size * (queue / SHORT_QUEUE).min(1.0);
        }
        1.0 - (1.0 - trim).clamp(*GAINS.start(), *GAINS.end())
    }

    /// The pace between probes.
    fn cruising_pace(&self) -> f64 {
        self.within_cap((self.bandwidth.estimate() * (1.0 - self.trim())).max(self.competition.held_rate()))
    }

    fn within_cap(&self, pace: f64) -> f64 {
        self.cap.map_or(pace, |cap| pace.min(cap))
    }

    /// Returns its pace and length. A drain of the same size follows, which must undercut the random loss.
    fn plan_probe(&mut self, cruising: f64) -> (f64, f64) {
        let size = match self.competition.is_contending() {
            true => CONTENDING_PROBE,
            false => self.probing.size(self.bandwidth.estimate()).max(1.1 * self.random_loss.rate()),
        };
        let size = self.within_cap(cruising * (1.0 + size)) / cruising - 1.0;
        self.outputs.added = size;
        let (pace, usual) = (cruising * (1.0 + size), self.interval_length());
        let length = if self.probing.is_climbing() {
            let brief =
                (usual * (CLIMB_QUEUE / size).min(1.0)).min((self.delay.base_rtt() / 4.0).max(MIN_CLIMB));
            // On a noisy path it has to queue more to be seen.
            brief + self.delay.target() / size.max(CLIMB_QUEUE)
        } else {
            PROBE_LENGTH * usual
        };
        (pace, length.max(self.outputs.min_probe_length).max(PROBE_PACKETS * self.full_packet() / pace))
    }

    /// Sets the outputs.
    pub(super) fn plan(&mut self, phase: Phase, follows_idle: bool) -> Plan {
        let (cruising, rtt, usual) = (self.cruising_pace(), self.delay.base_rtt(), self.interval_length());
        let (pace, length) = match phase {
            // Long enough for an ACK of its own, against which the train's delay is measured.
            Phase::Cruise if self.outputs.phase.is_none() => (cruising, rtt / 8.0),
            Phase::Cruise => (cruising, usual),
            Phase::Train => {
                let pace = self.within_cap(TRAIN_PACE);
                (pace, TRAIN_PACKETS * self.full_packet() / pace)
            }
            // An ACK times the newest packet, so nothing may follow the train until one has left.
            Phase::Drain if self.startup.awaits_train() => {
                let gap = (rtt / 10.0).clamp(0.001, 0.01);
                (self.within_cap(self.packet_size / gap), gap / 2.0)
            }
            Phase::Probe => self.plan_probe(cruising),
            Phase::Drain => {
                let least =
                    if self.is_loss_unexplained { self.random_loss.rate() + DRAIN_MARGIN } else { 0.0 };
                (cruising * (1.0 - self.outputs.added.max(least).min(MAX_DRAIN)), PROBE_LENGTH * usual)
            }
            Phase::DipIn | Phase::DipOut => (cruising / 2.0, usual),
        };
        let span = WINDOW_GAIN * (rtt + self.delay.target() + self.delay.queue()) + WINDOW_SLACK;
        let bytes = cruising.max(self.bandwidth.estimate()) * span + (pace - cruising).max(0.0) * length;
        self.outputs.window = (bytes / self.packet_size) as u64 + MIN_WINDOW * u64::from(self.jumbo_factor);
        self.outputs.period = Duration::from_secs_f64(self.packet_size / pace);
        self.outputs.pace = pace;
        self.log_pace(phase, pace / cruising);
        Plan {
            phase,
            pace,
            length: Duration::from_secs_f64(length.max(1e-5)),
            gains: self.bandwidth.gains(),
            is_held: cruising <= self.competition.held_rate(),
            follows_idle,
        }
    }

    /// The pace can be worked out from the event.
    fn log_pace(&mut self, phase: Phase, gain: f64) {
        let (pace, (logged_phase, logged_pace)) = (self.outputs.pace, self.outputs.logged);
        if phase == logged_phase && (pace - logged_pace).abs() <= LOGGED_CHANGE * logged_pace {
            return;
        }
        self.outputs.logged = (phase, pace);
        debug!(
            ?phase,
            pace_mbps = mbps(pace),
            window = self.outputs.window,
            gain = gain as f32,
            bandwidth_mbps = mbps(self.bandwidth.estimate()),
            trim = self.trim() as f32,
            held_mbps = mbps(self.competition.held_rate()),
            base_rtt_ms = ms(self.delay.base_rtt()),
            queue_ms = ms(self.delay.queue()),
            target_ms = ms(self.delay.target()),
            noise_ms = ms(self.delay.noise()),
            random_loss = self.random_loss.rate() as f32,
            "pace set"
        );
    }
}
