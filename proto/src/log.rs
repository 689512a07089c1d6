//! Logging from the path that every packet takes.

use tracing::Level;
use tracing::level_filters::{LevelFilter, STATIC_MAX_LEVEL};

/// Whether any subscriber wants events of `level`. It costs one load and one comparison.
///
/// An event's code is large, so the per-packet path asks this and keeps the event itself in a cold function.
#[inline(always)]
pub(crate) fn is_enabled(level: Level) -> bool {
    level <= STATIC_MAX_LEVEL && level <= LevelFilter::current()
}
