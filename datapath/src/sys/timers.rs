//! All of a worker's deadlines, in one heap.

use std::cmp::Reverse;
use std::hash::Hash;

use longhaul_proto::Instant;
use priority_queue::PriorityQueue;
use rustc_hash::FxBuildHasher;

/// At most one deadline per token.
pub(crate) struct Timers<T>(PriorityQueue<T, Reverse<Instant>, FxBuildHasher>);

impl<T: Hash + Eq> Timers<T> {
    pub(crate) fn new() -> Self {
        Self(PriorityQueue::default())
    }

    pub(crate) fn set(&mut self, token: T, deadline: Option<Instant>) {
        match deadline {
            Some(deadline) => _ = self.0.push(token, Reverse(deadline)),
            None => _ = self.0.remove(&token),
        }
    }

    pub(crate) fn next(&self) -> Option<Instant> {
        self.0.peek().map(|(_, deadline)| deadline.0)
    }

    pub(crate) fn pop_due(&mut self, now: Instant) -> Option<T> {
        self.0.pop_if(|_, deadline| deadline.0 <= now).map(|(token, _)| token)
    }
}
