//! Downloads whose readers pause, or crawl.

use std::net::TcpStream;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::Service;

const TICK: Duration = Duration::from_millis(20);

/// A download without end that nobody reads any more. It is reset when this is dropped.
pub struct Paused {
    _stream: TcpStream,
}

impl Paused {
    /// Reads `length` bytes as fast as they come, and then no more.
    pub fn after(service: &Service, length: u64) -> Result<Self> {
        let mut client = service.connect()?;
        client.request(u64::MAX)?;
        let mut left = length;
        while left > 0 {
            left -= client.discard(left, 0).context("a download broke before its pause")?;
        }
        Ok(Self { _stream: client.stream })
    }
}

/// Downloads without end that are each read at a fixed rate, until this is dropped.
pub struct Crawlers {
    stop: Sender<()>,
    reader: Option<JoinHandle<()>>,
}

impl Crawlers {
    /// Opens `count` of them.
    pub fn start(service: &Service, count: usize, bits_per_second: f64) -> Result<Self> {
        let mut clients = Vec::new();
        for _ in 0..count {
            let mut client = service.connect()?;
            client.request(u64::MAX)?;
            clients.push(client);
        }
        let (stop, stopped) = channel();
        let reader = thread::spawn(move || {
            let mut last = Instant::now();
            while stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                let since = std::mem::replace(&mut last, Instant::now());
                let bytes = ((last - since).as_secs_f64() * bits_per_second / 8.0) as u64;
                for client in &mut clients {
                    // One that has nothing to read loses its turn.
                    _ = client.discard(bytes, libc::MSG_DONTWAIT);
                }
            }
        });
        Ok(Self { stop, reader: Some(reader) })
    }
}

impl Drop for Crawlers {
    fn drop(&mut self) {
        _ = self.stop.send(());
        _ = self.reader.take().map(JoinHandle::join);
    }
}
