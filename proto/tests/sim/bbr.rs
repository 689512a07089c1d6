//! A competitor: BBR version 1 (draft-cardwell-iccrg-bbr-congestion-control-00), with Linux's allowance for
//! aggregated ACKs. It needs outcomes in the order of sending.

use std::collections::VecDeque;
use std::time::Duration;

use longhaul_proto::Instant;
use longhaul_proto::congestion::{Ack, Controller, Loss, Outcome, Setup};

const HIGH_GAIN: f64 = 2.885;
const CYCLE: [f64; 8] = [1.25, 0.75, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0];
const FILTER_ROUNDS: usize = 10;
const RTT_LIFE: Duration = Duration::from_secs(10);
const PROBE_RTT_TIME: Duration = Duration::from_millis(200);
const MIN_WINDOW: f64 = 4.0;

#[derive(Clone, Copy, Default, PartialEq)]
enum Mode {
    #[default]
    Startup,
    Drain,
    /// The place in the cycle, and when it was entered.
    ProbeBandwidth(usize, Instant),
    /// When it may end, once the flight has shrunk.
    ProbeRtt(Option<Instant>),
}

/// Where a delivery rate sample begins.
#[derive(Clone, Copy, Default)]
struct Mark {
    delivered: u64,
    delivered_at: Instant,
    first_sent_at: Instant,
}

/// All in packets.
#[derive(Default)]
pub(crate) struct Bbr {
    mode: Mode,
    mark: Mark,
    under_way: VecDeque<Mark>,
    /// What the ACK at hand has settled: the newest arrival, and the counts.
    newest: Option<(Mark, Instant)>,
    acked: f64,
    lost: f64,
    round: usize,
    round_end: u64,
    /// The most of each recent round.
    rates: [f64; FILTER_ROUNDS],
    extra_acked: [f64; FILTER_ROUNDS],
    aggregate: (Instant, f64),
    min_rtt: (Duration, Instant),
    /// The last rate that was a clear gain, and the rounds since.
    plateau: (f64, u32),
    window: f64,
    prior_window: f64,
    /// Recovery lasts until a packet that was sent after this has arrived.
    recovering_since: Option<Instant>,
    pace: f64,
}

impl Bbr {
    fn bandwidth(&self) -> f64 {
        self.rates.into_iter().fold(0.0, f64::max)
    }

    fn bdp(&self) -> f64 {
        self.bandwidth() * self.min_rtt.0.as_secs_f64()
    }

    fn is_full(&self) -> bool {
        self.plateau.1 >= 3
    }

    fn sample(&mut self, now: Instant, from: Mark, sent_at: Instant) {
        if from.delivered >= self.round_end {
            self.round_end = self.mark.delivered;
            self.round = (self.round + 1) % FILTER_ROUNDS;
            if !matches!(self.mode, Mode::ProbeRtt(_)) {
                self.rates[self.round] = 0.0;
            }
            self.extra_acked[self.round] = 0.0;
            let is_growing = !self.is_full() && self.bandwidth() >= 1.25 * self.plateau.0;
            self.plateau =
                if is_growing { (self.bandwidth(), 0) } else { (self.plateau.0, self.plateau.1 + 1) };
        }
        let elapsed = (sent_at - from.first_sent_at).max(now - from.delivered_at).max(self.min_rtt.0);
        let rate = (self.mark.delivered - from.delivered) as f64 / elapsed.as_secs_f64();
        self.rates[self.round] = self.rates[self.round].max(rate);
        self.mark.delivered_at = now;
        self.mark.first_sent_at = sent_at;

        let mut expected = self.bandwidth() * (now - self.aggregate.0).as_secs_f64();
        if self.aggregate.1 <= expected {
            self.aggregate = (now, 0.0);
            expected = 0.0;
        }
        self.aggregate.1 += self.acked;
        self.extra_acked[self.round] = self.extra_acked[self.round].max(self.aggregate.1 - expected);
    }

