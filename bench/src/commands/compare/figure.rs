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
    BbrGoodputPercent,
    /// Of the packets offered in the direction of the data, over the whole run.
    OverflowPercent,
    /// By a policer or by the queue, of those offered after the warm-up.
    DroppedPercent,
    /// The mean wait at the bottleneck.
    QueueMs,
    /// The longest time in which the reader got nothing.
    LongestGapMs,
    /// A contender's first fetch, and the median after a warm-up.
    ColdMs,
    WarmMs,
    /// Until the link is full: from a contender's first flow, and from one after a pause.
    ColdRoundTrips,
    IdleRoundTrips,
    P50Ms,
    P99Ms,
    JainIndex,
    /// The slowest sender's goodput, against the mean of all.
    LeastSharePercent,
    /// What the senders with a longer round trip have of the goodput of all.
    FarSharePercent,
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
            Self::BbrGoodputPercent => "BBR's goodput, %",
            Self::OverflowPercent => "overflow, %",
            Self::DroppedPercent => "dropped, %",
            Self::QueueMs => "queueing, ms",
            Self::LongestGapMs => "longest gap, ms",
            Self::ColdMs => "cold, ms",
            Self::WarmMs => "warm, ms",
            Self::ColdRoundTrips => "cold, round trips",
            Self::IdleRoundTrips => "from idle, round trips",
            Self::LeastSharePercent => "least, % of a share",
            Self::FarSharePercent => "far sender's share, %",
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
            Self::LongestGapMs | Self::ColdMs | Self::WarmMs => 0,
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
    /// Against the contender with this label.
    AtLeastRival(&'static str),
    AtMostRival(&'static str),
    /// The bound, or the rival's figure if that is lower.
    AtLeastEither(f64, &'static str),
}

impl Target {
    /// There is no verdict without a rival's figure, unless the target has a bound of its own.
    pub(super) fn is_met_by(self, value: f64, figure_of: impl Fn(&str) -> Option<f64>) -> Option<bool> {
        Some(match self {
            Self::AtLeast(bound) => value >= bound,
            Self::AtMost(bound) => value <= bound,
            Self::Between(least, most) => (least..=most).contains(&value),
            Self::AtLeastRival(rival) => value >= figure_of(rival)?,
            Self::AtMostRival(rival) => value <= figure_of(rival)?,
            Self::AtLeastEither(bound, rival) => value >= figure_of(rival).map_or(bound, |it| it.min(bound)),
        })
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::AtLeast(bound) => write!(f, "≥ {bound}"),
            Self::AtMost(bound) => write!(f, "≤ {bound}"),
            Self::Between(least, most) => write!(f, "{least} to {most}"),
            Self::AtLeastRival(rival) => write!(f, "≥ {rival}"),
            Self::AtMostRival(rival) => write!(f, "≤ {rival}"),
            Self::AtLeastEither(bound, rival) => write!(f, "≥ {bound} or {rival}"),
        }
    }
}
