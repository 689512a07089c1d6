//! Bare controllers that share one bottleneck, each with a round trip of its own.
//!
//! Packets have no contents and nothing is sent again, so this runs many times faster than a [`World`], and a bound
//! can be held against many seeds. Pacing and ACKs are timed as in a tunnel.
//!
//! [`World`]: crate::world::World

use std::collections::VecDeque;
use std::time::Duration;

use longhaul_proto::Instant;
use longhaul_proto::congestion::{Ack, Controller, Fate, Loss, Model, Outcome, Setup, Timing};
use rand::RngExt;

use crate::bbr::Bbr;
use crate::bottleneck::{Bottleneck, Delivery, Shape, ms};
use crate::cubic::Cubic;

const FRAME: usize = 1514;
const BATCH_TIME: Duration = Duration::from_micros(250);
/// A host wakes up to this late, which keeps senders from locking into step.
const LATENESS_NANOS: u64 = 50_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Tunnel,
    Cubic,
    Bbr,
}

impl Kind {
    /// The application's bytes in a full frame.
    fn payload(self) -> usize {
        if self == Self::Tunnel { 1418 } else { 1448 }
    }

    /// Linux sends a millisecond's worth of TCP at once, and at least two packets.
    fn batch_time(self, period: Duration) -> Duration {
        if self == Self::Tunnel { BATCH_TIME.min(40 * period) } else { ms(1).max(2 * period) }
    }

    fn ack_delay(self, rtt: Duration) -> Duration {
        if self == Self::Tunnel { (rtt / 16).clamp(BATCH_TIME, ms(5)) } else { ms(1) }
    }
}

/// What has become of a sender's packets.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub(crate) sent: u64,
    pub(crate) arrived: u64,
    pub(crate) waited: Duration,
}

struct Sender {
    kind: Kind,
    controller: Box<dyn Controller>,
    /// Added to the bottleneck's delay, each way.
    extra_delay: Duration,
    under_way: VecDeque<(Instant, Option<Delivery>)>,
    paid_until: Instant,
    send_at: Instant,
    /// When the next ACK leaves, and when it arrives.
    ack: Option<(Instant, Instant)>,
    last_ack: Instant,
    last_arrival: Instant,
    smoothed_rtt: Duration,
    last_fate: Fate,
    totals: Totals,
    longest_gap: Duration,
}

impl Sender {
    fn is_window_open(&self) -> bool {
        (self.under_way.len() as u64) < self.controller.window()
    }

    fn due_at(&self) -> Instant {
        // If all that is under way is lost, a ping brings that to light.
        let feedback_at = match (self.ack, self.under_way.back()) {
            (Some((_, at)), _) => at,
            (None, Some(&(sent_at, _))) => sent_at + self.smoothed_rtt * 9 / 8,
            (None, None) => return self.send_at,
        };
        if self.is_window_open() { feedback_at.min(self.send_at) } else { feedback_at }
    }

    fn send(&mut self, now: Instant, shape: &Shape, bottleneck: &mut Bottleneck) {
        let (period, catch_up) = (self.controller.period(), self.controller.catch_up());
        while self.paid_until <= now && self.is_window_open() {
            let mut delivery = bottleneck.carry(shape, now, FRAME);
            if let Some(delivery) = &mut delivery {
                delivery.at = delivery.at + self.extra_delay;
            }
            self.controller.on_packet_sent(now, self.totals.sent, FRAME);
            self.under_way.push_back((now, delivery));
            self.totals.sent += 1;
            self.paid_until = self.paid_until.max(now - catch_up.max(self.kind.batch_time(period))) + period;
        }
        let batch = self.kind.batch_time(period).saturating_sub(period);
        let lateness = Duration::from_nanos(bottleneck.random.random_range(1..LATENESS_NANOS));
        self.send_at = (self.paid_until + batch).max(now) + lateness;
    }

    fn plan_ack(&mut self, back: &Shape) {
        let Some(first) = self.under_way.iter().find_map(|&(_, delivery)| delivery) else { return };
        let delay = back.delay + self.extra_delay;
        let leaves = first.at.max(self.last_ack) + self.kind.ack_delay(2 * delay);
        let mut arrives = leaves + delay;
        if !back.clumping.is_zero() {
            let clumps = (arrives - Instant::ZERO).div_duration_f64(back.clumping).ceil();
            arrives = Instant::ZERO + back.clumping * clumps as u32;
        }
        self.ack = Some((leaves, arrives));
    }

