//! Many TCP flows, driven by one thread at each end.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use socket2::SockRef;

use super::Latencies;
use crate::gateway::Route;
use crate::lab::Site;

/// The most that one flow moves in one call.
const CHUNK: usize = 128 * 1024;
/// Or a thousand flows would spend the whole measurement filling the kernel's buffers.
const UNSENT_LIMIT: u32 = 128 * 1024;

/// Both ends of some open flows.
pub struct FlowSet {
    clients: Vec<TcpStream>,
    servers: Vec<TcpStream>,
}

impl FlowSet {
    /// Opens `count` flows along `route`.
    pub fn open(near: &Site, far: &Site, route: &Route, count: usize) -> Result<Self> {
        Self::open_along(near, far, &vec![*route; count])
    }

    /// Opens a flow along each of `routes`, which must all have one target.
    pub fn open_along(near: &Site, far: &Site, routes: &[Route]) -> Result<Self> {
        let listener = far.listen(routes.first().context("at least one flow is needed")?.target)?;
        let mut flow_set = Self { clients: Vec::new(), servers: Vec::new() };
        for route in routes {
            // Some relays dial their target only when there is data.
            let mut client = near.connect(route.entrance)?;
            client.write_all(b"?")?;
            let (mut server, _) = listener.accept()?;
            server.read_exact(&mut [0])?;
            for end in [&client, &server] {
                end.set_nodelay(true)?;
                SockRef::from(end).set_tcp_notsent_lowat(UNSENT_LIMIT)?;
                // Over loopback, pacing would only cost processor time.
                SockRef::from(end).set_tcp_congestion(b"cubic")?;
            }
            flow_set.clients.push(client);
            flow_set.servers.push(server);
        }
        Ok(flow_set)
    }

    /// Has every client send all it can. Returns the Mbit/s that arrive during `period`, after `warm_up`.
    pub fn goodput(&self, warm_up: Duration, period: Duration) -> Result<f64> {
        let start = Instant::now() + warm_up;
        let (end, mut bytes, mut has_moved) = (start + period, 0, vec![false; self.servers.len()]);
        thread::scope(|scope| {
            let sender = scope.spawn(|| {
                drive(&self.clients, EpollFlags::EPOLLOUT, end, |_, mut to, chunk| to.write(chunk))
            });
            drive(&self.servers, EpollFlags::EPOLLIN, end, |flow, mut from, chunk| {
                let count = from.read(chunk)?;
                if Instant::now() >= start {
                    (bytes, has_moved[flow]) = (bytes + count, true);
                }
                Ok(count)
            })?;
            sender.join().expect("the sender does not panic")
        })?;
        let starved = has_moved.iter().filter(|&&has_moved| !has_moved).count();
        ensure!(starved == 0, "{starved} flows have moved nothing");
        Ok(bytes as f64 * 8.0 / 1e6 / period.as_secs_f64())
    }

    /// Makes calls of `size` bytes each way on the first flow, one after another, for `period`.
    pub fn calls(&self, size: usize, period: Duration) -> Result<Latencies> {
        let (mut client, mut server) = (&self.clients[0], &self.servers[0]);
        let (end, mut times) = (Instant::now() + period, Vec::new());
        thread::scope(|scope| {
            scope.spawn(move || {
                let mut call = vec![0; size];
                while server.read_exact(&mut call).and_then(|()| server.write_all(&call)).is_ok()
                    && call[0] == 0
                {}
            });
            let mut call = vec![0; size];
            while call[0] == 0 {
                let start = Instant::now();
                // The last call says so.
                call[0] = u8::from(start >= end);
                client.write_all(&call)?;
                client.read_exact(&mut call)?;
                times.push(start.elapsed());
            }
            io::Result::Ok(())
        })?;
        Latencies::of(times)
    }
}

/// Calls `transfer` for each stream that is ready, until `end`.
fn drive(
    streams: &[TcpStream],
    interest: EpollFlags,
    end: Instant,
    mut transfer: impl FnMut(usize, &TcpStream, &mut [u8]) -> io::Result<usize>,
) -> Result<()> {
    let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
    for (stream, flow) in streams.iter().zip(0..) {
        stream.set_nonblocking(true)?;
        epoll.add(stream, EpollEvent::new(interest, flow))?;
    }
    let (mut events, mut chunk) = ([EpollEvent::empty(); 64], vec![0; CHUNK]);
    while Instant::now() < end {
        let ready = epoll.wait(&mut events, 50u8).unwrap_or(0);
        for flow in events[..ready].iter().map(|event| event.data() as usize) {
            match transfer(flow, &streams[flow], &mut chunk) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                moved => ensure!(moved? > 0, "a flow has ended"),
            }
        }
    }
    Ok(())
}
