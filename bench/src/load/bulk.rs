//! A download without end.

use std::io;
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};

use super::Service;

/// One flow that takes all it can get, until it is dropped.
pub struct Bulk {
    received: Arc<AtomicU64>,
    stream: TcpStream,
    reader: Option<JoinHandle<io::Result<()>>>,
}

impl Bulk {
    /// Opens the flow.
    pub fn start(service: &Service) -> Result<Self> {
        let mut client = service.connect()?;
        let (stream, received) = (client.stream.try_clone()?, Arc::<AtomicU64>::default());
        let reader = thread::spawn({
            let received = Arc::clone(&received);
            move || client.call(u64::MAX, |count| _ = received.fetch_add(count, Relaxed))
        });
        Ok(Self { received, stream, reader: Some(reader) })
    }

    /// The bytes that have arrived so far.
    pub fn received(&self) -> u64 {
        self.received.load(Relaxed)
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