    /// Takes an ACK that left at `left`, or the answer to a ping.
    fn settle(&mut self, now: Instant, left: Option<Instant>) {
        let count = match left {
            None => self.under_way.len(),
            Some(left) => {
                let is_known =
                    |(_, delivery): &&(_, Option<Delivery>)| delivery.is_none_or(|it| it.at <= left);
                let known = self.under_way.iter().take_while(is_known).count();
                self.under_way
                    .range(..known)
                    .rposition(|(_, delivery)| delivery.is_some())
                    .map_or(0, |at| at + 1)
            }
        };
        let oldest = self.totals.sent - self.under_way.len() as u64;
        let (mut timing, mut first_lost, mut marked) = (None, None, 0);
        for (number, (sent_at, delivery)) in (oldest..).zip(self.under_way.drain(..count)) {
            self.last_fate = if delivery.is_some() { Fate::Arrived } else { self.last_fate.then_lost() };
            self.controller.on_outcome(&Outcome { sent_at, bytes: FRAME, fate: self.last_fate });
            let (Some(delivery), Some(left)) = (delivery, left) else {
                first_lost.get_or_insert(number);
                continue;
            };
            if self.totals.arrived > 0 {
                self.longest_gap = self.longest_gap.max(delivery.at - self.last_arrival);
            }
            self.last_arrival = self.last_arrival.max(delivery.at);
            self.totals.arrived += 1;
            self.totals.waited += delivery.wait;
            marked += u32::from(delivery.is_marked && self.kind == Kind::Tunnel);
            timing = Some((sent_at, delivery.at, left));
        }
        let timing = timing.map(|(sent_at, arrived, left)| Timing {
            sent_at,
            rtt: (now - sent_at) - (left - arrived),
            transit: (arrived - sent_at).as_secs_f64(),
        });
        if let Some(timing) = timing {
            self.smoothed_rtt = (7 * self.smoothed_rtt + timing.rtt) / 8;
        }
        let (delivered, rtt) = (self.totals.arrived, self.smoothed_rtt);
        self.controller.on_ack(&Ack {
            now,
            delivered,
            rtt,
            arrival_speed: None,
            capacity: None,
            timing,
            marked,
        });
        if let Some(first) = first_lost {
            self.controller.on_loss(&Loss { first, next: self.totals.sent });
        }
        self.last_ack = left.unwrap_or(self.last_ack);
    }

    fn step(&mut self, now: Instant, shapes: &[Shape; 2], bottleneck: &mut Bottleneck) {
        match self.ack {
            Some((left, at)) if at <= now => {
                self.ack = None;
                self.settle(now, Some(left));
            }
            None if self.under_way.back().is_some_and(|last| last.0 + self.smoothed_rtt * 9 / 8 <= now) => {
                self.settle(now, None);
            }
            _ => {}
        }
        if self.send_at <= now {
            self.send(now, &shapes[0], bottleneck);
        }
        if self.ack.is_none() {
            self.plan_ack(&shapes[1]);
        }
    }
}

/// What a stretch of time has shown.
pub(crate) struct Report {
    /// Each sender's, in Mbit/s.
    pub(crate) goodputs: Vec<f64>,
    /// The share of all packets that the queue dropped.
    pub(crate) overflow: f64,
    /// The mean time in the queue, in milliseconds.
    pub(crate) queue: f64,
}

impl Report {
    pub(crate) fn total(&self) -> f64 {
        self.goodputs.iter().sum()
    }

    pub(crate) fn jain(&self) -> f64 {
        self.total().powi(2) / self.goodputs.len() as f64 / self.goodputs.iter().map(|x| x * x).sum::<f64>()
    }
}

pub(crate) struct Dumbbell {
    pub(crate) now: Instant,
    /// Forward, and back. ACKs meet only the delay and the clumping.
    pub(crate) shapes: [Shape; 2],
    bottleneck: Bottleneck,
    senders: Vec<Sender>,
    due: Vec<Instant>,
}

impl Dumbbell {
    /// The seed also picks the time at which it starts.
    pub(crate) fn new(shape: Shape, seed: u64) -> Self {
        let mut bottleneck = Bottleneck::new(seed);
        let now = Instant::ZERO + Duration::from_secs_f64(bottleneck.random.random_range(1.0..100.0));
        Self { now, shapes: [shape; 2], bottleneck, senders: Vec::new(), due: Vec::new() }
    }

