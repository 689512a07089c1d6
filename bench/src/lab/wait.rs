//! Bounded waiting for conditions that nothing announces.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

/// How long the lab waits for what should take a moment. Only a failure waits it out.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `holds`, for at most [`PATIENCE`]. `condition` names it in the error.
pub fn wait_until(condition: &str, holds: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_within(PATIENCE, condition, holds)
}

pub(super) fn wait_within(
    limit: Duration,
    condition: &str,
    mut holds: impl FnMut() -> Result<bool>,
) -> Result<()> {
    const LONGEST_PAUSE: Duration = Duration::from_millis(50);
    let start = Instant::now();
    while !holds()? {
        let waited = start.elapsed();
        ensure!(waited < limit, "gave up after {limit:?} of waiting until {condition}");
        // Quick answers are noticed quickly, and slow ones are not polled hard.
        thread::sleep((waited / 8).clamp(Duration::from_millis(1), LONGEST_PAUSE));
    }
    Ok(())
}
