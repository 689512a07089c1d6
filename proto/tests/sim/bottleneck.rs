//! What one direction of a simulated path does to a packet: whether it arrives, and when.

use std::time::Duration;

use longhaul_proto::Instant;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::trace::Trace;

/// CoDel's defaults (RFC 8289, section 4).
const CODEL_TARGET: Duration = Duration::from_millis(5);
const CODEL_INTERVAL: Duration = Duration::from_millis(100);
/// Jitter wanders from one random value to the next in this time.
const JITTER_STEP: Duration = Duration::from_millis(40);

pub(crate) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Queue {
    DropTail,
    CoDel,
    /// Drops where it would queue, and delays nothing. Its bucket is as long as the queue would be.
    Policer,
}

/// Extra delay of up to this much, which reorders nothing.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Jitter {
    None,
    /// Drawn for each packet, which then holds up those behind it.
    PerPacket(Duration),
    Wandering(Duration),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub(crate) megabits: f64,
    /// Takes the place of `megabits`, and of `delay` if it has delays. The queue holds what it would at `megabits`.
    pub(crate) trace: Option<&'static Trace>,
    /// One way.
    pub(crate) delay: Duration,
    pub(crate) jitter: Jitter,
    /// The route is a third longer in every second period of this length.
    pub(crate) route_period: Option<Duration>,
    /// Packets arrive in clumps, this far apart.
    pub(crate) clumping: Duration,
    pub(crate) queue: Duration,
    pub(crate) discipline: Queue,
    pub(crate) loss: f64,
    pub(crate) duplication: f64,
    /// The share of packets that arrive `lateness` late.
    pub(crate) reordering: f64,
    pub(crate) lateness: Duration,
    /// How many packets a loss takes with it, on average.
    pub(crate) burst: f64,
    /// Larger IP packets vanish.
    pub(crate) mtu: usize,
    /// A packet that waits longer than this gets an ECN mark.
    pub(crate) mark_after: Duration,
}

impl Shape {
    pub(crate) const CLEAN: Self = Self {
        megabits: 100.0,
        trace: None,
        delay: Duration::from_millis(25),
        jitter: Jitter::None,
        route_period: None,
        clumping: Duration::ZERO,
        queue: Duration::from_millis(50),
        discipline: Queue::DropTail,
        loss: 0.0,
        duplication: 0.0,
        reordering: 0.0,
        lateness: Duration::from_millis(5),
        burst: 1.0,
        mtu: usize::MAX,
        mark_after: Duration::MAX,
    };

    /// With a queue of half the round trip, or 10 ms.
    pub(crate) fn path(megabits: f64, rtt: u64, loss: f64) -> Self {
        Self { megabits, delay: ms(rtt) / 2, queue: ms((rtt / 2).max(10)), loss, ..Self::CLEAN }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Delivery {
    pub(crate) at: Instant,
    /// The time in the queue.
    pub(crate) wait: Duration,
    pub(crate) is_marked: bool,
}

/// RFC 8289, section 5. The queue is first in, first out, so a packet can be judged when it joins.
#[derive(Default)]
struct CoDel {
    /// When the wait will have been above the target for an interval.
    above_until: Option<Instant>,
    is_dropping: bool,
    drop_next: Instant,
    count: u32,
    last_count: u32,
}

impl CoDel {
    fn drops(&mut self, now: Instant, wait: Duration) -> bool {
        if wait < CODEL_TARGET {
            self.above_until = None;
            self.is_dropping = false;
            return false;
        }
        if now < *self.above_until.get_or_insert(now + CODEL_INTERVAL) {
            return false;
        }
        if !self.is_dropping {
            let recent = self.count - self.last_count;
            self.count = if now - self.drop_next < 16 * CODEL_INTERVAL { recent.max(1) } else { 1 };
            self.last_count = self.count;
            self.is_dropping = true;
            self.drop_next = now;
        } else if now >= self.drop_next {
            self.count += 1;
        } else {
            return false;
        }
        self.drop_next = self.drop_next + CODEL_INTERVAL.div_f64(f64::from(self.count).sqrt());
        true
    }
}

pub(crate) struct Bottleneck {
    pub(crate) random: StdRng,
    /// Packets that the queue has dropped.
    pub(crate) overflowed: u64,
    busy_until: Instant,
    /// The trace's first opportunity that is not taken, and the bytes that it has carried.
    opportunity: (u64, usize),
    codel: CoDel,
    is_in_burst: bool,
    /// The wandering jitter's current step, and its values at the two ends of that.
    wander: (u32, f64, f64),
    last_arrival: Instant,
}

impl Bottleneck {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            random: StdRng::seed_from_u64(seed),
            overflowed: 0,
            busy_until: Instant::ZERO,
            opportunity: (0, 0),
            codel: CoDel::default(),
            is_in_burst: false,
            wander: (0, 0.0, 0.0),
            last_arrival: Instant::ZERO,
        }
    }

