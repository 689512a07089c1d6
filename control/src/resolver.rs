//! Looks up names for the workers, which must never block.

use std::io;
use std::net::ToSocketAddrs;
use std::sync::Arc;
use std::time::Duration;

use longhaul_datapath::{Answer, Resolver};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

/// Each look-up takes a thread until the system's resolver returns.
const MAX_LOOKUPS: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(10);

/// The system's resolver, on tokio's blocking threads.
pub(crate) struct SystemResolver {
    runtime: Handle,
    permits: Arc<Semaphore>,
}

impl SystemResolver {
    pub(crate) fn new() -> Self {
        Self { runtime: Handle::current(), permits: Arc::new(Semaphore::new(MAX_LOOKUPS)) }
    }
}

impl Resolver for SystemResolver {
    fn resolve(&self, name: Arc<str>, answer: Answer) {
        let permits = self.permits.clone();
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
