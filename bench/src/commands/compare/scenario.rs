//! The paths and loads of the comparison, with Longhaul's targets.

use std::time::Duration;

use clap::builder::PossibleValue;
use longhaul_bench::{Conditions, Rate, Reordering};

use super::figure::Figure::{self, *};
use super::figure::Target::{self, AtLeast, AtMost, Between};
use super::isolation::Mix;
use super::workload::Workload;

pub(super) const ROUND_TRIP: Duration = Duration::from_millis(100);

/// An emulated path, the same in both directions.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Path {
    pub(super) mbit: u64,
    pub(super) loss_percent: f64,
    round_trip: Duration,
    queue: Duration,
    reordering: Reordering,
}

impl Path {
    pub(super) const CLEAN: Self = Self {
        mbit: 500,
        loss_percent: 0.0,
        round_trip: ROUND_TRIP,
        queue: Duration::from_millis(50),
        reordering: Reordering { share: 0.0, late_by: Duration::ZERO },
    };

    pub(super) const fn losing(loss_percent: f64) -> Self {
        Self { loss_percent, ..Self::CLEAN }
    }

    pub(super) fn conditions(self) -> Conditions {
        let wan =
            Conditions::wan(Rate::mbit(self.mbit), self.round_trip).with_loss(self.loss_percent / 100.0);
        Conditions { queue: self.queue, reordering: self.reordering, ..wan }
    }

    /// A goodput as a percentage of the rate that random loss leaves.
    pub(super) fn percent(self, goodput_mbit: f64) -> f64 {
        100.0 * goodput_mbit / (self.mbit as f64 * (1.0 - self.loss_percent / 100.0))
    }
}

#[derive(Clone, Debug)]
pub(super) struct Scenario {
    pub(super) name: &'static str,
    pub(super) path: Path,
    pub(super) workload: Workload,
    pub(super) targets: &'static [(Figure, Target)],
}

impl Scenario {
    pub(super) fn target(&self, figure: Figure) -> Option<Target> {
        self.targets.iter().find(|(aimed_at, _)| *aimed_at == figure).map(|&(_, target)| target)
    }
}

impl clap::ValueEnum for Scenario {
    fn value_variants<'a>() -> &'a [Self] {
        SCENARIOS
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.name))
    }
}

const FULL: &[(Figure, Target)] = &[(GoodputPercent, AtLeast(90.0)), (OverflowPercent, AtMost(2.0))];
const NEARLY_FULL: &[(Figure, Target)] = &[(GoodputPercent, AtLeast(85.0)), (OverflowPercent, AtMost(2.0))];
const SOME_LATE: Reordering = Reordering { share: 0.05, late_by: Duration::from_millis(5) };

const fn bulk(name: &'static str, path: Path, targets: &'static [(Figure, Target)]) -> Scenario {
    Scenario { name, path, workload: Workload::Bulk, targets }
}

const fn mixed(name: &'static str, mix: Mix, targets: &'static [(Figure, Target)]) -> Scenario {
    Scenario { name, path: Path::CLEAN, workload: Workload::Mixed(mix), targets }
}

const IN_MEMORY: (Figure, Target) = (MemoryPercent, AtMost(100.0));
const QUICK_FETCH: (Figure, Target) = (FetchRatio, AtMost(1.5));
const QUICK_CALLS: &[(Figure, Target)] = &[(P99RoundTrips, AtMost(1.5)), IN_MEMORY];
const FIRST: &[(Figure, Target)] = &[(SharePercent, AtLeast(85.0)), IN_MEMORY];

pub(super) const SCENARIOS: &[Scenario] = &[
    bulk("loss-0", Path::CLEAN, FULL),
    bulk("loss-0.1", Path::losing(0.1), FULL),
    bulk("loss-1", Path::losing(1.0), FULL),
    bulk("loss-5", Path::losing(5.0), FULL),
    bulk("loss-20", Path::losing(20.0), NEARLY_FULL),
    bulk("reordering", Path { reordering: SOME_LATE, ..Path::CLEAN }, FULL),
    bulk("gigabit", Path { mbit: 1000, ..Path::losing(1.0) }, FULL),
    bulk("short-queue", Path { queue: Duration::from_millis(2), ..Path::CLEAN }, NEARLY_FULL),
    Scenario {
        name: "fetch",
        path: Path::CLEAN,
        workload: Workload::Fetch,
        targets: &[(P50Ms, AtMost(135.0))],
    },
    Scenario {
        name: "fetch-lossy",
        path: Path::losing(1.0),
        workload: Workload::Fetch,
        targets: &[(P50Ms, AtMost(150.0))],
    },
    Scenario {
        name: "calls",
        path: Path::losing(5.0),
        workload: Workload::Calls,
        targets: &[(P99Ms, AtMost(130.0))],
    },
    Scenario {
        name: "calls-beside-bulk",
        path: Path::losing(1.0),
        workload: Workload::CallsBesideBulk,
        targets: &[(P50Ms, AtMost(115.0)), (P99Ms, AtMost(160.0))],
    },
    Scenario {
        name: "two-tunnels",
        path: Path::CLEAN,
        workload: Workload::LateTwin,
        targets: &[(JainIndex, AtLeast(0.95))],
    },
    Scenario {
        name: "beside-cubic",
        path: Path::CLEAN,
        workload: Workload::BesideCubic,
        targets: &[(GoodputPercent, AtLeast(25.0)), (CubicGoodputPercent, AtLeast(25.0))],
    },
    Scenario {
        name: "capacity",
        path: Path::CLEAN,
        workload: Workload::ChangingCapacity,
        targets: &[(HalvingSeconds, AtMost(3.0)), (DoublingSeconds, AtMost(3.0))],
    },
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
        path: Path { mbit: 200, round_trip: Duration::from_millis(120), ..Path::losing(0.5) },
        ..mixed(
            "replica",
            Mix::Replica,
            &[(LagP99Ms, AtMost(300.0)), (BackupPercent, AtLeast(90.0)), IN_MEMORY],
        )
    },
];