    fn advance_mode(&mut self, now: Instant) {
        let in_flight = self.under_way.len() as f64;
        let cruise = Mode::ProbeBandwidth(2 + (now - Instant::ZERO).subsec_micros() as usize % 6, now);
        self.mode = match self.mode {
            Mode::Startup if self.is_full() => Mode::Drain,
            Mode::Drain if in_flight <= self.bdp() => cruise,
            Mode::ProbeBandwidth(phase, since) => {
                let is_over = now - since > self.min_rtt.0;
                let moves_on = match phase {
                    0 => is_over && (self.lost > 0.0 || in_flight + self.acked >= CYCLE[0] * self.bdp()),
                    1 => is_over || in_flight <= self.bdp(),
                    _ => is_over,
                };
                if moves_on { Mode::ProbeBandwidth((phase + 1) % CYCLE.len(), now) } else { self.mode }
            }
            Mode::ProbeRtt(None) if in_flight <= MIN_WINDOW => Mode::ProbeRtt(Some(now + PROBE_RTT_TIME)),
            Mode::ProbeRtt(Some(end)) if now >= end => {
                self.min_rtt.1 = now;
                self.window = self.window.max(self.prior_window);
                if self.is_full() { cruise } else { Mode::Startup }
            }
            mode => mode,
        };
    }

    fn set_outputs(&mut self, now: Instant, newest_sent_at: Instant) {
        let (pace_gain, window_gain) = match self.mode {
            Mode::Startup => (HIGH_GAIN, HIGH_GAIN),
            Mode::Drain => (1.0 / HIGH_GAIN, HIGH_GAIN),
            Mode::ProbeBandwidth(phase, _) => (CYCLE[phase], 2.0),
            Mode::ProbeRtt(_) => (1.0, 1.0),
        };
        let pace = 0.99 * pace_gain * self.bandwidth();
        self.pace = if self.is_full() { pace.max(10.0) } else { self.pace.max(pace) };

        self.window = (self.window - self.lost).max(1.0);
        match self.recovering_since {
            None if self.lost > 0.0 => {
                self.recovering_since = Some(now);
                self.prior_window = self.window + self.lost;
                self.window = self.under_way.len() as f64;
            }
            Some(since) if newest_sent_at > since && self.lost == 0.0 => {
                self.recovering_since = None;
                self.window = self.window.max(self.prior_window);
            }
            _ => {}
        }
        let extra = self.extra_acked.into_iter().fold(0.0, f64::max).min(0.1 * self.bandwidth());
        let target = window_gain * self.bdp() + extra + 6.0;
        let grown = self.window + self.acked;
        self.window = match self.mode {
            Mode::ProbeRtt(_) => MIN_WINDOW,
            _ if self.is_full() => grown.min(target).max(MIN_WINDOW),
            _ if self.window < target => grown,
            _ => self.window,
        };
    }
}

impl Controller for Bbr {
    fn init(&mut self, setup: &Setup) {
        *self = Self {
            window: 10.0,
            pace: HIGH_GAIN * 10.0 / setup.rtt.as_secs_f64(),
            min_rtt: (setup.rtt, setup.now),
            ..Self::default()
        };
    }

    fn on_packet_sent(&mut self, now: Instant, _number: u64, _bytes: usize) {
        if self.under_way.is_empty() {
            self.mark = Mark { delivered_at: now, first_sent_at: now, ..self.mark };
        }
        self.under_way.push_back(self.mark);
    }

    fn on_outcome(&mut self, outcome: &Outcome) {
        let mark = self.under_way.pop_front().expect("each outcome has its packet");
        if outcome.has_arrived() {
            self.mark.delivered += 1;
            self.acked += 1.0;
            self.newest = Some((mark, outcome.sent_at));
        } else {
            self.lost += 1.0;
        }
    }

    fn on_ack(&mut self, ack: &Ack) {
        let (Some((from, sent_at)), Some(timing)) = (self.newest.take(), ack.timing) else { return };
        self.sample(ack.now, from, sent_at);
        let has_expired = ack.now - self.min_rtt.1 > RTT_LIFE;
        if timing.rtt < self.min_rtt.0 || has_expired {
            self.min_rtt = (timing.rtt, ack.now);
        }
        if has_expired && !matches!(self.mode, Mode::ProbeRtt(_)) {
            self.mode = Mode::ProbeRtt(None);
            self.prior_window = self.window;
        }
        self.advance_mode(ack.now);
        self.set_outputs(ack.now, sent_at);
        self.acked = 0.0;
        self.lost = 0.0;
    }

    fn on_loss(&mut self, _loss: &Loss) {}

    fn period(&self) -> Duration {
        Duration::from_secs_f64(1.0 / self.pace)
    }

    fn window(&self) -> u64 {
        self.window as u64
    }
}
