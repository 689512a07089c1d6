//! Blocks a thread on the wakers that also serve epoll and async tasks.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use longhaul_datapath::socket::{Endpoint, Readiness};

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// A waker that ends the calling thread's [`park`].
pub(crate) fn thread_waker() -> Waker {
    Arc::new(Unpark(thread::current())).into()
}

/// A timeout too long for the clock is as good as none.
pub(crate) fn deadline(timeout: Option<Duration>) -> Option<Instant> {
    Instant::now().checked_add(timeout?)
}

/// Sleeps until woken, perhaps without cause. Returns false instead if `deadline` has passed.
pub(crate) fn park(deadline: Option<Instant>) -> bool {
    match deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())) {
        None => thread::park(),
        Some(Duration::ZERO) => return false,
        Some(left) => thread::park_timeout(left),
    }
    true
}

/// Returns whether any of `interest` came true before `deadline`.
pub(crate) fn wait_for(endpoint: &Endpoint, interest: Readiness, deadline: Option<Instant>) -> bool {
    let waker = thread_waker();
    while endpoint.poll(interest, &waker).is_empty() {
        if !park(deadline) {
            endpoint.forget(&waker);
            return false;
        }
    }
    true
}

/// Nothing that these locks guard is left half changed by a panic.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
