//! Reads the configuration again, from files that may never answer.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

use crate::config::Config;

const TIMEOUT: Duration = Duration::from_secs(20);
/// A read that hangs cannot be cancelled, and keeps its thread.
const MAX_THREADS: usize = 8;
const REMEDY: &str = "check that it and the files it names are regular files, on a file system that answers";

pub(super) struct Loader {
    path: PathBuf,
    threads: Arc<Semaphore>,
}

impl Loader {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, threads: Arc::new(Semaphore::new(MAX_THREADS)) }
    }

    pub(super) async fn load(&self) -> Result<Config, String> {
        let (path, shown) = (self.path.clone(), self.path.display());
        let Ok(permit) = self.threads.clone().try_acquire_owned() else {
            return Err(format!("{shown}: {MAX_THREADS} earlier attempts to read it still hang; {REMEDY}"));
        };
        let (sender, loaded) = oneshot::channel();
        let load = move || {
            let _permit = permit;
            _ = sender.send(Config::load(path));
        };
        let thread = thread::Builder::new().name("loader".into()).spawn(load);
        thread.map_err(|error| format!("cannot start a thread to read {shown}: {error}"))?;
        match timeout(TIMEOUT, loaded).await {
            Ok(Ok(loaded)) => loaded.map_err(|error| error.to_string()),
            _ => Err(format!("{shown}: reading it did not finish within {TIMEOUT:?}; {REMEDY}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;

    use nix::sys::stat::Mode;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn reads_that_hang_are_given_up_and_take_only_so_many_threads() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a.toml");
        nix::unistd::mkfifo(&path, Mode::S_IRWXU).unwrap();
        let _silent_writer = File::options().read(true).write(true).open(&path).unwrap();
        let loader = Loader::new(path);
        for _ in 0..MAX_THREADS {
            assert!(loader.load().await.unwrap_err().contains("did not finish"));
        }
        assert!(loader.load().await.unwrap_err().contains("still hang"));
    }
}
