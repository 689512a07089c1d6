//! Keeps a share beside senders that do not yield to a queue. Rates are in bytes per second, and times in seconds.
//!
//! Tunnels drain any queue that they see, so among them this hardly acts. It holds a rate below which delay alone
//! does not push us, and how that moves depends on what the others have shown themselves to be.

use tracing::debug;

use super::Signs;
use super::bandwidth::Bandwidth;
use super::intervals::{Measurement, Phase};
use crate::Instant;

/// The held rate rises to this share of the bandwidth: among tunnels, and beside loss-based senders.
const HELD_SHARE: [f64; 2] = [0.6, 0.85];
const RISE_TIME: f64 = 2.0;
/// Among tunnels it fades, so a newcomer gets its share in a few times this.
const FADE_TIME: f64 = 5.0;
/// What has been lost to a competitor is taken back, if that was no longer ago than about this.
const PEAK_MEMORY: f64 = 40.0;
/// A newcomer has nothing to take back, and claims this part of its train's rate instead. The claim lapses once the
/// queue has been empty for so long.
const CLAIM: f64 = 0.7;
const CLAIM_TIME: f64 = 0.3;
/// A path that carries less than this share of the held rate has become narrower.
const REFUSED: f64 = 0.6;

/// A queue that creeps up for this long, although we yield, is a loss-based sender's: at first, and once we know.
const CREEP_TIME: [f64; 2] = [0.95, 0.45];
const MIN_CREEP: f64 = 0.002;
/// So is any queue that stands for this long.
const STANDING_TIME: f64 = 2.5;
/// No such sender keeps up this much overflow. A crowd that starts at once does, so its queue is no evidence.
const FLOOD: f64 = 0.03;
/// Slow senders have long intervals, and take this many times the excess longer to drain a queue.
const PATIENCE_INTERVALS: f64 = 8.0;
/// How long such a sender is taken to be there. It covers the time that CUBIC takes to fill a queue again.
const COMPETITOR_MEMORY: f64 = 20.0;
/// On a path with more noise than this, queues come and go by themselves.
const MAX_NOISE: f64 = 0.005;

/// CUBIC's constants (RFC 9438), and its Reno-friendly growth in packets per round trip.
const C: f64 = 0.4;
const BETA: f64 = 0.7;
const RENO_GROWTH: f64 = 0.53;
/// We grow only while a queue has stood for this long, so tunnels that are left alone stop. The gain makes up for it.
const GROWTH_DELAY: f64 = 0.25;
const GROWTH_GAIN: f64 = 1.2;
const MIN_CUT_SPACING: f64 = 0.8;

/// Overflow that keeps coming back for this long is caused by a sender that ignores it, as BBR does.
const OVERLOAD_TIME: f64 = 4.0;
/// It has to take this share of our packets, or so many a second.
const MIN_OVERLOAD: f64 = 0.01;
const MIN_DROP_RATE: f64 = 4.0;
/// The longest break in such overflow: among tunnels, and beside a competitor.
const OVERLOAD_GAP: [f64; 2] = [0.6, 1.6];
/// Then the evidence is gathered afresh, or tunnels could keep each other in this state when the cause has left.
const MAX_OVERLOAD_TIME: f64 = 24.0;
/// It also ends at this much overflow, which all tunnels on the link see at once.
const MAX_OVERFLOW: f64 = 0.14;
/// Beside such a sender we probe by this much every eight round trips, as it does, and hold a part of what gets
/// through. The more is dropped, the smaller the share at which that settles.
pub(super) const CONTENDING_PROBE: f64 = 0.4;
const CONTENDING_PART: f64 = 0.87;
const CONTENDING_GAIN: f64 = 0.4;

/// Overflow that has come back again and again.
#[derive(Debug, Default)]
struct Overload {
    age: f64,
    /// The share dropped in about the last second.
    mean: f64,
    /// What was dropped, in multiples of the least that counts, summed over that time.
    dropped: f64,
    /// The time and the packets since the last drop.
    calm: f64,
    calm_packets: f64,
}

