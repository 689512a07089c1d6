//! The paths and loads of the comparison, with Longhaul's targets.

use std::path::Path as FilePath;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::Result;
use clap::builder::PossibleValue;
use longhaul_bench::load::MIB;
use longhaul_bench::{CoDel, Reordering, Trace};

use super::contender::{BBR, CUBIC};
use super::contest::{Contest, Kind, Sender};
use super::figure::Figure::{self, *};
use super::figure::Target::{self, AtLeast, AtLeastEither, AtLeastRival, AtMost, AtMostRival, Between};
use super::isolation::Mix;
use super::path::{Path, Quirk};
use super::workload::{MEASURED, WARM_UP, Workload};

pub(super) const ROUND_TRIP: Duration = ms(100);
/// Slow enough for two cores to run twenty tunnels.
const REGIONAL: Path = Path { mbit: 100, round_trip: ms(60), ..Path::CLEAN };

pub(super) const TRACE_PREFIX: &str = "trace-";
pub(super) const TRACE_TARGETS: Targets = &[(GoodputMbit, AtLeastRival(BBR)), (QueueMs, AtMostRival(BBR))];

pub(super) static SCENARIOS: LazyLock<Vec<Scenario>> =
    LazyLock::new(|| [steady_paths(), unsteady_paths(), starts(), contests(), mixes()].concat());

type Targets = &'static [(Figure, Target)];

#[derive(Clone, Debug)]
pub(super) struct Scenario {
    pub(super) name: String,
    pub(super) path: Path,
    pub(super) workload: Workload,
    pub(super) targets: Targets,
}

impl Scenario {
    fn new(name: &str, path: Path, workload: Workload, targets: Targets) -> Self {
        Self { name: name.to_owned(), path, workload, targets }
    }

    pub(super) fn of_trace(file: &FilePath) -> Result<Self> {
        let trace = Trace::load(file)?;
        let name = format!("{TRACE_PREFIX}{}", file.file_stem().unwrap_or_default().display());
        let round_trip = if trace.has_delays() { Duration::ZERO } else { REGIONAL.round_trip };
        Ok(Self::new(&name, Path { round_trip, ..Path::CLEAN }, Workload::Replay(trace), TRACE_TARGETS))
    }
}

impl clap::ValueEnum for Scenario {
    fn value_variants<'a>() -> &'a [Self] {
        &SCENARIOS
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        // clap wants a name that lasts, which those in the list do.
        let listed = SCENARIOS.iter().find(|scenario| scenario.name == self.name)?;
        Some(PossibleValue::new(listed.name.as_str()))
    }
}

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

fn bulk(name: &str, path: Path, targets: Targets) -> Scenario {
    Scenario::new(name, path, Workload::Bulk, targets)
}

fn steady_paths() -> Vec<Scenario> {
    const FULL: Targets = &[(GoodputPercent, AtLeast(90.0)), (OverflowPercent, AtMost(2.0))];
    const NEARLY_FULL: Targets = &[(GoodputPercent, AtLeast(85.0)), (OverflowPercent, AtMost(2.0))];
    let some_late = Quirk::Reordering(Reordering { share: 0.05, late_by: ms(5) });
    let far = Path { mbit: 800, round_trip: ms(300), ..Path::CLEAN };
    vec![
        bulk("loss-0", Path::CLEAN, FULL),
        bulk("loss-0.1", Path::losing(0.1), FULL),
        bulk("loss-1", Path::losing(1.0), FULL),
        bulk("loss-5", Path::losing(5.0), FULL),
        bulk("loss-20", Path::losing(20.0), NEARLY_FULL),
        bulk("reordering", Path::CLEAN.with(some_late), FULL),
        bulk("gigabit", Path { mbit: 1000, ..Path::losing(1.0) }, FULL),
        bulk("mtu-1500", far, NEARLY_FULL),
        bulk("mtu-9001", far.with(Quirk::JumboInterfaces), NEARLY_FULL),
        bulk("short-queue", Path { queue: ms(2), ..Path::CLEAN }, NEARLY_FULL),
        Scenario::new("fetch", Path::CLEAN, Workload::Fetch, &[(P50Ms, AtMost(135.0))]),
        Scenario::new("fetch-lossy", Path::losing(1.0), Workload::Fetch, &[(P50Ms, AtMost(150.0))]),
        Scenario::new("calls", Path::losing(5.0), Workload::Calls, &[(P99Ms, AtMost(130.0))]),
        Scenario::new(
            "calls-beside-bulk",
            Path::losing(1.0),
            Workload::CallsBesideBulk,
            &[(P50Ms, AtMost(115.0)), (P99Ms, AtMost(160.0))],
        ),
    ]
}

