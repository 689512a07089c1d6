//! What is measured, and what Longhaul aims for.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

pub(super) type Figures = BTreeMap<Figure, f64>;

/// A quantity. Its name, which ends in its unit, is its key in JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Figure {
    GoodputMbit,
    /// Of the rate that random loss leaves.
    GoodputPercent,
    CubicGoodputPercent,
    /// Of the packets offered in the direction of the data, over the whole run.
    OverflowPercent,
    P50Ms,
    P99Ms,
    JainIndex,
    HalvingSeconds,
    DoublingSeconds,
    /// The median time of a fetch, against that on an idle path.
    FetchRatio,
    /// Of one flow's goodput alone.
    Beside20Percent,
    Beside100Percent,
    P99RoundTrips,
    /// Of the goodput of all flows.
    SharePercent,
    LagP99Ms,
    /// Of its goodput alone, less the WAL's rate.
    BackupPercent,
    /// The most that either gateway has had resident, against its `memory`.
    MemoryPercent,
}

impl Figure {
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::GoodputMbit => "goodput, Mbit/s",
            Self::GoodputPercent => "goodput, %",
            Self::CubicGoodputPercent => "CUBIC's goodput, %",
            Self::OverflowPercent => "overflow, %",
            Self::P50Ms => "p50, ms",
            Self::P99Ms => "p99, ms",
            Self::JainIndex => "Jain index",
            Self::HalvingSeconds => "halving, s",
            Self::DoublingSeconds => "doubling, s",
            Self::FetchRatio => "fetch, times alone",
            Self::Beside20Percent => "bulk beside 20, %",
            Self::Beside100Percent => "bulk beside 100, %",
            Self::P99RoundTrips => "p99, round trips",
            Self::SharePercent => "share, %",
            Self::LagP99Ms => "lag p99, ms",
            Self::BackupPercent => "backup, % of the rest",
            Self::MemoryPercent => "memory, %",
        }
    }

    pub(super) fn decimals(self) -> usize {
        match self {
            Self::P50Ms | Self::P99Ms | Self::LagP99Ms => 0,
            Self::FetchRatio | Self::P99RoundTrips => 2,
            Self::JainIndex => 3,
            _ => 1,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Target {
    AtLeast(f64),
    AtMost(f64),
    Between(f64, f64),
}

impl Target {
    pub(super) fn is_met_by(self, value: f64) -> bool {
        match self {
            Self::AtLeast(bound) => value >= bound,
            Self::AtMost(bound) => value <= bound,
            Self::Between(least, most) => (least..=most).contains(&value),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::AtLeast(bound) => write!(f, "≥ {bound}"),
            Self::AtMost(bound) => write!(f, "≤ {bound}"),
            Self::Between(least, most) => write!(f, "{least} to {most}"),
        }
    }
}
