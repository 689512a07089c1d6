//! Flows that come and go, some of them cut short on purpose, with both ends checking every byte and every ending.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use socket2::SockRef;

use super::Payload;
use crate::gateway::Route;
use crate::lab::{PATIENCE, Site};

/// Long enough for the gateway to copy the waiting data out of its frames.
const STALL: Duration = Duration::from_millis(200);

/// A load of short flows: each is an upload, a half-close, a download and a close.
#[derive(Clone, Copy, Debug)]
pub struct Churn {
    /// How many flows can be open at once.
    pub clients: u32,
    /// How many begin each second, if the clients can keep up.
    pub flows_per_second: f64,
    /// The most bytes in each direction. Small sizes are as common as large ones.
    pub largest: u32,
    /// The share of flows that one end aborts or stalls, half way through one direction.
    pub fault_share: f64,
    /// The same seed gives the same flows.
    pub seed: u64,
}

/// What a [`Churn`] has done.
#[derive(Clone, Copy, Debug, Default)]
pub struct ChurnTotals {
    /// Flows that delivered everything and ended cleanly.
    pub whole: u64,
    /// Flows that one end aborted.
    pub aborted: u64,
    /// Bytes in the whole flows.
    pub bytes: u64,
}

impl std::ops::Add for ChurnTotals {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            whole: self.whole + other.whole,
            aborted: self.aborted + other.aborted,
            bytes: self.bytes + other.bytes,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    None,
    SenderAborts,
    ReaderAborts,
    ReaderStalls,
}

/// One direction of a flow.
#[derive(Clone, Copy, Debug)]
struct Transfer {
    length: u64,
    fault: Fault,
}

impl Churn {
    /// Fails on a wrong byte, on a clean end that comes early, and on a reset that neither end has caused.
    pub fn run(&self, near: &Site, far: &Site, route: &Route, period: Duration) -> Result<ChurnTotals> {
        let (listener, start) = (far.listen(route.target)?, Instant::now());
        thread::scope(|scope| {
            // A server may still be waiting for its reset when the client has gone on to the next flow.
            let servers: Vec<_> =
                (0..2 * self.clients).map(|_| scope.spawn(|| self.serve(&listener))).collect();
            let churned = near.enter(|| self.run_clients(route.entrance, start, period));
            SockRef::from(&listener).shutdown(Shutdown::Both)?;
            servers.into_iter().try_for_each(|server| server.join().expect("no server panics"))?;
            churned
        })
    }

    /// The upload and the download of flow `number`, as both ends work them out.
    fn script(&self, number: u64) -> [Transfer; 2] {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(self.seed.rotate_left(32) ^ number);
        let mut script = [(); 2].map(|()| {
            let length = f64::from(self.largest).powf(random.random()).ceil() as u64;
            Transfer { length, fault: Fault::None }
        });
        if random.random_bool(self.fault_share) {
            let faults = [Fault::SenderAborts, Fault::ReaderAborts, Fault::ReaderStalls];
            script[random.random_range(0..2)].fault = faults[random.random_range(0..faults.len())];
        }
        script
    }

    fn run_clients(&self, entrance: SocketAddr, start: Instant, period: Duration) -> Result<ChurnTotals> {
        let client = |first: u32| {
            let mut churned = ChurnTotals::default();
            for number in (u64::from(first)..).step_by(self.clients as usize) {
                let due = Duration::from_secs_f64(number as f64 / self.flows_per_second);
                if due.max(start.elapsed()) >= period {
                    break;
                }
                thread::sleep(due.saturating_sub(start.elapsed()));
                churned = churned + self.call(entrance, number).with_context(|| self.describe(number))?;
            }
            anyhow::Ok(churned)
        };
        thread::scope(|scope| {
            let clients: Vec<_> = (0..self.clients).map(|first| scope.spawn(move || client(first))).collect();
            clients.into_iter().try_fold(ChurnTotals::default(), |all, client| {
                Ok(all + client.join().expect("no client panics")?)
            })
        })
    }