    /// `bytes` is the length of the Ethernet frame.
    pub(crate) fn carry(&mut self, shape: &Shape, now: Instant, bytes: usize) -> Option<Delivery> {
        let Some((wait, departure)) = self.enqueue(shape, now, bytes) else {
            self.overflowed += 1;
            return None;
        };
        if self.loses(shape) {
            return None;
        }
        let at = self.propagate(shape, departure);
        Some(Delivery { at, wait, is_marked: wait >= shape.mark_after })
    }

    /// Returns how long the packet waits, and when it leaves.
    fn enqueue(&mut self, shape: &Shape, now: Instant, bytes: usize) -> Option<(Duration, Instant)> {
        if let Some(trace) = shape.trace {
            return self.enqueue_by_trace(shape, trace, now, bytes);
        }
        let wait = self.busy_until - now;
        if wait > shape.queue || (shape.discipline == Queue::CoDel && self.codel.drops(now + wait, wait)) {
            return None;
        }
        self.busy_until = now + wait + Duration::from_nanos((8e3 * bytes as f64 / shape.megabits) as u64);
        Some(if shape.discipline == Queue::Policer { (Duration::ZERO, now) } else { (wait, self.busy_until) })
    }

    fn enqueue_by_trace(
        &mut self,
        shape: &Shape,
        trace: &Trace,
        now: Instant,
        bytes: usize,
    ) -> Option<(Duration, Instant)> {
        let first = trace.first_from(now);
        let (next, used) = self.opportunity.max((first, 0));
        let room = shape.queue.as_secs_f64() * shape.megabits * 1e6 / 8.0 / Trace::BYTES as f64;
        if (next - first) as f64 > room {
            return None;
        }
        let used = used + bytes;
        self.opportunity = (next + (used / Trace::BYTES) as u64, used % Trace::BYTES);
        let departure = trace.time_of(next + ((used - 1) / Trace::BYTES) as u64);
        Some((departure - now, departure))
    }

    fn loses(&mut self, shape: &Shape) -> bool {
        let Shape { loss, burst, .. } = *shape;
        let chance = match self.is_in_burst {
            _ if burst == 1.0 => loss,
            true => 1.0 - 1.0 / burst,
            false => loss / burst / (1.0 - loss),
        };
        self.is_in_burst = chance > 0.0 && self.random.random_bool(chance);
        self.is_in_burst
    }

    fn propagate(&mut self, shape: &Shape, departure: Instant) -> Instant {
        let time = departure - Instant::ZERO;
        let mut delay = shape.trace.and_then(|trace| trace.delay_at(departure)).unwrap_or(shape.delay);
        if shape.route_period.is_some_and(|period| (time.div_duration_f64(period) as u64) % 2 == 1) {
            delay += delay / 3;
        }
        let mut at = departure + delay + self.jitter(shape.jitter, time);
        if !shape.clumping.is_zero() {
            at = Instant::ZERO
                + shape.clumping * (at - Instant::ZERO).div_duration_f64(shape.clumping).ceil() as u32;
        }
        // A shorter route overtakes, but jitter does not.
        if shape.trace.is_some() || !matches!(shape.jitter, Jitter::None) {
            at = at.max(self.last_arrival);
        }
        self.last_arrival = at;
        at
    }

    fn jitter(&mut self, jitter: Jitter, time: Duration) -> Duration {
        match jitter {
            Jitter::None => Duration::ZERO,
            Jitter::PerPacket(most) => most.mul_f64(self.random.random()),
            Jitter::Wandering(most) => {
                let steps = time.div_duration_f64(JITTER_STEP);
                if steps as u32 != self.wander.0 {
                    self.wander = (steps as u32, self.wander.2, self.random.random());
                }
                let (_, from, to) = self.wander;
                most.mul_f64(from + (to - from) * steps.fract())
            }
        }
    }
}
