//! A controller that models the path instead of reacting to loss. `docs/congestion.md` explains it whole.
//!
//! Time is cut into intervals, each sent at one pace. When the fate of an interval's packets is known, it says how
//! much got through the bottleneck, and the bandwidth follows that. The pace is the bandwidth, less what drains the
//! queue, and is now and then raised to look for more.

mod bandwidth;
mod competition;
mod delay;
mod dips;
mod intervals;
mod pacing;
mod probing;
mod random_loss;
mod startup;

use std::time::Duration;

use bandwidth::Bandwidth;
use competition::Competition;
use delay::{Delay, Queue};
use dips::Dips;
use intervals::{Intervals, Measurement, Phase};
use pacing::Outputs;
use probing::Probing;
use random_loss::{HEAVY_LOSS, MAX_RANDOM_LOSS, RandomLoss};
use startup::{INITIAL_PACKETS, MIN_INITIAL_RTT, Startup};
use tracing::{debug, trace};

use super::{Ack, Controller, Loss, MIN_CATCH_UP, Memory, Outcome, Rate, Setup};
use crate::Instant;

/// Packets per second below which the bandwidth never falls.
const MIN_BANDWIDTH: f64 = 16.0;
const MAX_CATCH_UP: Duration = Duration::from_millis(6);
/// A probe keeps what it has gained up to this share, however little of it got through.
const SURE_GAIN: f64 = 0.02;
/// Less random loss than this is not worth doubting.
const NOTABLE_LOSS: f64 = 0.005;

/// Bytes per second as the log shows them.
fn mbps(rate: f64) -> f32 {
    (rate * 8e-6) as f32
}

/// Seconds as the log shows them.
fn ms(seconds: f64) -> f32 {
    (seconds * 1e3) as f32
}

/// What one interval says about congestion. Times are in seconds.
#[derive(Clone, Copy, Debug)]
struct Signs {
    queue: Queue,
    /// How long the queue has not been empty.
    stood: f64,
    base_rtt: f64,
    noise: f64,
    target: f64,
    /// The shares that the bottleneck clearly dropped, and that it marked.
    overflow: f64,
    marks: f64,
    /// Whether TCP would have cut its window.
    is_congestion_event: bool,
    /// Whether there is loss, and no buffer is known that would tell a policer's from the path's own.
    is_loss_unexplained: bool,
}

/// The default controller. Rates are in bytes per second, and include packets that will be lost.
#[derive(Debug, Default)]
pub struct Model {
    cap: Option<f64>,
    /// The size in which the period and the window are given, and how many times that a jumbo packet is.
    packet_size: f64,
    jumbo_factor: u32,
    intervals: Intervals,
    delay: Delay,
    random_loss: RandomLoss,
    bandwidth: Bandwidth,
    startup: Startup,
    probing: Probing,
    dips: Dips,
    competition: Competition,
    /// From the latest [`Signs`].
    stood: f64,
    is_loss_unexplained: bool,
    /// The part of the queue that our own probe has built, and its drain takes back.
    drained: f64,
    in_flight: usize,
    outputs: Outputs,
}

impl Model {
    /// The model has to know its cap, or it would take a test that the cap has slowed for one that the path has.
    pub(super) fn capped(cap: Option<Rate>) -> Self {
        Self { cap: cap.map(|cap| cap.0.get() as f64 / 8.0), ..Self::default() }
    }

    fn full_packet(&self) -> f64 {
        self.packet_size * f64::from(self.jumbo_factor)
    }

    /// The time between two full packets.
    fn spacing(&self) -> Duration {
        self.period() * self.jumbo_factor
    }