    fn call(&self, entrance: SocketAddr, number: u64) -> Result<ChurnTotals> {
        let mut stream = TcpStream::connect(entrance)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        stream.write_all(&number.to_be_bytes())?;
        let [upload, download] = self.script(number);
        let outcome = upload.send(&stream).and_then(|()| download.receive(&stream));
        Ok(match self.check_outcome(number, outcome)? {
            true => ChurnTotals { whole: 1, aborted: 0, bytes: upload.length + download.length },
            false => ChurnTotals { aborted: 1, ..ChurnTotals::default() },
        })
    }

    fn serve(&self, listener: &TcpListener) -> Result<()> {
        loop {
            let mut stream = match listener.accept() {
                Ok((stream, _)) => stream,
                Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                Err(error) if error.kind() == ErrorKind::InvalidInput => return Ok(()),
                Err(error) => bail!(error),
            };
            let mut number = [0; 8];
            match stream.read_exact(&mut number) {
                // The client knows whether it has caused this.
                Err(error) if is_reset(&error) => continue,
                outcome => outcome.context("a flow has ended before it said which it is")?,
            }
            let number = u64::from_be_bytes(number);
            let [upload, download] = self.script(number);
            let outcome = upload.receive(&stream).and_then(|()| download.send(&stream));
            self.check_outcome(number, outcome)
                .with_context(|| format!("the server of {}", self.describe(number)))?;
        }
    }

    /// Whether the flow was whole at this end. A reset is no failure if the script calls for one.
    fn check_outcome(&self, number: u64, outcome: Result<()>) -> Result<bool> {
        let aborts =
            |transfer: &Transfer| matches!(transfer.fault, Fault::SenderAborts | Fault::ReaderAborts);
        match outcome {
            Err(error)
                if error.downcast_ref().is_some_and(is_reset) && self.script(number).iter().any(aborts) =>
            {
                Ok(false)
            }
            outcome => outcome.map(|()| true),
        }
    }

    fn describe(&self, number: u64) -> String {
        format!("flow {number} of seed {}, {:?}", self.seed, self.script(number))
    }
}

impl Transfer {
    fn send(self, mut stream: &TcpStream) -> Result<()> {
        if self.fault == Fault::SenderAborts {
            io::copy(&mut Payload::new(self.length).take(self.length / 2), &mut stream)?;
            return abort(stream);
        }
        io::copy(&mut Payload::new(self.length), &mut stream)?;
        Ok(stream.shutdown(Shutdown::Write)?)
    }

    fn receive(self, stream: &TcpStream) -> Result<()> {
        let mut expected = Payload::new(self.length);
        let mut count = compare(stream.take(self.length / 2), &mut expected)?;
        match self.fault {
            Fault::ReaderAborts => return abort(stream),
            Fault::ReaderStalls => thread::sleep(STALL),
            Fault::None | Fault::SenderAborts => {}
        }
        count += compare(stream, &mut expected)?;
        ensure!(count == self.length, "it has ended cleanly after only {count} bytes");
        Ok(())
    }
}

/// Reads `actual` to its end, and returns its length.
fn compare(mut actual: impl Read, expected: &mut Payload) -> Result<u64> {
    let (mut got, mut wanted, mut total) = ([0; 16 << 10], [0; 16 << 10], 0);
    while let count @ 1.. = actual.read(&mut got)? {
        let is_right = expected.read_exact(&mut wanted[..count]).is_ok() && got[..count] == wanted[..count];
        ensure!(is_right, "wrong bytes have arrived");
        total += count as u64;
    }
    Ok(total)
}

/// Has the coming close reset the flow, and ends this side as if it had been reset.
fn abort(stream: &TcpStream) -> Result<()> {
    SockRef::from(stream).set_linger(Some(Duration::ZERO))?;
    Err(io::Error::from(ErrorKind::ConnectionReset).into())
}

fn is_reset(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe | ErrorKind::NotConnected)
}
