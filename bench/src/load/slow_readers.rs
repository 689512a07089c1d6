//! Downloads whose readers pause, or crawl.

use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::Service;
use super::replies::Client;

const TICK: Duration = Duration::from_millis(20);

/// Downloads without end that nobody reads any more. They are reset when this is dropped.
pub struct Paused {
    _clients: Vec<Vec<Client>>,
}

impl Paused {
    /// Opens `count` of them, one after another, on each of `services` at once. Each is read as fast as it comes,
    /// until `length` bytes have come or `limit` has passed, and then no more.
    pub fn after(services: &[&Service], count: usize, length: u64, limit: Duration) -> Result<Self> {
        let pause = |service| {
            let (mut client, end) = (download(service)?, Instant::now() + limit);
            let mut left = length;
            while left > 0 && Instant::now() < end {
                left -= client.discard(left, 0).context("a download broke before its pause")?;
            }
            Ok(client)
        };
        Ok(Self { _clients: at_once(services, |service| (0..count).map(|_| pause(service)).collect())? })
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
        // Without a relay, each takes a round trip to connect.
        let mut clients = at_once(&vec![service; count], download)?;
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

fn download(service: &Service) -> Result<Client> {
    let mut client = service.connect()?;
    client.request(u64::MAX)?;
    Ok(client)
}

fn at_once<'a, T: Send>(
    services: &[&'a Service],
    work: impl Fn(&'a Service) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    thread::scope(|scope| {
        let threads: Vec<_> = services.iter().map(|service| scope.spawn(|| work(service))).collect();
        threads.into_iter().map(|thread| thread.join().expect("no reader panics")).collect()
    })
}