#[derive(Debug, Default)]
pub(super) struct Competition {
    rate: f64,
    peak: f64,
    claim: f64,
    empty_for: f64,
    since_flood: f64,
    /// The queue: on average, and early and highest in the time that it has stood.
    mean_queue: f64,
    early_queue: f64,
    highest_queue: f64,
    /// For how much of that time we have been held, and how much longer a competitor is taken to be there.
    held_for: f64,
    competitor_for: f64,
    /// CUBIC's epoch: when it began, the rate before, and how long we have grown since.
    cut_at: Instant,
    before_cut: f64,
    grown_for: f64,
    overload: Overload,
    is_contending: bool,
}

impl Competition {
    pub(super) fn held_rate(&self) -> f64 {
        self.rate
    }

    /// Whether the link is kept overloaded by a sender that ignores loss.
    pub(super) fn is_contending(&self) -> bool {
        self.is_contending
    }

    fn has_competitor(&self) -> bool {
        self.competitor_for > 0.0
    }

    fn pick(&self, [among_tunnels, beside_competitor]: [f64; 2]) -> f64 {
        if self.has_competitor() { beside_competitor } else { among_tunnels }
    }

    pub(super) fn limit(&mut self, rate: f64) {
        self.rate = self.rate.min(rate);
    }

    pub(super) fn on_train(&mut self, rate: f64) {
        self.claim = CLAIM * rate;
    }

    /// A probe has passed the bottleneck at `rate`.
    pub(super) fn on_probe(&mut self, rate: f64) {
        self.rate += CONTENDING_GAIN * (CONTENDING_PART * rate - self.rate);
    }

    pub(super) fn observe(
        &mut self,
        now: Instant,
        measured: &Measurement,
        signs: &Signs,
        bandwidth: &mut Bandwidth,
    ) {
        if !measured.was_backlogged {
            return;
        }
        let (step, is_held) = (measured.step(), measured.plan.is_held && signs.queue.remains());
        self.held_for = if signs.queue.stands() { self.held_for + step * f64::from(is_held) } else { 0.0 };
        self.competitor_for -= step;
        let before = self.rate;
        self.watch_queue(signs, step);
        self.watch_overflow(measured, signs);
        if self.rate > before {
            // The path has yet to refuse what we take back.
            bandwidth.raise_to(self.rate);
        }
        let bandwidth = bandwidth.estimate();
        self.peak = (self.peak * (-step / PEAK_MEMORY).exp()).max(self.rate);
        if self.is_contending {
            self.competitor_for = self.competitor_for.max(OVERLOAD_TIME);
            self.begin_epoch();
            return;
        }

        let share = self.pick(HELD_SHARE) * bandwidth;
        if share > self.rate {
            self.rate += (share - self.rate) * step / RISE_TIME;
        } else if !self.has_competitor() {
            self.rate *= (-step / FADE_TIME).exp();
        }
        if is_held {
            self.follow_cubic(now, measured, signs, bandwidth);
        }
    }

