//! The operating system: system calls, readiness, timers, messages between threads, and netlink.

mod calls;
pub(crate) mod mailbox;
pub(crate) mod netlink;
pub(crate) mod reactor;
mod timers;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use calls::*;
pub(crate) use timers::Timers;

/// Nothing here leaves its data half changed when it panics, so a poisoned lock is as good as any.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
