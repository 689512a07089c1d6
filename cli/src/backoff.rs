//! Keeps a gateway that fails again and again from resetting its link as often.
//!
//! A file in the service's runtime directory counts the runs that have attached XDP and not stopped in good order.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

/// A run that attached longer ago than this was not part of a loop.
const LOOP_SPAN: Duration = Duration::from_secs(600);
/// Below systemd's limit on the time to start, which is 90 s.
const MAX_DELAY: Duration = Duration::from_secs(60);

/// Without a runtime directory it does nothing.
pub(crate) struct Backoff(Option<PathBuf>);

impl Backoff {
    pub(crate) fn of_service() -> Self {
        let directories = std::env::var_os("RUNTIME_DIRECTORY");
        let first = directories.and_then(|directories| std::env::split_paths(&directories).next());
        Self(first.map(|directory| directory.join("unfinished-runs")))
    }

    /// Counts this run, and returns how long it must wait before it attaches. One failure costs no wait.
    pub(crate) fn begin(&self) -> Duration {
        let Some(file) = &self.0 else { return Duration::ZERO };
        let age = fs::metadata(file).ok().and_then(|metadata| metadata.modified().ok()?.elapsed().ok());
        let text = fs::read_to_string(file).ok().filter(|_| age.is_none_or(|age| age < LOOP_SPAN));
        let failures: u32 = text.and_then(|text| text.parse().ok()).unwrap_or(0);
        if let Err(error) = fs::write(file, failures.saturating_add(1).to_string()) {
            tracing::warn!(%error, "cannot write {}, so restarts will not back off", file.display());
        }
        match failures {
            0 | 1 => Duration::ZERO,
            _ => Duration::from_secs(2u64.saturating_pow(failures)).min(MAX_DELAY),
        }
    }

    /// The gateway has been told to stop.
    pub(crate) fn end(&self) {
        if let Some(file) = &self.0 {
            _ = fs::remove_file(file);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;

    #[test]
    fn the_wait_doubles_until_a_run_lasts_or_stops_in_good_order() {
        let directory = tempfile::tempdir().unwrap();
        let file = directory.path().join("runs");
        let backoff = Backoff(Some(file.clone()));
        let waits = |runs| Vec::from_iter((0..runs).map(|_| backoff.begin().as_secs()));
        assert_eq!(waits(8), [0, 0, 4, 8, 16, 32, 60, 60]);
        backoff.end();
        assert_eq!(waits(3), [0, 0, 4]);
        fs::File::open(file).unwrap().set_modified(SystemTime::now() - LOOP_SPAN).unwrap();
        assert_eq!(waits(3), [0, 0, 4]);
    }
}
