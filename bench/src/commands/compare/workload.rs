//! The loads, and the figures that each yields. Data always flows from site `b` to site `a`.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use longhaul_bench::load::{Bulk, Latencies, MIB, Service, calls, fetches};
use longhaul_bench::{Counters, Direction, Emulator, Rate, wait_until};

use super::figure::Figure::*;
use super::figure::Figures;
use super::scenario::{Path, ROUND_TRIP};

const WARM_UP: Duration = Duration::from_secs(4);
const MEASURED: Duration = Duration::from_secs(8);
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
}

impl Workload {
    /// `services` are the contender's, and then that of any neighbour on the bottleneck.
    pub(super) fn run(self, bottleneck: &Bottleneck, services: &[&Service]) -> Result<Figures> {
        match self {
            Self::Bulk => bottleneck.bulk(services[0]),
            Self::Fetch => bottleneck.fetch(services[0]),
            Self::Calls => timed_calls(services[0]),
            Self::CallsBesideBulk => bottleneck.calls_beside_bulk(services[0]),
            Self::LateTwin => bottleneck.late_twin(services[0], services[1]),
            Self::BesideCubic => bottleneck.beside_cubic(services[0], services[1]),
            Self::ChangingCapacity => bottleneck.changing_capacity(services[0]),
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
        let [goodput] = self.goodputs([&flow], MEASURED);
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
        const STRAGGLERS: u64 = 20;
        let flow = Bulk::start(service)?;
        sleep(WARM_UP);
        flow.stop()?;
        wait_until("the warming transfer has left the path", || {
            let before = self.counters().offered;
            sleep(2 * ROUND_TRIP);
            Ok(self.counters().offered - before <= STRAGGLERS)
        })?;
        Ok([(P50Ms, milliseconds(&fetches(service, MIB, MEASURED)?, 50.0))].into())
    }

    fn calls_beside_bulk(&self, service: &Service) -> Result<Figures> {
        let flow = Bulk::start(service)?;
        let start = self.sample(&flow);
        let mut figures = timed_calls(service)?;
        figures.insert(GoodputMbit, self.sample(&flow).goodput_since(&start));
        flow.stop()?;
        Ok(figures)
    }

    fn late_twin(&self, first: &Service, second: &Service) -> Result<Figures> {
        let early = Bulk::start(first)?;
        sleep(WARM_UP);
        let late = Bulk::start(second)?;
        sleep(Duration::from_secs(8));
        let goodputs = self.goodputs([&early, &late], Duration::from_secs(2));
        early.stop().and(late.stop())?;
        Ok([(JainIndex, jain_index(&goodputs)), (GoodputPercent, self.path.percent(goodputs.iter().sum()))]
            .into())
    }

    fn beside_cubic(&self, service: &Service, cubic: &Service) -> Result<Figures> {
        let (flow, neighbour) = (Bulk::start(service)?, Bulk::start(cubic)?);
        sleep(WARM_UP);
        // Twice as long as the others, since CUBIC takes many seconds to regain its window.
        let [own, cubic] =
            self.goodputs([&flow, &neighbour], 2 * MEASURED).map(|mbit| self.path.percent(mbit));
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
        let mut samples = vec![self.sample(flow)];
        for _ in 0..CAPACITY_SECONDS * SAMPLES_PER_SECOND {
            sleep(Duration::from_secs(1) / SAMPLES_PER_SECOND);
            samples.push(self.sample(flow));
        }
        let mut seconds = samples.iter().zip(&samples[SAMPLES_PER_SECOND as usize..]);
        let tracked = seconds.find(|(start, end)| {
            100.0 * end.goodput_since(start) / mbit as f64 >= TRACKED_GOODPUT_PERCENT
                && overflow_percent(&start.counters, &end.counters) <= TRACKED_OVERFLOW_PERCENT
        });
        tracked.map_or(CAPACITY_SECONDS.into(), |(start, _)| (start.time - samples[0].time).as_secs_f64())
    }

    /// In Mbit/s, over the coming `period`.
    fn goodputs<const N: usize>(&self, flows: [&Bulk; N], period: Duration) -> [f64; N] {
        let starts = flows.map(|flow| (flow, self.sample(flow)));
        sleep(period);
        starts.map(|(flow, start)| self.sample(flow).goodput_since(&start))
    }

    fn sample(&self, flow: &Bulk) -> Sample {
        Sample { counters: self.counters(), time: Instant::now(), received: flow.received() }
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

fn timed_calls(service: &Service) -> Result<Figures> {
    let latencies = calls(service, CALLERS, WARM_UP..WARM_UP + MEASURED)?;
    Ok([(P50Ms, milliseconds(&latencies, 50.0)), (P99Ms, milliseconds(&latencies, 99.0))].into())
}

fn milliseconds(latencies: &Latencies, percent: f64) -> f64 {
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