    pub(crate) fn start(&mut self, kind: Kind) {
        self.start_further(kind, Duration::ZERO);
    }

    /// Starts a sender whose round trip is `extra` longer than the bottleneck's.
    pub(crate) fn start_further(&mut self, kind: Kind, extra: Duration) {
        let mut controller: Box<dyn Controller> = match kind {
            Kind::Tunnel => Box::<Model>::default(),
            Kind::Cubic => Box::<Cubic>::default(),
            Kind::Bbr => Box::<Bbr>::default(),
        };
        let (now, rtt) = (self.now, self.shapes[0].delay + self.shapes[1].delay + extra);
        controller.init(&Setup { now, packet_size: FRAME, max_window: u64::MAX, rtt });
        self.senders.push(Sender {
            kind,
            controller,
            extra_delay: extra / 2,
            under_way: VecDeque::new(),
            paid_until: now,
            send_at: now,
            ack: None,
            last_ack: now,
            last_arrival: now,
            smoothed_rtt: rtt,
            last_fate: Fate::Arrived,
            totals: Totals::default(),
            longest_gap: Duration::ZERO,
        });
        self.due.push(now);
    }

    /// Starts senders about a second apart.
    pub(crate) fn start_in_turn(&mut self, kinds: impl IntoIterator<Item = Kind>) {
        for kind in kinds {
            if !self.senders.is_empty() {
                self.run_for_about(ms(1000));
            }
            self.start(kind);
        }
    }

    /// Runs for a half to one and a half times `duration`, as the seed has it.
    pub(crate) fn run_for_about(&mut self, duration: Duration) {
        let duration = duration.mul_f64(self.bottleneck.random.random_range(0.5..1.5));
        self.run_for(duration);
    }

    pub(crate) fn run_for(&mut self, duration: Duration) -> Report {
        let before: Vec<Totals> = self.senders.iter().map(|sender| sender.totals).collect();
        let (end, overflowed) = (self.now + duration, self.bottleneck.overflowed);
        while let Some((next, &due)) = self.due.iter().enumerate().min_by_key(|&(_, due)| due)
            && due < end
        {
            self.now = self.now.max(due);
            self.senders[next].step(self.now, &self.shapes, &mut self.bottleneck);
            self.due[next] = self.senders[next].due_at();
        }
        self.now = end;

        let (mut all, mut goodputs) = (Totals::default(), Vec::new());
        for (sender, before) in self.senders.iter().zip(before) {
            let arrived = sender.totals.arrived - before.arrived;
            goodputs.push((arrived as usize * sender.kind.payload()) as f64 * 8e-6 / duration.as_secs_f64());
            all.sent += sender.totals.sent - before.sent;
            all.arrived += arrived;
            all.waited += sender.totals.waited - before.waited;
        }
        Report {
            goodputs,
            overflow: (self.bottleneck.overflowed - overflowed) as f64 / all.sent.max(1) as f64,
            queue: 1e3 * all.waited.as_secs_f64() / all.arrived.max(1) as f64,
        }
    }

    /// Runs until the link has been 90% busy for a round trip, or for 32 packets if they take longer. Returns when
    /// the first round trip of that ended, or `limit`.
    pub(crate) fn run_until_full(&mut self, limit: Duration) -> Duration {
        const STEPS: u32 = 8;
        let (start, packet_time) = (self.now, FRAME as f64 * 8e-6 / self.shapes[0].megabits);
        let span = (2 * self.shapes[0].delay).max(Duration::from_secs_f64(32.0 * packet_time));
        let mut passed = VecDeque::new();
        while self.now - start < limit + span {
            let sent: u64 = self.senders.iter().map(|sender| sender.totals.sent).sum();
            passed.push_back(sent - self.bottleneck.overflowed);
            if passed.len() > STEPS as usize {
                let packets = passed[STEPS as usize] - passed.pop_front().unwrap();
                if packets as f64 * packet_time >= 0.9 * span.as_secs_f64() {
                    return (self.now - start).saturating_sub(span) + 2 * self.shapes[0].delay;
                }
            }
            self.run_for(span / STEPS);
        }
        limit
    }

    /// The longest time in which none of the first sender's packets arrived.
    pub(crate) fn longest_gap(&self) -> Duration {
        self.senders[0].longest_gap
    }
}
