//! Recorded paths in Mahimahi's format, and a bottleneck that follows one.

use std::collections::VecDeque;
use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

/// The bytes of IP that may leave at each line of a trace.
const OPPORTUNITY_BYTES: u64 = 1500;
/// How long each line of a delay file holds.
const DELAY_PERIOD: Duration = Duration::from_millis(10);

/// The capacity of a path over time, and perhaps its delay. Both repeat.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trace {
    /// The milliseconds at which a packet may leave, in order. The last is above zero.
    opportunities: Arc<[u32]>,
    /// One-way, in milliseconds. It may be empty.
    delays: Arc<[u32]>,
}

impl Trace {
    /// Reads `file`, and the file beside it whose name ends in `.delay` if there is one.
    pub fn load(file: &Path) -> Result<Self> {
        let delay_file = file.with_extension("delay");
        ensure!(delay_file != file, "{} holds delays; name the trace beside it", file.display());
        let opportunities = read(file, |times| {
            if let Some(index) = times.windows(2).position(|pair| pair[1] < pair[0]) {
                bail!("line {} is earlier than the line before it", index + 2);
            }
            ensure!(times.last() != Some(&0), "it lasts no time, since its last line is 0");
            Ok(())
        })?;
        let delays = if delay_file.exists() { read(&delay_file, |_| Ok(()))? } else { Arc::default() };
        Ok(Self { opportunities, delays })
    }

    /// Whether the delay was recorded too.
    pub fn has_delays(&self) -> bool {
        !self.delays.is_empty()
    }

    fn period_ms(&self) -> u64 {
        self.opportunities[self.opportunities.len() - 1].into()
    }

    /// When opportunity `index` comes, counting through the repetitions.
    fn time_of(&self, index: u64) -> Duration {
        let count = self.opportunities.len() as u64;
        let within = u64::from(self.opportunities[(index % count) as usize]);
        Duration::from_millis(index / count * self.period_ms() + within)
    }

    /// The first opportunity at or after `time`.
    fn first_from(&self, time: Duration) -> u64 {
        let ms = time.as_nanos().div_ceil(1_000_000) as u64;
        // A repetition's last line falls on the first instant of the next.
        let repetitions = ms.saturating_sub(1) / self.period_ms();
        let within = ms - repetitions * self.period_ms();
        let index = self.opportunities.partition_point(|&at| u64::from(at) < within);
        repetitions * self.opportunities.len() as u64 + index as u64
    }
}

/// Reads at least one line of whole milliseconds.
fn read(file: &Path, check: impl FnOnce(&[u32]) -> Result<()>) -> Result<Arc<[u32]>> {
    let parse = || {
        let mut numbers = Vec::new();
        for (index, line) in fs::read_to_string(file)?.trim_end().lines().enumerate() {
            let Ok(number) = line.trim().parse() else {
                bail!("line {} is not a whole number of milliseconds: \"{line:.40}\"", index + 1);
            };
            numbers.push(number);
        }
        ensure!(!numbers.is_empty(), "it is empty");
        check(&numbers)?;
        Ok(numbers.into())
    };
    parse().with_context(|| format!("cannot use the trace {}", file.display()))
}

/// A trace that is being played.
#[derive(Clone)]
pub(super) struct Playback {
    trace: Trace,
    began: Instant,
    /// Where in the trace it began.
    offset: Duration,
}

impl Playback {
    pub(super) fn new(now: Instant, trace: &Trace, offset: Duration) -> Self {
        Self { trace: trace.clone(), began: now, offset }
    }

    fn position(&self, now: Instant) -> Duration {
        self.offset + now.saturating_duration_since(self.began)
    }

    /// Zero if no delay was recorded.
    pub(super) fn delay(&self, now: Instant) -> Duration {
        let line = (self.position(now).as_millis() / DELAY_PERIOD.as_millis()) as usize;
        let Some(line) = line.checked_rem(self.trace.delays.len()) else { return Duration::ZERO };
        Duration::from_millis(self.trace.delays[line].into())
    }
}

/// A bottleneck that sends when a trace allows it. Its queue counts packets, because a limit on the wait would
/// drop packets from an empty queue whenever the trace pauses.
pub(super) struct TraceQueue {
    playback: Playback,
    limit: usize,
    /// When each waiting packet will leave.
    departures: VecDeque<Instant>,
    /// The bytes of all opportunities that have been used or missed. Small packets share one.
    spent: u64,
}

impl TraceQueue {
    pub(super) fn new(playback: Playback, limit: usize) -> Self {
        Self { playback, limit, departures: VecDeque::new(), spent: 0 }
    }

    /// When the first byte of a packet that arrives `now` would leave, unless the queue is full.
    pub(super) fn next_turn(&mut self, now: Instant) -> Option<Instant> {
        while self.departures.pop_front_if(|departure| *departure < now).is_some() {}
        let first = self.playback.trace.first_from(self.playback.position(now));
        self.spent = self.spent.max(first * OPPORTUNITY_BYTES);
        (self.departures.len() < self.limit).then(|| self.time_of_byte(self.spent))
    }

    /// Gives that turn to an IP packet, and returns when its last byte leaves.
    pub(super) fn send(&mut self, bytes: usize) -> Instant {
        self.spent += bytes as u64;
        let departure = self.time_of_byte(self.spent - 1);
        self.departures.push_back(departure);
        departure
    }

    fn time_of_byte(&self, byte: u64) -> Instant {
        let Playback { trace, began, offset } = &self.playback;
        *began + trace.time_of(byte / OPPORTUNITY_BYTES).saturating_sub(*offset)
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub(in crate::emulator) fn load(down: &str, delay: Option<&str>) -> Result<Trace> {
        let directory = tempfile::tempdir()?;
        fs::write(directory.path().join("path.down"), down)?;
        if let Some(delay) = delay {
            fs::write(directory.path().join("path.delay"), delay)?;
        }
        Trace::load(&directory.path().join("path.down"))
    }

    #[test]
    fn a_bad_file_is_named_with_its_fault() {
        for (down, delay, fault) in [
            ("\n", None, "path.down: it is empty"),
            ("0\n0\n", None, "path.down: it lasts no time"),
            ("1\n5\n4\n", None, "path.down: line 3 is earlier"),
            ("1\n2.5\n", None, "path.down: line 2 is not a whole number of milliseconds: \"2.5\""),
            ("99999999999\n", None, "path.down: line 1 is not"),
            ("1\n", Some("7\n-1\n"), "path.delay: line 2 is not"),
            ("1\n", Some(""), "path.delay: it is empty"),
        ] {
            let error = format!("{:#}", load(down, delay).unwrap_err());
            assert!(error.contains(fault), "{error}");
        }
    }

    #[test]
    fn no_opportunity_is_lost_where_the_trace_repeats() {
        let trace = load("0\r\n4\r\n10\r\n", None).unwrap();
        let firsts = [0, 1, 10, 11, 20].map(|ms| trace.first_from(Duration::from_millis(ms)));
        assert_eq!(firsts, [0, 1, 2, 4, 5]);
        assert_eq!([2, 3, 4].map(|index| trace.time_of(index).as_millis()), [10, 10, 14]);
    }
}
