//! Looks up names for the workers, which must never block.

use std::collections::HashMap;
use std::io;
use std::net::ToSocketAddrs;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use longhaul_datapath::{Answer, Resolver};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

/// Each look-up takes a thread until the system's resolver returns. We have this many, and so has each peer.
const MAX_LOOKUPS: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(10);

/// The system's resolver, on tokio's blocking threads.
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
            let blocking = move || {
                let _permit = permit;
                name.to_socket_addrs().map(Iterator::collect)
            };
            tokio::task::spawn_blocking(blocking).await?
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
