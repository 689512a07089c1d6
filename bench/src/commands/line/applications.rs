//! The ends of a test's streams. They run inside the workers.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use hdrhistogram::Histogram;
use longhaul_datapath::Application;
use longhaul_proto::{Failure, Instant};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

/// Prime, so that no shift by whole packets maps the pattern onto itself; and small enough to stay in cache.
const PERIOD: usize = 16_381;
const PROBE_BYTES: usize = 64;
const PROBE_INTERVAL: Duration = Duration::from_millis(10);

/// Where a stream stands in the pattern. Each stream starts elsewhere, so that two cannot be mixed up unnoticed.
struct Cursor(usize);

impl Cursor {
    fn new(stream: u16) -> Self {
        Self(usize::from(stream) * 7919 % PERIOD)
    }

    /// `len` is at most the period.
    fn take(&mut self, len: usize) -> &'static [u8] {
        static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
            let mut period = vec![0; PERIOD];
            Xoshiro256PlusPlus::seed_from_u64(0).fill_bytes(&mut period);
            period.repeat(2)
        });
        let start = self.0;
        self.0 = (start + len) % PERIOD;
        &PATTERN[start..start + len]
    }
}

/// What a stream's end has seen. Only its worker writes it.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Tally {
    pub(super) bytes: AtomicU64,
    pub(super) wrong_bytes: AtomicU64,
    pub(super) broken: AtomicU64,
}

/// Sends the pattern without end, or checks it.
pub(super) struct Bulk {
    sends: bool,
    cursor: Cursor,
    tally: Arc<Tally>,
}

impl Bulk {
    pub(super) fn new(stream: u16, sends: bool, tally: Arc<Tally>) -> Self {
        Self { sends, cursor: Cursor::new(stream), tally }
    }
}

impl Application for Bulk {
    fn pending(&mut self, _now: Instant) -> Option<usize> {
        Some(if self.sends { usize::MAX } else { 0 })
    }

    fn produce(&mut self, payload: &mut [u8]) {
        payload.chunks_mut(PERIOD).for_each(|part| part.copy_from_slice(self.cursor.take(part.len())));
    }

    fn consume(&mut self, _now: Instant, bytes: &[u8]) {
        for part in bytes.chunks(PERIOD) {
            let count = if part == self.cursor.take(part.len()) {
                &self.tally.bytes
            } else {
                &self.tally.wrong_bytes
            };
            count.store(count.load(Relaxed) + part.len() as u64, Relaxed);
        }
    }

    fn end(self: Box<Self>, _outcome: Result<(), Failure>) {
        self.tally.broken.store(1, Relaxed);
    }
}

/// Answers each byte with a byte.
#[derive(Default)]
pub(super) struct Echo(usize);

impl Application for Echo {
    fn pending(&mut self, _now: Instant) -> Option<usize> {
        Some(self.0)
    }

    fn produce(&mut self, payload: &mut [u8]) {
        payload.fill(0);
        self.0 -= payload.len();
    }

    fn consume(&mut self, _now: Instant, bytes: &[u8]) {
        self.0 = self.0.saturating_add(bytes.len());
    }
}

/// Times small calls to an [`Echo`]. It calls on schedule whether or not the last was answered, so a stall
/// shows in every call that it delays.
pub(super) struct Probe {
    next: Instant,
    unsent: usize,
    /// When each unanswered call was made, and the bytes of the first that have come back.
    calls: VecDeque<Instant>,
    answered: usize,
    microseconds: Arc<Mutex<Histogram<u64>>>,
}

impl Probe {
    pub(super) fn new(microseconds: Arc<Mutex<Histogram<u64>>>) -> Self {
        Self { next: Instant::ZERO, unsent: 0, calls: VecDeque::new(), answered: 0, microseconds }
    }
}

impl Application for Probe {
    fn pending(&mut self, now: Instant) -> Option<usize> {
        if self.next <= now {
            (self.next, self.unsent) = (now + PROBE_INTERVAL, self.unsent + PROBE_BYTES);
            self.calls.push_back(now);
        }
        Some(self.unsent)
    }

    fn produce(&mut self, payload: &mut [u8]) {
        payload.fill(0);
        self.unsent -= payload.len();
    }

    fn consume(&mut self, now: Instant, bytes: &[u8]) {
        self.answered += bytes.len();
        let mut microseconds = self.microseconds.lock().expect("nothing panics while it holds the lock");
        for made in self.calls.drain(..(self.answered / PROBE_BYTES).min(self.calls.len())) {
            microseconds.saturating_record((now - made).as_micros() as u64);
        }
        self.answered %= PROBE_BYTES;
    }

    fn deadline(&self) -> Option<Instant> {
        Some(self.next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flipped_bit_and_another_streams_data_are_both_noticed() {
        let check = |sender, flip: u8| {
            let (mut data, tally) = (vec![0; 50_000], Arc::<Tally>::default());
            Bulk::new(sender, true, Arc::default()).produce(&mut data);
            data[30_000] ^= flip;
            let mut receiver = Bulk::new(1, false, tally.clone());
            data.chunks(1000).for_each(|piece| receiver.consume(Instant::ZERO, piece));
            (tally.bytes.load(Relaxed), tally.wrong_bytes.load(Relaxed))
        };
        assert_eq!([check(1, 0), check(1, 4), check(2, 0)], [(50_000, 0), (49_000, 1000), (0, 50_000)]);
    }
}
