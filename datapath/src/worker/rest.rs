//! Gives memory back to the system when a worker has gone quiet.

use std::time::Duration;

use super::{Token, Worker};
use crate::counters::Counter;

/// A worker is quiet if it has moved fewer bytes than this from one look to the next.
const FEW_BYTES: u64 = 1 << 20;
const LOOK_INTERVAL: Duration = Duration::from_secs(3);

/// The bytes that the worker had moved at two moments.
#[derive(Default)]
pub(super) struct Rest {
    last_look: u64,
    last_release: u64,
}

impl Rest {
    /// Whether it is quiet now, and has not been ever since the last time.
    fn is_due(&mut self, bytes: u64) -> bool {
        let is_quiet = bytes - std::mem::replace(&mut self.last_look, bytes) < FEW_BYTES;
        let is_due = is_quiet && bytes - self.last_release >= FEW_BYTES;
        if is_due {
            self.last_release = bytes;
        }
        is_due
    }
}

impl Worker {
    pub(super) fn rest_if_quiet(&mut self) {
        let context = &mut self.context;
        context.timers.set(Token::Rest, Some(context.now + LOOK_INTERVAL));
        let moved = [Counter::BytesSent, Counter::BytesReceived, Counter::TcpBytesWritten];
        if self.rest.is_due(moved.into_iter().map(|counter| context.counters.get(counter)).sum()) {
            context.ports.release_memory();
            // With sockets, the heap is some application's.
            if self.carriers.sockets.is_none() {
                crate::sys::trim_heap();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_is_released_once_after_each_busy_spell() {
        let mut rest = Rest::default();
        let looks = [0, 9, 18, 18, 18, 27, 27].map(|mebibytes| rest.is_due(mebibytes << 20));
        assert_eq!(looks, [false, false, false, true, false, false, true]);
    }
}
