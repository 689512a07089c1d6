//! The loads, and the figures that each yields. Data always flows from site `b` to site `a`.

use std::slice::from_ref;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use longhaul_bench::load::{Bulk, Latencies, MIB, Service, calls, fetches};
use longhaul_bench::{Counters, Direction, Emulator, Rate, Trace, wait_until};

use super::contest::{Contest, Kind, Sender};
use super::figure::Figure::*;
use super::figure::Figures;
use super::instance::{Instance, Layout};
use super::isolation::Mix;
use super::path::Path;
use super::scenario::ROUND_TRIP;
use super::startup;

pub(super) const WARM_UP: Duration = Duration::from_secs(4);
pub(super) const MEASURED: Duration = Duration::from_secs(8);
const CALLERS: u32 = 10;

/// Capacity counts as tracked from the first second with this much goodput and this little overflow.
const TRACKED_GOODPUT_PERCENT: f64 = 85.0;
const TRACKED_OVERFLOW_PERCENT: f64 = 2.0;
const SAMPLES_PER_SECOND: u32 = 10;
/// How long each capacity lasts, and so the figure of a contender that never tracks it.
const CAPACITY_SECONDS: u32 = 6;

/// Each round plays the next stretch of a trace.
const TRACE_STRETCH: Duration = Duration::from_secs(30);
const TRACE_QUEUE_PACKETS: usize = 500;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Workload {
    Bulk,
    /// A bulk flow on a recorded path.
    Replay(Trace),
    Fetch,
    /// A fresh contender fetches this many bytes.
    FirstFetch(u64),
    Ramp,
    Calls,
    CallsBesideBulk,
    Contest(Contest),
    ChangingCapacity,
    Mixed(Mix),
}

impl Workload {
    pub(super) fn layout(&self) -> Layout {
        match self {
            Self::Mixed(mix) => mix.layout(),
            Self::Contest(contest) => {
                Layout { has_twin: contest.count(Kind::Contender) > 1, ..Layout::default() }
            }
            _ => Layout { has_bulk: *self != Self::Calls, ..Layout::default() },
        }
    }

    pub(super) fn senders(&self) -> &[Sender] {
        match self {
            Self::Contest(contest) => &contest.senders,
            _ => const { &[Sender::of(Kind::Contender)] },
        }
    }

    /// There is one of `instances` for each sender.
    pub(super) fn run(&self, bottleneck: &Bottleneck, instances: &[Instance]) -> Result<Figures> {
        let serve = || instances[0].serve(0);
        match self {
            Self::Bulk => bottleneck.bulk(&serve()?),
            Self::Replay(trace) => bottleneck.replay(&serve()?, trace),
            Self::Fetch => bottleneck.fetch(&serve()?),
            Self::FirstFetch(length) => startup::first_fetch(bottleneck, &serve()?, *length),
            Self::Ramp => startup::ramp(bottleneck, &serve()?),
            Self::Calls => timed_calls(&serve()?),
            Self::CallsBesideBulk => bottleneck.calls_beside_bulk(&serve()?),
            Self::Contest(contest) => contest.run(bottleneck, instances),
            Self::ChangingCapacity => bottleneck.changing_capacity(&serve()?),
            Self::Mixed(mix) => mix.run(bottleneck, &instances[0]),
        }
    }
}

/// The path that a workload runs on.
pub(super) struct Bottleneck<'a> {
    pub(super) link: &'a Emulator,
    pub(super) path: Path,
    /// Counted from 1.
    pub(super) round: u64,
}

