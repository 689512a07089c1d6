//! All of a worker's deadlines, in one heap.

use std::cmp::Reverse;

use longhaul_proto::Instant;
use priority_queue::PriorityQueue;
use rustc_hash::FxBuildHasher;

use super::Token;

/// At most one deadline per token.
#[derive(Default)]
pub(super) struct Timers(PriorityQueue<Token, Reverse<Instant>, FxBuildHasher>);

impl Timers {
    pub(super) fn set(&mut self, token: Token, deadline: Option<Instant>) {
        match deadline {
            Some(deadline) => _ = self.0.push(token, Reverse(deadline)),
            None => _ = self.0.remove(&token),
        }
    }

    pub(super) fn next(&self) -> Option<Instant> {
        self.0.peek().map(|(_, deadline)| deadline.0)
    }

    pub(super) fn pop_due(&mut self, now: Instant) -> Option<Token> {
        self.0.pop_if(|_, deadline| deadline.0 <= now).map(|(token, _)| token)
    }
}
