//! Loads that are judged by how long each exchange takes.

use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;

use super::Service;
use super::replies::{Client, REQUEST_BYTES};

/// Keeps the flows out of step, or their calls would share packets and losses.
const STAGGER: Duration = Duration::from_millis(10);
/// Lets one fetch's last acknowledgements arrive before the next begins.
const PAUSE: Duration = Duration::from_millis(150);

/// The times of at least one exchange, to three digits.
pub struct Latencies(Histogram<u64>);

impl Latencies {
    pub(super) fn of(times: impl IntoIterator<Item = Duration>) -> Result<Self> {
        let mut microseconds = Histogram::new(3)?;
        for time in times {
            microseconds.record(time.as_micros().try_into()?)?;
        }
        ensure!(!microseconds.is_empty(), "no exchange was completed in time");
        Ok(Self(microseconds))
    }

    /// The time that `percent` of the exchanges did not exceed.
    pub fn percentile(&self, percent: f64) -> Duration {
        Duration::from_micros(self.0.value_at_percentile(percent))
    }
}

/// Fetches `length` bytes on a new flow, timed from its `connect`.
pub fn fetch(service: &Service, length: u64) -> Result<Duration> {
    let start = Instant::now();
    let mut client = service.connect()?;
    client.call(length, drop).context("a fetch failed")?;
    Ok(start.elapsed())
}

/// Does so again and again for `period`.
pub fn fetches(service: &Service, length: u64, period: Duration) -> Result<Latencies> {
    let (end, mut times) = (Instant::now() + period, Vec::new());
    while Instant::now() < end {
        times.push(fetch(service, length)?);
        thread::sleep(PAUSE);
    }
    Latencies::of(times)
}

/// Makes calls of 1 kB each way, back to back on each of `flows`, and times those begun within `window`.
pub fn calls(service: &Service, flows: u32, window: Range<Duration>) -> Result<Latencies> {
    let start = Instant::now();
    let window = &(start + window.start..start + window.end);
    let times = thread::scope(|scope| {
        let caller = |number| {
            thread::sleep(STAGGER * number);
            keep_calling(service.connect()?, window)
        };
        let callers: Vec<_> = (0..flows).map(|number| scope.spawn(move || caller(number))).collect();
        callers.into_iter().map(|caller| caller.join().expect("no caller panics")).collect::<Result<Vec<_>>>()
    })?;
    Latencies::of(times.into_iter().flatten())
}

fn keep_calling(mut client: Client, window: &Range<Instant>) -> Result<Vec<Duration>> {
    let mut times = Vec::new();
    loop {
        let start = Instant::now();
        if start >= window.end {
            return Ok(times);
        }
        client.call(REQUEST_BYTES as u64, drop).context("a call failed")?;
        times.extend(window.contains(&start).then(|| start.elapsed()));
    }
}