impl Bottleneck<'_> {
    fn bulk(&self, service: &Service) -> Result<Figures> {
        let flow = Bulk::start(service)?;
        sleep(WARM_UP);
        let mut figures = self.watch(flow, MEASURED)?;
        figures.insert(GoodputPercent, self.path.percent(figures[&GoodputMbit]));
        Ok(figures)
    }

    fn replay(&self, service: &Service, trace: &Trace) -> Result<Figures> {
        // Contenders take different times to come up, and all must meet the same stretch.
        self.rewind(trace);
        self.watch(Bulk::start(service)?, TRACE_STRETCH)
    }

    /// Plays `trace` from the start of this round's stretch.
    pub(super) fn rewind(&self, trace: &Trace) {
        let offset = TRACE_STRETCH * (self.round - 1) as u32;
        self.link.replay(Direction::BToA, trace, offset, TRACE_QUEUE_PACKETS);
    }

    /// Measures a flow for `period`, and ends it.
    fn watch(&self, flow: Bulk, period: Duration) -> Result<Figures> {
        let start = self.sample(from_ref(&flow));
        sleep(period);
        let end = self.sample(from_ref(&flow));
        let (before, after) = (&start.counters, &end.counters);
        let mut figures = Figures::from([
            (GoodputMbit, end.goodput_since(&start)),
            (OverflowPercent, overflow_percent(&Counters::default(), after)),
            (QueueMs, end.queue_ms_since(&start)),
            (LongestGapMs, flow.longest_gap().as_secs_f64() * 1e3),
        ]);
        if self.path.is_policed() {
            let dropped = (after.policed - before.policed) + (after.overflowed - before.overflowed);
            figures.insert(DroppedPercent, percent_of_offered(dropped, before, after));
        }
        flow.stop()?;
        Ok(figures)
    }

    fn fetch(&self, service: &Service) -> Result<Figures> {
        self.warm_up(service)?;
        Ok([(P50Ms, milliseconds(&fetches(service, MIB, MEASURED)?, 50.0))].into())
    }

    pub(super) fn warm_up(&self, service: &Service) -> Result<()> {
        let flow = Bulk::start(service)?;
        sleep(WARM_UP);
        flow.stop()?;
        self.await_quiet()
    }

    pub(super) fn await_quiet(&self) -> Result<()> {
        const STRAGGLERS: u64 = 20;
        wait_until("the last transfer has left the path", || {
            let before = self.counters().offered;
            sleep(2 * ROUND_TRIP);
            Ok(self.counters().offered - before <= STRAGGLERS)
        })
    }

    fn calls_beside_bulk(&self, service: &Service) -> Result<Figures> {
        let flow = Bulk::start(service)?;
        let start = self.sample(from_ref(&flow));
        let mut figures = timed_calls(service)?;
        figures.insert(GoodputMbit, self.sample(from_ref(&flow)).goodput_since(&start));
        flow.stop()?;
        Ok(figures)
    }

    fn changing_capacity(&self, service: &Service) -> Result<Figures> {
        let flow = Bulk::start(service)?;
        sleep(WARM_UP);
        let [halving, doubling] =
            [2, 1].map(|divisor| self.seconds_to_track(&flow, self.path.mbit / divisor));
        flow.stop()?;
        Ok([(HalvingSeconds, halving), (DoublingSeconds, doubling)].into())
    }

    fn seconds_to_track(&self, flow: &Bulk, mbit: u64) -> f64 {
        self.link.change(|link| link.rate = Some(Rate::mbit(mbit)));
        let mut samples = vec![self.sample(from_ref(flow))];
        for _ in 0..CAPACITY_SECONDS * SAMPLES_PER_SECOND {
            sleep(Duration::from_secs(1) / SAMPLES_PER_SECOND);
            samples.push(self.sample(from_ref(flow)));
        }
        let mut seconds = samples.iter().zip(&samples[SAMPLES_PER_SECOND as usize..]);
        let tracked = seconds.find(|(start, end)| {
            100.0 * end.goodput_since(start) / mbit as f64 >= TRACKED_GOODPUT_PERCENT
                && overflow_percent(&start.counters, &end.counters) <= TRACKED_OVERFLOW_PERCENT
        });
        tracked.map_or(CAPACITY_SECONDS.into(), |(start, _)| (start.time - samples[0].time).as_secs_f64())
    }

    pub(super) fn total_goodput(&self, flows: &[Bulk], period: Duration) -> f64 {
        self.goodputs([flows], period)[0]
    }

    /// Of each group of flows, in Mbit/s, over the coming `period`.
    pub(super) fn goodputs<const N: usize>(&self, groups: [&[Bulk]; N], period: Duration) -> [f64; N] {
        let starts = groups.map(|flows| (flows, self.sample(flows)));
        sleep(period);
        starts.map(|(flows, start)| self.sample(flows).goodput_since(&start))
    }

    pub(super) fn sample(&self, flows: &[Bulk]) -> Sample {
        Sample {
            counters: self.counters(),
            time: Instant::now(),
            received: flows.iter().map(Bulk::received).sum(),
        }
    }

    pub(super) fn counters(&self) -> Counters {
        self.link.counters(Direction::BToA)
    }
}

pub(super) struct Sample {
    counters: Counters,
    pub(super) time: Instant,
    received: u64,
}

impl Sample {
    /// In Mbit/s.
    pub(super) fn goodput_since(&self, start: &Self) -> f64 {
        (self.received - start.received) as f64 * 8e-6 / (self.time - start.time).as_secs_f64()
    }

    /// The mean wait at the bottleneck.
    pub(super) fn queue_ms_since(&self, start: &Self) -> f64 {
        let packets = (self.counters.delivered - start.counters.delivered).max(1);
        (self.counters.waited - start.counters.waited).as_secs_f64() * 1e3 / packets as f64
    }

    /// What the link has carried, headers and retransmissions included, in Mbit/s.
    pub(super) fn throughput_since(&self, start: &Self) -> f64 {
        let bytes = self.counters.delivered_bytes - start.counters.delivered_bytes;
        bytes as f64 * 8e-6 / (self.time - start.time).as_secs_f64()
    }
}

pub(super) fn timed_calls(service: &Service) -> Result<Figures> {
    let latencies = calls(service, CALLERS, WARM_UP..WARM_UP + MEASURED)?;
    Ok([(P50Ms, milliseconds(&latencies, 50.0)), (P99Ms, milliseconds(&latencies, 99.0))].into())
}

pub(super) fn milliseconds(latencies: &Latencies, percent: f64) -> f64 {
    latencies.percentile(percent).as_secs_f64() * 1e3
}

pub(super) fn overflow_percent(start: &Counters, end: &Counters) -> f64 {
    percent_of_offered(end.overflowed - start.overflowed, start, end)
}

fn percent_of_offered(packets: u64, start: &Counters, end: &Counters) -> f64 {
    100.0 * packets as f64 / (end.offered - start.offered).max(1) as f64
}
