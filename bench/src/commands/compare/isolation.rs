//! Flows that do not behave beside flows that do, and flows of different classes.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use longhaul_bench::load::{Bulk, Crawlers, MIB, Paused, Replica, Service, fetches};

use super::figure::Figure::*;
use super::figure::Figures;
use super::instance::{Instance, Layout, Way};
use super::scenario::ROUND_TRIP;
use super::workload::{Bottleneck, MEASURED, WARM_UP, milliseconds, timed_calls};

/// What a reader takes before it pauses: enough to have reached the path's full rate.
const BEFORE_PAUSE: u64 = 17 * MIB;
/// A reader that gets less than about 45 Mbit/s has long had all the window that it will get, and pauses by then.
const PAUSE_BY: Duration = Duration::from_secs(3);
const OTHER_PEERS: usize = 10;
const RIVAL_FLOWS: usize = 16;
const WAL_MBIT: f64 = 44.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mix {
    PausedReaders,
    SlowReaders,
    CappedReaders,
    PausedPeers,
    LeastMemory,
    Priority { workers: usize },
    Weights,
    Replica,
}

impl Mix {
    /// The first way is that of the flows whose figures count.
    pub(super) fn layout(self) -> Layout {
        let plain = Way::Forward("");
        let (ways, workers, memory_mib) = match self {
            Self::PausedReaders | Self::SlowReaders => (vec![plain], 1, None),
            Self::CappedReaders => (vec![plain, Way::Forward("max_rate = '8Mbit/s'")], 1, None),
            Self::PausedPeers => ([vec![plain], vec![Way::OtherPeer; OTHER_PEERS]].concat(), 1, None),
            Self::LeastMemory => ([vec![plain], vec![Way::OtherPeer; OTHER_PEERS]].concat(), 1, Some(32)),
            Self::Priority { workers } => (vec![Way::Forward("priority = 'high'"), plain], workers, None),
            Self::Weights => (vec![Way::Forward("weight = 30"), Way::Forward("weight = 10")], 1, None),
            Self::Replica => (vec![Way::Forward("priority = 'high'"), plain], 1, None),
        };
        Layout { ways, workers, memory_mib, ..Layout::default() }
    }

    pub(super) fn run(self, bottleneck: &Bottleneck, instance: &Instance) -> Result<Figures> {
        let mut figures = match self {
            Self::PausedReaders => paused_readers(bottleneck, &instance.serve(0)?),
            Self::SlowReaders => {
                let service = instance.serve(0)?;
                fetch_beside(bottleneck, &service, || Crawlers::start(&service, 300, 1e6))
            }
            Self::CappedReaders => {
                let capped = instance.serve(1)?;
                // A rival has no cap to set, so its readers keep to that rate themselves.
                let rate = if instance.is_longhaul() { 1e9 } else { 1e6 };
                fetch_beside(bottleneck, &instance.serve(0)?, || Crawlers::start(&capped, 8, rate))
            }
            Self::PausedPeers | Self::LeastMemory => paused_peers(instance),
            Self::Priority { .. } | Self::Weights => one_against_many(bottleneck, instance),
            Self::Replica => replica(bottleneck, instance),
        }?;
        figures.extend(instance.memory_percent()?.map(|percent| (MemoryPercent, percent)));
        Ok(figures)
    }
}

fn fetch_ms(service: &Service) -> Result<f64> {
    Ok(milliseconds(&fetches(service, MIB, MEASURED / 2)?, 50.0))
}

fn fetch_beside<T>(
    bottleneck: &Bottleneck,
    service: &Service,
    start: impl FnOnce() -> Result<T>,
) -> Result<Figures> {
    bottleneck.warm_up(service)?;
    let alone = fetch_ms(service)?;
    let _others = start()?;
    sleep(MEASURED);
    let beside = fetch_ms(service)?;
    Ok([(P50Ms, beside), (FetchRatio, beside / alone)].into())
}

fn paused_readers(bottleneck: &Bottleneck, service: &Service) -> Result<Figures> {
    let goodput = || {
        let flow = Bulk::start(service)?;
        sleep(WARM_UP);
        let goodput = bottleneck.total_goodput(std::slice::from_ref(&flow), MEASURED / 2);
        flow.stop().and_then(|()| bottleneck.await_quiet()).map(|()| goodput)
    };
    let (bulk_alone, fetch_alone) = (goodput()?, fetch_ms(service)?);
    // One after another, so that each has the whole path until it pauses.
    let _first = Paused::after(&[service], 20, BEFORE_PAUSE, PAUSE_BY)?;
    let beside_20 = goodput()?;
    // By now it takes five new downloads to fill the path, so each goes as fast as it would alone.
    let _rest = Paused::after(&[service; 5], 16, BEFORE_PAUSE, PAUSE_BY)?;
    let (beside_100, fetch) = (goodput()?, fetch_ms(service)?);
    Ok([
        (P50Ms, fetch),
        (FetchRatio, fetch / fetch_alone),
        (Beside20Percent, 100.0 * beside_20 / bulk_alone),
        (Beside100Percent, 100.0 * beside_100 / bulk_alone),
    ]
    .into())
}

fn paused_peers(instance: &Instance) -> Result<Figures> {
    let services = (1..=OTHER_PEERS).map(|way| instance.serve(way)).collect::<Result<Vec<_>>>()?;
    let _paused = Paused::after(&Vec::from_iter(&services), 3, BEFORE_PAUSE, PAUSE_BY)?;
    let p99 = timed_calls(&instance.serve(0)?)?[&P99Ms];
    Ok([(P99RoundTrips, p99 / 1e3 / ROUND_TRIP.as_secs_f64())].into())
}

fn start_rivals(service: &Service) -> Result<Vec<Bulk>> {
    (0..RIVAL_FLOWS).map(|_| Bulk::start(service)).collect()
}

fn one_against_many(bottleneck: &Bottleneck, instance: &Instance) -> Result<Figures> {
    let (first, second) = (instance.serve(0)?, instance.serve(1)?);
    let many = start_rivals(&second)?;
    sleep(WARM_UP);
    let one = [Bulk::start(&first)?];
    sleep(WARM_UP);
    let [own, others] = bottleneck.goodputs([&one, &many], MEASURED);
    one.into_iter().chain(many).try_for_each(Bulk::stop)?;
    Ok([(GoodputMbit, own + others), (SharePercent, 100.0 * own / (own + others))].into())
}

fn replica(bottleneck: &Bottleneck, instance: &Instance) -> Result<Figures> {
    const PERIOD: Duration = Duration::from_secs(14);
    let (near, far) = instance.ends(0);
    let (replica, service) = (Replica::start(near, far)?, instance.serve(1)?);
    let backup = start_rivals(&service)?;
    sleep(WARM_UP);
    let alone = bottleneck.total_goodput(&backup, MEASURED);
    let (lag, beside) =
        replica.lag(WAL_MBIT * 1e6, WARM_UP, PERIOD, || bottleneck.total_goodput(&backup, PERIOD))?;
    backup.into_iter().try_for_each(Bulk::stop)?;
    Ok([(LagP99Ms, milliseconds(&lag, 99.0)), (BackupPercent, 100.0 * beside / (alone - WAL_MBIT))].into())
}
