//! What the operator says about a flow: its name, and its claim on the tunnel.

use std::num::NonZeroU16;
use std::sync::Arc;

/// Which flows go first. While a higher priority is busy, each lower one keeps about 5%.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Priority {
    /// It gets what the others leave.
    Low,
    /// That of a flow about which nothing is said.
    #[default]
    Normal,
    /// It goes before the others.
    High,
}

/// How a stream shares the tunnel with the others, in both directions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Class {
    /// For logs and metrics. The peer hears the first [`MAX_NAME_LEN`](Self::MAX_NAME_LEN) bytes. One that comes
    /// from the peer is its text, unchecked.
    pub name: Option<Arc<str>>,
    /// Which flows it goes before.
    pub priority: Priority,
    /// Within its priority, its group counts as this many flows. Without a weight, each flow counts as one.
    pub weight: Option<NonZeroU16>,
    /// Flows with the same group from the same gateway share one weight. With zero, a flow has the weight to itself.
    pub group: u32,
}

impl Class {
    /// The longest name, in bytes.
    pub const MAX_NAME_LEN: usize = 64;
}