    fn read_signs(&mut self, measured: &Measurement) -> Signs {
        let queue = self.delay.measure(measured, self.full_packet() / self.bandwidth.estimate());
        self.stood = if queue.stands() { self.stood + measured.step() } else { 0.0 };
        if measured.is_test && measured.loss() > HEAVY_LOSS && !queue.exceeds(0.003) {
            self.startup.suspect_overflow();
        }

        let is_drained = measured.plan.phase == Phase::Probe && !self.probing.is_climbing();
        self.drained = if is_drained { queue.growth().max(0.0) } else { 0.0 };

        let (random, is_buffered) = (self.random_loss.rate(), self.delay.is_buffered());
        let is_suspect = self.startup.suspects_overflow();
        let is_queued = is_suspect || queue.exceeds(if is_buffered { 0.001 } else { 0.0 });
        self.random_loss.observe(measured, self.bandwidth.estimate(), is_queued, is_buffered);
        if self.random_loss.rate() > 2.0 * random + 0.02 {
            self.probing.trust();
        }
        let overflow = self.random_loss.overflow(measured, is_suspect || queue.remains());
        self.delay.note_depth(measured, overflow > 0.0);
        if self.delay.take_fall() {
            // What was lost at the old base may have overflowed.
            self.random_loss = RandomLoss::default();
        }

        let has_loss = overflow > 0.0 || self.random_loss.rate() > NOTABLE_LOSS;
        self.is_loss_unexplained = has_loss && !self.delay.is_buffered();
        let marks = measured.marked / measured.packets;
        let is_hit = overflow > 0.0 || marks > 0.0 || self.random_loss.is_surprising(measured);
        Signs {
            queue,
            stood: self.stood,
            base_rtt: self.delay.base_rtt(),
            noise: self.delay.noise(),
            target: self.delay.target(),
            overflow,
            marks,
            is_congestion_event: is_hit && queue.remains(),
            is_loss_unexplained: self.is_loss_unexplained,
        }
    }

    fn learn(&mut self, now: Instant, measured: &Measurement) {
        let signs = self.read_signs(measured);
        trace!(
            phase = ?measured.plan.phase,
            packets = measured.packets,
            offered_mbps = mbps(measured.offered()),
            loss = measured.loss() as f32,
            overflow = signs.overflow as f32,
            marks = signs.marks as f32,
            queue_ms = ms(signs.queue.after),
            was_backlogged = measured.was_backlogged,
            "interval measured"
        );
        if self.dips.observe(measured, &signs) {
            self.delay.reset_base(measured);
            debug!(from_ms = ms(signs.base_rtt), to_ms = ms(self.delay.base_rtt()), "base delay reset");
            self.bandwidth.undo(std::mem::take(&mut self.stood));
            self.probing.undo();
            return;
        }
        self.probing.observe(measured, &signs);
        if measured.is_test {
            self.judge_test(now, measured, &signs);
        } else if measured.plan.phase == Phase::Cruise {
            self.judge_cruise(now, measured, &signs);
        }
        self.competition.observe(now, measured, &signs, &mut self.bandwidth);
    }

    fn judge_test(&mut self, now: Instant, measured: &Measurement, signs: &Signs) {
        let is_loss_unknown = !self.startup.is_over() && !signs.queue.remains();
        let random = if is_loss_unknown { MAX_RANDOM_LOSS } else { self.random_loss.rate() };
        let rate = bandwidth::tested(measured, signs, random);
        if rate.is_none() {
            self.outputs.lengthen_probes(measured);
        }
        if measured.plan.phase == Phase::Train {
            let rate = rate.unwrap_or(0.0);
            self.bandwidth.raise_to(self.startup.on_train(rate, signs.base_rtt));
            self.competition.on_train(rate);
            return;
        }
        let Some(rate) = rate else { return };
        let (before, offered) = (self.bandwidth.estimate(), measured.offered());
        if self.competition.is_contending() {
            self.competition.on_probe(rate);
        } else if rate > before && signs.marks < 0.5 {
            // The less of its probe got through, the larger our share already is.
            let part =
                if self.probing.is_climbing() { 1.0 } else { (rate - before) / (offered - before).max(1.0) };
            let least = (rate - before).min(SURE_GAIN * before);
            self.bandwidth.raise_to(before + ((rate - before) * part.min(1.0)).max(least));
        }
        if measured.was_backlogged {
            let is_clear = !signs.queue.remains() && signs.overflow == 0.0 && signs.marks == 0.0;
            let found_room = is_clear && rate > before.midpoint(offered);
            self.probing.judge(now, found_room, signs);
            if !self.startup.is_over() {
                self.startup.on_probe(found_room);
            }
            if !found_room && self.startup.is_over() {
                self.probing.stop_climbing();
            }
        }
    }

    fn judge_cruise(&mut self, now: Instant, measured: &Measurement, signs: &Signs) {
        // A policer is known to drop, so there no loss is too small to count.
        let dropped =
            if self.probing.is_wary(now) { self.random_loss.excess(measured) } else { signs.overflow };
        self.bandwidth.track(measured, signs, dropped);
        if !self.startup.is_over() {
            self.bandwidth.scale(self.startup.on_cruise(measured, signs));
        }
        if self.startup.is_over() && (signs.queue.stands() || signs.overflow > 0.0) {
            self.probing.stop_climbing();
        }
        if signs.overflow > 0.0 && !self.delay.is_buffered() {
            self.probing.on_policed(now);
        }
        if signs.overflow > 0.0 && !signs.queue.remains() {
            self.competition.limit(0.8 * self.bandwidth.estimate());
        }
    }
}