fn unsteady_paths() -> Vec<Scenario> {
    const TRACKED: Targets = &[(HalvingSeconds, AtMost(3.0)), (DoublingSeconds, AtMost(3.0))];
    const UNBROKEN: Targets = &[(GoodputPercent, AtLeast(85.0)), (LongestGapMs, AtMost(1000.0))];
    const CONFORMING: Targets = &[(GoodputPercent, AtLeast(88.0)), (DroppedPercent, AtMost(2.0))];
    let long = Path { mbit: 100, round_trip: ms(200), ..Path::losing(2.0) };
    vec![
        Scenario::new("capacity", Path::CLEAN, Workload::ChangingCapacity, TRACKED),
        bulk("bursts-5", Path::losing(1.0).with(Quirk::Bursts(5.0)), UNBROKEN),
        bulk("bursts-50", long.with(Quirk::Bursts(50.0)), UNBROKEN),
        bulk("bursts-200", Path::losing(3.0).with(Quirk::Bursts(200.0)), UNBROKEN),
        bulk("jitter-5", Path::CLEAN.with(Quirk::Jitter(ms(5))), UNBROKEN),
        bulk("jitter-30", Path::CLEAN.with(Quirk::Jitter(ms(30))), UNBROKEN),
        bulk("delay-steps", Path::CLEAN.with(Quirk::DelaySteps), UNBROKEN),
        bulk("clumped-acks", Path::CLEAN.with(Quirk::ClumpedAcks(ms(20))), UNBROKEN),
        bulk("codel", REGIONAL.with(Quirk::CoDel(CoDel::Dropping)), UNBROKEN),
        bulk("codel-ecn", REGIONAL.with(Quirk::CoDel(CoDel::Marking)), UNBROKEN),
        bulk("policer-5", REGIONAL.with(Quirk::Policer(ms(5))), CONFORMING),
        bulk("policer-50", REGIONAL.with(Quirk::Policer(ms(50))), CONFORMING),
        bulk("policer-500", REGIONAL.with(Quirk::Policer(ms(500))), CONFORMING),
    ]
}

fn starts() -> Vec<Scenario> {
    const QUICK: Targets = &[(ColdRoundTrips, AtMost(12.0)), (IdleRoundTrips, AtMost(12.0))];
    let lossy = Path::losing(1.0);
    vec![
        Scenario::new("first-1mib", lossy, Workload::FirstFetch(MIB), &[(ColdMs, AtMost(350.0))]),
        Scenario::new("first-32mib", lossy, Workload::FirstFetch(32 * MIB), &[(ColdMs, AtMost(1200.0))]),
        Scenario::new("ramp-40", Path { mbit: 20, round_trip: ms(40), ..Path::CLEAN }, Workload::Ramp, QUICK),
        Scenario::new("ramp-100", lossy, Workload::Ramp, QUICK),
        Scenario::new("ramp-300", Path { round_trip: ms(300), ..Path::losing(5.0) }, Workload::Ramp, QUICK),
    ]
}

/// Senders start a second apart, or closer if that would take over three seconds in all.
fn stagger(senders: usize) -> Duration {
    (ms(3000) / (senders as u32 - 1)).min(ms(1000))
}

