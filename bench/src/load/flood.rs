//! Unwanted datagrams at a lab's tunnel port, from many addresses of site `a`.

use std::io::{IoSlice, Read};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use longhaul_proto::tunnel::reachability;
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};
use socket2::{Domain, Socket, Type};

use crate::gateway::Route;
use crate::lab::{Family, Lab, PATIENCE};

/// The range that is set aside for benchmarks. Only the lab's sites have a route to it.
const NETWORK: &str = "198.18.0.0/16";
const SOURCES: u16 = 512;
/// Datagrams from one source in one system call.
const BURST: usize = 32;

const HELLO: u32 = 0xFFFF_4C10;
const HELLO_LEN: usize = 156;
const SEALED_CONTROL: std::ops::Range<u32> = 0xFFFF_4C20..0xFFFF_4C28;

/// What a flood is made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Junk {
    /// Random bytes, up to a full packet of them
    Noise,
    /// Requests for a cookie, each of which asks for a reply
    Requests,
    /// Hellos with a valid cookie, each of which asks for a key agreement
    Hellos,
    /// Control packets that name the running session, as from someone who sees its traffic
    Forgeries,
}

/// What a flood has cost and earned.
#[derive(Clone, Copy, Debug, Default)]
pub struct FloodTotals {
    /// Datagrams sent.
    pub sent: u64,
    /// Replies that came back.
    pub replies: u64,
    /// The longest reply, as a share of the length of what was sent.
    pub amplification: f64,
}

/// Sockets that are ready to flood.
pub struct Flood {
    junk: Junk,
    /// Each with the bytes that its datagrams begin with.
    sources: Vec<(UdpSocket, Vec<u8>)>,
}

impl Flood {
    /// Aims at the IPv4 crossing of `route`. For forgeries, the kernel of site `a` must be sending a tunnel there.
    pub fn prepare(lab: &Lab, route: &Route, junk: Junk) -> Result<Self> {
        lab.a.run(&format!("ip route replace local {NETWORK} dev lo"))?;
        lab.b.run(&format!("ip route replace {NETWORK} via {}", lab.a.ip(Family::V4)))?;
        lab.a.enter(|| {
            let session = if junk == Junk::Forgeries { sniff_socket_id(route.crossing)? } else { 0 };
            let source = |number: u16| {
                let [high, low] = number.to_be_bytes();
                let socket = UdpSocket::bind((Ipv4Addr::new(198, 18, high, low), 0))?;
                socket.connect(route.crossing)?;
                let kind = SEALED_CONTROL.start + u32::from(number) % SEALED_CONTROL.len() as u32;
                let start = match junk {
                    Junk::Noise => Vec::new(),
                    Junk::Requests => reachability::request(route.crossing.ip()),
                    Junk::Hellos => start_of_hello(&socket)?,
                    Junk::Forgeries => words(&[kind, 0, u32::MAX - u32::from(number), session]),
                };
                socket.set_nonblocking(true)?;
                anyhow::Ok((socket, start))
            };
            Ok(Self { junk, sources: (1..=SOURCES).map(source).collect::<Result<_>>()? })
        })
    }

    /// Sends for `period`, at `per_second` if it can.
    pub fn run(&self, per_second: u32, period: Duration) -> Result<FloodTotals> {
        let (mut random, start) = (Xoshiro256PlusPlus::seed_from_u64(0), Instant::now());
        let (mut flooded, mut burst, mut reply) = (FloodTotals::default(), Vec::new(), [0; 2048]);
        for (socket, head) in self.sources.iter().cycle().take_while(|_| start.elapsed() < period) {
            let len = match self.junk {
                Junk::Noise => random.random_range(1..=1472),
                Junk::Requests => head.len(),
                Junk::Hellos | Junk::Forgeries => HELLO_LEN,
            };
            burst.resize(BURST * len, 0);
            random.fill_bytes(&mut burst);
            burst.chunks_mut(len).for_each(|datagram| datagram[..head.len()].copy_from_slice(head));
            let segments = [ControlMessage::UdpGsoSegments(&(len as u16))];
            sendmsg::<()>(socket.as_raw_fd(), &[IoSlice::new(&burst)], &segments, MsgFlags::empty(), None)?;
            flooded.sent += BURST as u64;
            while let Ok(answer) = socket.recv(&mut reply) {
                flooded.replies += 1;
                flooded.amplification = flooded.amplification.max(answer as f64 / len as f64);
            }
            let due = Duration::from_secs_f64(flooded.sent as f64 / f64::from(per_second));
            thread::sleep(due.saturating_sub(start.elapsed()));
        }
        Ok(flooded)
    }
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

/// Fetches a cookie, and returns all of a hello but its Noise message.
fn start_of_hello(socket: &UdpSocket) -> Result<Vec<u8>> {
    let mut reply = [0; 64];
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.send(&reachability::request(socket.peer_addr()?.ip()))?;
    socket.recv(&mut reply).context("the tunnel port gives no cookie")?;
    let (socket_id, cookie) = (&reply[40..44], &reply[44..48]);
    Ok([&words(&[HELLO, 0, 0, 0]), cookie, socket_id].concat())
}

/// The socket ID in the next sealed control packet that leaves for `port`. An idle tunnel pings every second.
fn sniff_socket_id(port: SocketAddr) -> Result<u32> {
    let every_protocol = i32::from((libc::ETH_P_ALL as u16).to_be());
    let mut tap = Socket::new(Domain::PACKET, Type::DGRAM, Some(every_protocol.into()))?;
    tap.set_read_timeout(Some(PATIENCE))?;
    // The IPv4, UDP and UDT headers.
    let (mut headers, start) = ([0; 44], Instant::now());
    while start.elapsed() < PATIENCE {
        let is_udp = tap.read(&mut headers)? == headers.len() && headers[0] == 0x45 && headers[9] == 17;
        let word = |index: usize| u32::from_be_bytes(headers.as_chunks().0[index]);
        if is_udp && word(5) as u16 == port.port() && SEALED_CONTROL.contains(&word(7)) {
            return Ok(word(10));
        }
    }
    bail!("no tunnel sends to {port} through the kernel")
}
