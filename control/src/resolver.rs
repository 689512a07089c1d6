//! Looks up names for the workers, which must never block.

use std::collections::HashMap;
use std::io;
use std::net::ToSocketAddrs;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use longhaul_datapath::{Answer, Resolver};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, oneshot};

/// Each look-up takes a thread until the system's resolver returns. We have this many, and so has each peer.
const MAX_LOOKUPS: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(10);

/// The system's resolver, on threads of its own. While DNS is silent, a few dozen peers would occupy all of
/// tokio's blocking threads, which the API, reloads and the watchdog need.
pub(crate) struct SystemResolver {
    runtime: Handle,
    own: Arc<Semaphore>,
    by_peer: Mutex<HashMap<String, Arc<Semaphore>>>,
}

impl SystemResolver {
    pub(crate) fn new() -> Self {
        Self { runtime: Handle::current(), own: permits(), by_peer: Mutex::default() }
    }

    fn look_up(&self, permits: Arc<Semaphore>, name: Arc<str>, answer: Answer) {
        let lookup = async move {
            let permit = permits.acquire_owned().await;
            let (sender, addresses) = oneshot::channel();
            thread::Builder::new().name("resolver".into()).spawn(move || {
                let _permit = permit;
                _ = sender.send(name.to_socket_addrs().map(Iterator::collect));
            })?;
            addresses.await.map_err(io::Error::other)?
        };
        self.runtime.spawn(async move {
            let timed_out =
                |_| Err(io::Error::new(io::ErrorKind::TimedOut, "looking up the name took too long"));
            answer(tokio::time::timeout(TIMEOUT, lookup).await.unwrap_or_else(timed_out));
        });
    }
}

fn permits() -> Arc<Semaphore> {
    Arc::new(Semaphore::new(MAX_LOOKUPS))
}

impl Resolver for SystemResolver {
    fn resolve(&self, name: Arc<str>, answer: Answer) {
        self.look_up(self.own.clone(), name, answer);
    }

    fn resolve_for(&self, peer: &str, name: Arc<str>, answer: Answer) {
        let mut by_peer = self.by_peer.lock().unwrap_or_else(PoisonError::into_inner);
        self.look_up(by_peer.entry(peer.to_owned()).or_insert_with(permits).clone(), name, answer);
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn look_ups_and_blocking_tasks_do_not_wait_for_each_other() {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.enable_time().max_blocking_threads(1).build().unwrap().block_on(async {
            let (_release, released) = mpsc::channel::<()>();
            tokio::task::spawn_blocking(move || released.recv());
            let (sender, answer) = oneshot::channel();
            SystemResolver::new().resolve_for(
                "b",
                "127.0.0.1:80".into(),
                Box::new(|found| _ = sender.send(found)),
            );
            assert_eq!(answer.await.unwrap().unwrap(), [SocketAddr::from(([127, 0, 0, 1], 80))]);
        });
    }
}
