//! Gives memory back to the system when a worker has gone quiet.

use crate::counters::Counter;
use crate::sys::trim_heap;
use crate::transport::Context;

/// Less than this is not worth giving back, and a worker that moves less from one look to the next is quiet.
const FEW_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct IdleReclaim {
    /// The bytes that the worker had moved at the last look.
    moved: u64,
    was_busy: bool,
    /// The most that it has been seen to hold since the last release.
    most_held: u64,
}

impl IdleReclaim {
    /// To be called every few seconds. With an application's sockets, the heap is not ours to trim.
    pub(super) fn look(&mut self, context: &mut Context, owns_heap: bool) {
        let moved = [Counter::BytesSent, Counter::BytesReceived, Counter::TcpBytesWritten];
        let moved = moved.into_iter().map(|counter| context.runtime.counters.get(counter)).sum();
        let held = context.memory.bytes_held();
        if self.is_due(moved, held as u64) {
            tracing::debug!(held, "the worker is quiet, and gives memory back");
            context.network.io.release_memory();
            if owns_heap {
                trim_heap();
            }
        }
    }

    /// Whether it is quiet, and has been busy or has let go of much since the last release.
    fn is_due(&mut self, moved: u64, held: u64) -> bool {
        let is_busy = moved - std::mem::replace(&mut self.moved, moved) >= FEW_BYTES;
        self.was_busy |= is_busy;
        self.most_held = self.most_held.max(held);
        let is_due = !is_busy && (self.was_busy || self.most_held - held >= FEW_BYTES);
        if is_due {
            self.was_busy = false;
            self.most_held = held;
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes the KiB moved so far and those held at each look. Returns the looks that release.
    fn releases(looks: impl IntoIterator<Item = (u64, u64)>) -> Vec<usize> {
        let mut reclaim = IdleReclaim::default();
        let due = looks.into_iter().map(|(moved, held)| reclaim.is_due(moved << 10, held << 10));
        due.enumerate().filter_map(|(look, is_due)| is_due.then_some(look)).collect()
    }

    #[test]
    fn memory_is_released_once_after_each_busy_spell() {
        assert_eq!(
            releases([0, 9000, 18_000, 18_000, 18_000, 27_000, 27_000].map(|moved| (moved, 0))),
            [3, 6]
        );
    }

    #[test]
    fn what_a_stalled_flow_held_is_released_when_it_ends() {
        assert_eq!(releases([(9000, 5000), (9000, 5000), (9000, 5000), (9000, 0), (9000, 0)]), [1, 3]);
    }

    #[test]
    fn a_steady_trickle_releases_nothing() {
        assert_eq!(releases((0..20).map(|look| (look * 700, 100))), [0; 0]);
    }
}
