//! One side of a test: the gateway's own datapath, with applications in place of TCP.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use hdrhistogram::Histogram;
use longhaul_datapath::{
    Application, Datapath, Peer, Policy, Preference, Request, ServiceAnswer, Services, Settings, Target,
};
use longhaul_proto::congestion::{Choice, Rate};
use longhaul_proto::{Failure, tunnel};
use nix::time::{ClockId, clock_gettime};
use x25519_dalek::{PublicKey, StaticSecret};

use super::applications::{Bulk, Echo, Probe, Tally};
use super::dialogue::{Offer, Plan, Sample};

const PEER: &str = "other";
const ECHO: &str = "echo";

/// How this machine takes part. Each side chooses for itself.
#[derive(Clone, clap::Args)]
pub(super) struct Host {
    /// auto, udp, xdp, xdp-zerocopy, xdp-copy or xdp-generic, as in a gateway's configuration
    #[arg(long, default_value = "auto")]
    datapath: Preference,
    /// The interface for XDP, if it is not the one that leads to the other side
    #[arg(long)]
    interface: Option<String>,
    /// The cores to pin a worker to, as in 2,3; by default as a gateway would choose
    #[arg(long, value_delimiter = ',')]
    cores: Vec<usize>,
    /// Never let the workers sleep
    #[arg(long)]
    busy_poll: bool,
}

/// What the other side may open: the plan's streams and the echo, and nothing that leaves this process.
struct Streams {
    plan: Plan,
    tallies: Vec<Arc<Tally>>,
}

impl Policy for Streams {
    fn permits(&self, _target: SocketAddr) -> bool {
        false
    }

    fn permits_service(&self, _name: &str) -> bool {
        true
    }
}

impl Services for Streams {
    fn connect(&self, _peer: &str, _name: &str, answer: ServiceAnswer) {
        answer(Err(Failure::Refused));
    }

    fn application(&self, name: &str) -> Option<Box<dyn Application>> {
        if name == ECHO {
            return Some(Box::<Echo>::default());
        }
        let stream = name.parse().ok()?;
        Some(Box::new(Bulk::new(stream, self.plan.reverse, self.tallies.get(usize::from(stream))?.clone())))
    }
}

pub(super) struct Engine {
    datapath: Datapath,
    streams: Arc<Streams>,
    local: SocketAddr,
    remote: SocketAddr,
    public_key: [u8; 32],
    started: Instant,
}

impl Engine {
    /// Listens at `local`, on any free port if it names none.
    pub(super) fn start(host: &Host, plan: Plan, local: SocketAddr, remote: SocketAddr) -> Result<Self> {
        let local = if local.port() == 0 { UdpSocket::bind(local)?.local_addr()? } else { local };
        let datapath = Datapath::start(&Settings {
            preference: host.datapath,
            interface: host.interface.clone(),
            local_addresses: vec![local.ip()],
            remote_addresses: vec![remote.ip()],
            cores: host.cores.clone(),
            busy_poll: host.busy_poll,
            ..Settings::default()
        })?;
        let streams =
            Arc::new(Streams { plan, tallies: (0..plan.streams).map(|_| Arc::default()).collect() });
        let secret = StaticSecret::random();
        if plan.raw {
            datapath.open_raw(local)?;
        } else {
            datapath.open_tunnels(local, secret.as_bytes(), Some(streams.clone()))?;
        }
        pollster::block_on(datapath.attach_xdp(Duration::ZERO))?;
        let public_key = PublicKey::from(&secret).to_bytes();
        Ok(Self { datapath, streams, local, remote, public_key, started: Instant::now() })
    }

    pub(super) fn offer(&self) -> Offer {
        let report = self.datapath.report();
        Offer {
            public_key: self.public_key,
            port: self.local.port(),
            mode: report.mode.to_string(),
            workers: report.workers,
        }
    }

    /// Turns to the other side. Packets go only to the address that the TCP connection has proved.
    pub(super) fn meet(&self, other: &Offer, is_client: bool) -> Result<()> {
        let (plan, mut remote) = (self.streams.plan, self.remote);
        let rate = plan.bits_per_second.map(Rate);
        remote.set_port(other.port);
        if !plan.raw {
            self.datapath.set_peer(Peer {
                name: PEER.into(),
                addresses: vec![Target::Address(remote)],
                policy: self.streams.clone(),
                config: tunnel::Config { dials: is_client, ..tunnel::Config::new(other.public_key) },
                congestion: Choice { cap: rate, ..Choice::default() },
            });
        } else if is_client != plan.reverse {
            pollster::block_on(self.datapath.flood(self.local, remote, rate))?;
        }
        Ok(())
    }

    pub(super) fn lanes_up(&self) -> usize {
        pollster::block_on(self.datapath.peers()).first().map_or(0, |peer| peer.lanes)
    }

    pub(super) fn open_streams(&self, microseconds: Arc<Mutex<Histogram<u64>>>) {
        let request = |name: &str| Request {
            peers: [PEER.into()].into(),
            target: format!("@{name}"),
            ..Request::default()
        };
        for (stream, tally) in (0..).zip(&self.streams.tallies) {
            let bulk = Bulk::new(stream, !self.streams.plan.reverse, tally.clone());
            self.datapath.attach(Box::new(bulk), request(&stream.to_string()));
        }
        self.datapath.attach(Box::new(Probe::new(microseconds)), request(ECHO));
    }

    pub(super) fn sample(&self) -> Result<Sample> {
        let totals = self.datapath.totals();
        let counter = |name| totals.counts().find(|count| count.name == name).map_or(0, |count| count.value);
        let sum = |field: fn(&Tally) -> &AtomicU64| {
            self.streams.tallies.iter().map(|tally| field(tally).load(Relaxed)).sum()
        };
        let duplicates =
            totals.drops().find(|(reason, _)| *reason == "duplicate").map_or(0, |(_, count)| count);
        Ok(Sample {
            seconds: self.started.elapsed().as_secs_f64(),
            cpu_seconds: Duration::from(clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID)?).as_secs_f64(),
            bytes: if self.streams.plan.raw { counter("bytes_received") } else { sum(|tally| &tally.bytes) },
            wrong_bytes: sum(|tally| &tally.wrong_bytes),
            broken_streams: sum(|tally| &tally.broken),
            packets_received: counter("packets_received").saturating_sub(duplicates),
            packets_retransmitted: counter("packets_retransmitted"),
        })
    }
}