fn contests() -> Vec<Scenario> {
    const EQUAL: Targets = &[
        (JainIndex, AtLeast(0.95)),
        (LeastSharePercent, AtLeast(50.0)),
        (OverflowPercent, AtMost(2.0)),
        (GoodputPercent, AtLeast(88.0)),
    ];
    const BESIDE_CUBIC: Targets = &[(LeastSharePercent, AtLeastEither(50.0, CUBIC))];
    const BESIDE_BBR: Targets = &[(LeastSharePercent, AtLeastEither(50.0, BBR))];
    let own = Sender::of(Kind::Contender);
    let contest = |senders, stagger, settling, measured| {
        Workload::Contest(Contest { senders, stagger, settling, measured })
    };
    let mut scenarios = vec![
        Scenario::new(
            "two-tunnels",
            Path::CLEAN,
            contest(vec![own; 2], WARM_UP, ms(8000), ms(2000)),
            &[(JainIndex, AtLeast(0.95))],
        ),
        // Twice as long as the others, since CUBIC takes many seconds to regain its window.
        Scenario::new(
            "beside-cubic",
            Path::CLEAN,
            contest(vec![own, Sender::of(Kind::Cubic)], Duration::ZERO, WARM_UP, 2 * MEASURED),
            &[(GoodputPercent, AtLeast(25.0)), (CubicGoodputPercent, AtLeast(25.0))],
        ),
    ];
    for queue in [10, 50] {
        let path = Path { queue: ms(queue), ..REGIONAL };
        for count in [2, 3, 5, 8, 20] {
            let workload = contest(vec![own; count], stagger(count), ms(10_000), ms(5000));
            scenarios.push(Scenario::new(&format!("tunnels-{count}-q{queue}"), path, workload, EQUAL));
        }
        // TCP's shares swing for seconds, and BBR's cycle takes ten.
        let long_contest = |senders: Vec<Sender>| {
            let stagger = stagger(senders.len());
            contest(senders, stagger, ms(5000), ms(10_000))
        };
        scenarios.push(Scenario::new(
            &format!("round-trips-q{queue}"),
            Path { round_trip: ms(20), ..path },
            long_contest(vec![own, Sender { detour: ms(130), ..own }]),
            &[(FarSharePercent, Between(33.3, 66.7))],
        ));
        for (kind, name, targets) in [(Kind::Cubic, CUBIC, BESIDE_CUBIC), (Kind::Bbr, BBR, BESIDE_BBR)] {
            for (tunnels, flows) in [(1, 1), (1, 4), (3, 1), (3, 4)] {
                let workload = long_contest([vec![own; tunnels], vec![Sender::of(kind); flows]].concat());
                let name = format!("{tunnels}-beside-{flows}-{name}-q{queue}");
                scenarios.push(Scenario::new(&name, path, workload, targets));
            }
        }
    }
    scenarios
}

fn mixes() -> Vec<Scenario> {
    const IN_MEMORY: (Figure, Target) = (MemoryPercent, AtMost(100.0));
    const QUICK_FETCH: (Figure, Target) = (FetchRatio, AtMost(1.5));
    const QUICK_CALLS: Targets = &[(P99RoundTrips, AtMost(1.5)), IN_MEMORY];
    const FIRST: Targets = &[(SharePercent, AtLeast(85.0)), IN_MEMORY];
    let mixed = |name, mix, targets| Scenario::new(name, Path::CLEAN, Workload::Mixed(mix), targets);
    vec![
        mixed(
            "paused-readers",
            Mix::PausedReaders,
            &[QUICK_FETCH, (Beside20Percent, AtLeast(80.0)), (Beside100Percent, AtLeast(25.0)), IN_MEMORY],
        ),
        mixed("slow-readers", Mix::SlowReaders, &[QUICK_FETCH, IN_MEMORY]),
        mixed("capped-readers", Mix::CappedReaders, &[QUICK_FETCH, IN_MEMORY]),
        mixed("paused-peers", Mix::PausedPeers, QUICK_CALLS),
        mixed("least-memory", Mix::LeastMemory, QUICK_CALLS),
        mixed("priority", Mix::Priority { workers: 1 }, FIRST),
        mixed("priority-2", Mix::Priority { workers: 2 }, FIRST),
        mixed("weights", Mix::Weights, &[(SharePercent, Between(70.0, 80.0)), IN_MEMORY]),
        Scenario {
            path: Path { mbit: 200, round_trip: ms(120), ..Path::losing(0.5) },
            ..mixed(
                "replica",
                Mix::Replica,
                &[(LagP99Ms, AtMost(300.0)), (BackupPercent, AtLeast(90.0)), IN_MEMORY],
            )
        },
    ]
}
