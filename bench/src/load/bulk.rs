//! A download without end.

use std::io;
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::Service;

#[derive(Default)]
struct Progress {
    received: u64,
    last_arrival: Option<Instant>,
    longest_gap: Duration,
}

impl Progress {
    fn record(&mut self, count: u64) {
        self.received += count;
        self.longest_gap = self.longest_gap();
        self.last_arrival = Some(Instant::now());
    }

    fn longest_gap(&self) -> Duration {
        self.longest_gap.max(self.last_arrival.map_or(Duration::ZERO, |last| last.elapsed()))
    }
}

fn lock(progress: &Mutex<Progress>) -> MutexGuard<'_, Progress> {
    progress.lock().expect("the reader does not panic")
}

/// One flow that takes all it can get, until it is dropped.
pub struct Bulk {
    progress: Arc<Mutex<Progress>>,
    stream: TcpStream,
    reader: Option<JoinHandle<io::Result<()>>>,
}

impl Bulk {
    /// Opens the flow.
    pub fn start(service: &Service) -> Result<Self> {
        let mut client = service.connect()?;
        let (stream, progress) = (client.stream.try_clone()?, Arc::default());
        let reader = thread::spawn({
            let progress = Arc::clone(&progress);
            move || client.call(u64::MAX, |count| lock(&progress).record(count))
        });
        Ok(Self { progress, stream, reader: Some(reader) })
    }

    /// The bytes that have arrived so far.
    pub fn received(&self) -> u64 {
        lock(&self.progress).received
    }

    /// The longest time in which nothing has arrived, since the first byte did.
    pub fn longest_gap(&self) -> Duration {
        lock(&self.progress).longest_gap()
    }

    /// Ends the flow, and fails if it had already broken.
    pub fn stop(mut self) -> Result<()> {
        match self.reader.take_if(|reader| reader.is_finished()) {
            Some(reader) => reader.join().expect("the reader does not panic").context("the bulk flow broke"),
            None => Ok(()),
        }
    }
}

impl Drop for Bulk {
    fn drop(&mut self) {
        // The reader's error is the one that we cause here.
        let _ = self.stream.shutdown(Shutdown::Both);
        let _ = self.reader.take().map(JoinHandle::join);
    }
}
