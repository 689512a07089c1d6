//! The loads, and the figures that each yields. Data always flows from site `b` to site `a`.

use std::slice::from_ref;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use longhaul_bench::load::{Bulk, Latencies, MIB, Service, calls, fetches};
use longhaul_bench::{Counters, Direction, Emulator, Rate, wait_until};

use super::figure::Figure::*;
use super::figure::Figures;
use super::instance::{Instance, Layout};
use super::isolation::Mix;
use super::scenario::{Path, ROUND_TRIP};

pub(super) const WARM_UP: Duration = Duration::from_secs(4);
pub(super) const MEASURED: Duration = Duration::from_secs(8);
const CALLERS: u32 = 10;

/// Capacity counts as tracked from the first second with this much goodput and this little overflow.
const TRACKED_GOODPUT_PERCENT: f64 = 85.0;
const TRACKED_OVERFLOW_PERCENT: f64 = 2.0;
const SAMPLES_PER_SECOND: u32 = 10;
/// How long each capacity lasts, and so the figure of a contender that never tracks it.
const CAPACITY_SECONDS: u32 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Workload {
    Bulk,
    Fetch,
    Calls,
    CallsBesideBulk,
    /// A second instance of the contender joins the first.
    LateTwin,
    BesideCubic,
    ChangingCapacity,
    Mixed(Mix),
}

impl Workload {
    pub(super) fn layout(self) -> Layout {
        match self {
            Self::Mixed(mix) => mix.layout(),
            _ => Layout {
                has_twin: self == Self::LateTwin,
                has_bulk: self != Self::Calls,
                ..Layout::default()
            },
        }
    }

    /// `instances` are the contender's, and then that of any neighbour on the bottleneck.
    pub(super) fn run(self, bottleneck: &Bottleneck, instances: &[Instance]) -> Result<Figures> {
        let serve = |instance: usize| instances[instance].serve(0);
        match self {
            Self::Bulk => bottleneck.bulk(&serve(0)?),
            Self::Fetch => bottleneck.fetch(&serve(0)?),
            Self::Calls => timed_calls(&serve(0)?),
            Self::CallsBesideBulk => bottleneck.calls_beside_bulk(&serve(0)?),
            Self::LateTwin => bottleneck.late_twin(&serve(0)?, &serve(1)?),
            Self::BesideCubic => bottleneck.beside_cubic(&serve(0)?, &serve(1)?),
            Self::ChangingCapacity => bottleneck.changing_capacity(&serve(0)?),
            Self::Mixed(mix) => mix.run(bottleneck, &instances[0]),
        }
    }
}

/// The path that a workload runs on.
pub(super) struct Bottleneck<'a> {
    pub(super) link: &'a Emulator,
    pub(super) path: Path,
}

impl Bottleneck<'_> {
    fn bulk(&self, service: &Service) -> Result<Figures> {
        let flow = Bulk::start(service)?;
        sleep(WARM_UP);
        let goodput = self.total_goodput(from_ref(&flow), MEASURED);
        let overflow = overflow_percent(&Counters::default(), &self.counters());
        flow.stop()?;
        Ok([
            (GoodputMbit, goodput),
            (GoodputPercent, self.path.percent(goodput)),
            (OverflowPercent, overflow),
        ]
        .into())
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

    fn late_twin(&self, first: &Service, second: &Service) -> Result<Figures> {
        let early = Bulk::start(first)?;
        sleep(WARM_UP);
        let late = Bulk::start(second)?;
        sleep(Duration::from_secs(8));
        let goodputs = self.goodputs([&early, &late].map(from_ref), Duration::from_secs(2));
        early.stop().and(late.stop())?;
        Ok([(JainIndex, jain_index(&goodputs)), (GoodputPercent, self.path.percent(goodputs.iter().sum()))]
            .into())
    }

    fn beside_cubic(&self, service: &Service, cubic: &Service) -> Result<Figures> {
        let (flow, neighbour) = (Bulk::start(service)?, Bulk::start(cubic)?);
        sleep(WARM_UP);
        // Twice as long as the others, since CUBIC takes many seconds to regain its window.
        let [own, cubic] = self
            .goodputs([&flow, &neighbour].map(from_ref), 2 * MEASURED)
            .map(|mbit| self.path.percent(mbit));
        flow.stop().and(neighbour.stop())?;
        Ok([(GoodputPercent, own), (CubicGoodputPercent, cubic)].into())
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

    fn sample(&self, flows: &[Bulk]) -> Sample {
        Sample {
            counters: self.counters(),
            time: Instant::now(),
            received: flows.iter().map(Bulk::received).sum(),
        }
    }

    fn counters(&self) -> Counters {
        self.link.counters(Direction::BToA)
    }
}

struct Sample {
    counters: Counters,
    time: Instant,
    received: u64,
}

impl Sample {
    /// In Mbit/s.
    fn goodput_since(&self, start: &Self) -> f64 {
        (self.received - start.received) as f64 * 8e-6 / (self.time - start.time).as_secs_f64()
    }
}

pub(super) fn timed_calls(service: &Service) -> Result<Figures> {
    let latencies = calls(service, CALLERS, WARM_UP..WARM_UP + MEASURED)?;
    Ok([(P50Ms, milliseconds(&latencies, 50.0)), (P99Ms, milliseconds(&latencies, 99.0))].into())
}

pub(super) fn milliseconds(latencies: &Latencies, percent: f64) -> f64 {
    latencies.percentile(percent).as_secs_f64() * 1e3
}

fn overflow_percent(start: &Counters, end: &Counters) -> f64 {
    100.0 * (end.overflowed - start.overflowed) as f64 / (end.offered - start.offered).max(1) as f64
}

/// From 1 when all rates are equal down to 1/n when one takes all; 0 when nothing moves.
fn jain_index(rates: &[f64]) -> f64 {
    let (sum, squares): (f64, f64) = (rates.iter().sum(), rates.iter().map(|rate| rate * rate).sum());
    if sum > 0.0 { sum * sum / (rates.len() as f64 * squares) } else { 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_jain_index_falls_as_shares_part() {
        let shares = [[5.0, 5.0], [3.0, 1.0], [7.0, 0.0], [0.0, 0.0]];
        assert_eq!(shares.map(|rates| jain_index(&rates)), [1.0, 0.8, 0.5, 0.0]);
    }
}