    /// A newcomer's queue comes at once and is drained. CUBIC's reaches new heights slowly.
    fn watch_queue(&mut self, signs: &Signs, step: f64) {
        let queue = signs.queue.after;
        self.empty_for = if signs.queue.stands() { 0.0 } else { self.empty_for + step };
        if self.empty_for > CLAIM_TIME {
            self.claim = 0.0;
        }
        self.since_flood += step;
        if self.overload.mean > FLOOD && !self.is_contending {
            self.since_flood = 0.0;
            self.claim = 0.0;
        }
        let stood = signs.stood.min(self.since_flood);
        if stood < 0.15 {
            self.early_queue = queue;
            self.highest_queue = queue;
        }
        let creeps =
            queue > self.highest_queue.max(self.early_queue + MIN_CREEP) && queue < 1.4 * self.mean_queue;
        self.highest_queue = self.highest_queue.max(queue);
        self.mean_queue += (queue - self.mean_queue) * step / 0.5;
        let patience = if creeps { self.pick(CREEP_TIME) } else { STANDING_TIME };
        let patience = patience + PATIENCE_INTERVALS * (step - 0.032).max(0.0);
        if stood > patience + signs.base_rtt && signs.noise < MAX_NOISE {
            if !self.has_competitor() {
                debug!("the queue stays although we yield; competing as CUBIC does");
                self.rate = self.rate.max(0.9 * self.peak).max(std::mem::take(&mut self.claim));
                self.begin_epoch();
            }
            self.competitor_for = COMPETITOR_MEMORY;
        }
    }

    fn watch_overflow(&mut self, measured: &Measurement, signs: &Signs) {
        let (step, gap) = (measured.step(), self.pick(OVERLOAD_GAP).max(10.0 * signs.base_rtt));
        let overload = &mut self.overload;
        overload.mean += (signs.overflow - overload.mean) * step;
        let gives_up = self.is_contending && overload.mean > MAX_OVERFLOW;
        if gives_up {
            debug!("too much overflows; no longer competing");
            self.rate /= 2.0;
            self.competitor_for = 0.0;
        }
        if signs.is_congestion_event && measured.plan.phase == Phase::Cruise {
            overload.calm = 0.0;
            overload.calm_packets = 0.0;
        } else {
            overload.calm += step;
            overload.calm_packets += measured.packets;
        }
        let has_ceased = overload.calm > gap && overload.calm_packets > 100.0;
        if has_ceased || gives_up || overload.age > MAX_OVERLOAD_TIME {
            overload.age = 0.0;
            overload.dropped = 0.0;
            self.is_contending = false;
            return;
        }
        overload.age += step;
        let least = MIN_OVERLOAD.min(MIN_DROP_RATE * measured.seconds / measured.packets);
        overload.dropped += step * signs.overflow.min(0.2) / least;
        let is_harmful = self.held_for > OVERLOAD_TIME / 2.0 || overload.dropped > overload.age;
        if !self.is_contending && overload.age > OVERLOAD_TIME && is_harmful && signs.noise < MAX_NOISE {
            debug!("overflow goes on although we yield; competing as BBR does");
            self.is_contending = true;
            self.rate = self.rate.max(self.peak / 2.0);
        }
    }

    fn begin_epoch(&mut self) {
        self.before_cut = self.rate;
        self.grown_for = 0.0;
    }

    /// A rate is cut, and not a window, so a queue that only tunnels keep full drains after one overflow.
    fn follow_cubic(&mut self, now: Instant, measured: &Measurement, signs: &Signs, bandwidth: f64) {
        let rtt = signs.base_rtt + signs.queue.after;
        if self.has_competitor() && signs.stood >= GROWTH_DELAY {
            let per_packet = measured.bytes / measured.packets / rtt;
            let plateau = (self.before_cut / per_packet * (1.0 - BETA) / C).cbrt();
            self.grown_for += measured.step();
            let slope = (3.0 * C * (self.grown_for - plateau).powi(2)).max(RENO_GROWTH / rtt);
            self.rate += GROWTH_GAIN * slope * measured.step() * per_packet;
        }
        // Overflow that ends a sudden queue is someone's probe or start.
        let is_full = signs.is_congestion_event && self.mean_queue > 0.7 * signs.queue.after;
        let is_new = (measured.start - self.cut_at).as_secs_f64() > rtt.max(MIN_CUT_SPACING);
        if bandwidth < REFUSED * self.rate {
            self.rate = bandwidth;
            self.peak = BETA * bandwidth;
        } else if !(is_full && is_new) {
            return;
        }
        self.begin_epoch();
        self.rate *= BETA;
        self.cut_at = now;
    }
}