impl Controller for Model {
    fn init(&mut self, setup: &Setup) {
        let packet_size = setup.packet_size as f64;
        let initial = INITIAL_PACKETS * packet_size / setup.rtt.as_secs_f64().max(MIN_INITIAL_RTT);
        *self = Self {
            cap: self.cap,
            packet_size,
            jumbo_factor: 1,
            delay: Delay::new(setup.rtt),
            bandwidth: Bandwidth::new(initial, MIN_BANDWIDTH * packet_size),
            startup: Startup::new(),
            probing: Probing::new(),
            ..Self::default()
        };
        self.plan(Phase::Cruise, true);
    }

    fn on_packet_sent(&mut self, now: Instant, _number: u64, bytes: usize) {
        if bytes as f64 >= self.full_packet() + self.packet_size {
            self.jumbo_factor = (bytes as f64 / self.packet_size) as u32;
        }
        let is_window_full = self.in_flight + 2 * bytes >= self.window() as usize * self.packet_size as usize;
        if let Some(was_idle) = self.intervals.close_if_over(now, self.spacing()) {
            self.open_interval(now, was_idle);
        }
        self.intervals.on_sent(now, bytes, is_window_full);
        self.in_flight += bytes;
    }

    fn on_outcome(&mut self, outcome: &Outcome) {
        self.in_flight = self.in_flight.saturating_sub(outcome.bytes);
        self.intervals.on_outcome(outcome);
    }

    fn on_ack(&mut self, ack: &Ack) {
        if let Some(timing) = &ack.timing {
            self.delay.on_timing(timing);
            self.intervals.on_timing(timing, ack.marked);
        }
        while let Some(measured) = self.intervals.take_measurement(ack.now, self.spacing()) {
            self.learn(ack.now, &measured);
            self.replan_if_urgent();
        }
    }

    fn on_loss(&mut self, _loss: &Loss) {}

    fn memory(&self) -> Option<Memory> {
        if self.startup.awaits_train() {
            return self.startup.memory;
        }
        Some(Memory { bandwidth: self.bandwidth.estimate(), base_rtt: self.delay.base_rtt() })
    }

    fn recall(&mut self, memory: Option<Memory>) {
        self.startup.memory = memory;
    }

    /// The packet after the train closes its interval.
    fn wants_padding(&self) -> bool {
        self.startup.awaits_train() && !self.intervals.holds_closed_test()
    }

    fn window_spans_holes(&self) -> bool {
        false
    }

    /// A late host idles the link. Making up for it leaves a queue, which covers the next time.
    fn catch_up(&self) -> Duration {
        Duration::from_secs_f64(self.probing.queue_held().max(0.0)).clamp(MIN_CATCH_UP, MAX_CATCH_UP)
    }

    fn period(&self) -> Duration {
        self.outputs.period
    }

    fn window(&self) -> u64 {
        self.outputs.window
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;
    use crate::congestion::{Fate, Timing};

    #[test]
    fn jumbo_packets_climb_to_a_low_cap_as_small_ones_do() {
        for size in [1500, 3000, 9014] {
            let (rtt, cap) = (Duration::from_millis(10), Rate(40_000_000.try_into().unwrap()));
            let (mut model, mut now, mut under_way) =
                (Model::capped(Some(cap)), Instant::ZERO, VecDeque::new());
            model.init(&Setup { now, packet_size: 1500, max_window: u64::MAX, rtt });
            for number in 0..3000 {
                // A path starts with small packets.
                let bytes = if number < 100 { 1500 } else { size };
                while let Some((sent_at, bytes)) = under_way.pop_front_if(|&mut (at, _)| at + rtt <= now) {
                    model.on_outcome(&Outcome { sent_at, bytes, fate: Fate::Arrived });
                    let timing = Some(Timing { sent_at, rtt, transit: 0.0 });
                    let (arrival_speed, capacity) = (None, None);
                    model.on_ack(&Ack { now, delivered: 0, rtt, arrival_speed, capacity, timing, marked: 0 });
                }
                model.on_packet_sent(now, number, bytes);
                under_way.push_back((now, bytes));
                now = now + model.period().mul_f64(bytes as f64 / 1500.0);
            }
            assert!(mbps(model.bandwidth.estimate()) > 39.0, "{size}: {model:?}");
        }
    }
}
