//! Rates, from the difference between two samples of a gateway's counts.

use std::collections::{HashMap, VecDeque};

use longhaul_control::internal::api::{Flow, Peer, Session, Status};

use crate::client::Client;

/// Enough for the widest chart.
const HISTORY_LEN: usize = 512;

pub(super) struct Sample {
    status: Status,
    flows: Vec<Flow>,
}

impl Sample {
    pub(super) fn take(client: &Client) -> anyhow::Result<Self> {
        Ok(Self { status: client.get("/v1/status")?, flows: client.get("/v1/flows")? })
    }
}

/// Bytes per second, towards the far side and from it.
#[derive(Clone, Copy, Default)]
pub(super) struct Traffic {
    pub(super) sent: f64,
    pub(super) received: f64,
}

pub(super) struct TunnelRow {
    pub(super) peer: Peer,
    pub(super) traffic: Traffic,
    /// These are packets per second.
    pub(super) resent: f64,
    pub(super) repairs: f64,
    pub(super) rebuilt: f64,
}

pub(super) struct FlowRow {
    pub(super) flow: Flow,
    pub(super) traffic: Traffic,
}

pub(super) struct Activity {
    pub(super) status: Status,
    pub(super) tunnels: Vec<TunnelRow>,
    /// Busiest first.
    pub(super) flows: Vec<FlowRow>,
    /// Of all flows together, newest first.
    pub(super) history: VecDeque<Traffic>,
    /// Why the figures are stale.
    pub(super) error: Option<String>,
}

impl Activity {
    pub(super) fn new(sample: Sample) -> Self {
        let status = sample.status.clone();
        let mut activity =
            Self { status, tunnels: Vec::new(), flows: Vec::new(), history: VecDeque::new(), error: None };
        activity.advance(sample);
        activity
    }

    pub(super) fn update(&mut self, sample: anyhow::Result<Sample>) {
        match sample {
            Ok(sample) => self.advance(sample),
            Err(error) => self.error = Some(format!("{error:#}")),
        }
    }

    fn advance(&mut self, Sample { status, flows }: Sample) {
        let span = Span(status.uptime_seconds - self.status.uptime_seconds);
        let total = |name: &str| {
            let count = |status: &Status| status.counters.get(name).copied().unwrap_or_default();
            span.rate(Some(&self.status), &status, count)
        };
        let total = Traffic { sent: total("tcp_bytes_read"), received: total("tcp_bytes_written") };
        self.history.push_front(total);
        self.history.truncate(HISTORY_LEN);

        let earlier = |peer: &Peer| self.status.peers.iter().find(|earlier| earlier.name == peer.name);
        self.tunnels = status.peers.iter().map(|peer| span.tunnel(earlier(peer), peer)).collect();
        self.tunnels.sort_by(|a, b| a.peer.name.cmp(&b.peer.name));

        let earlier: HashMap<_, _> = self.flows.drain(..).map(|row| (row.flow.id, row.flow)).collect();
        self.flows = flows.into_iter().map(|flow| span.flow(earlier.get(&flow.id), flow)).collect();
        let busyness = |row: &FlowRow| row.traffic.sent + row.traffic.received;
        self.flows.sort_by(|a, b| busyness(b).total_cmp(&busyness(a)).then(a.flow.id.cmp(&b.flow.id)));
        self.status = status;
        self.error = None;
    }
}

/// The seconds between two samples, by the gateway's clock. Not positive at first, or across a restart.
#[derive(Clone, Copy)]
struct Span(f64);

impl Span {
    fn rate<T>(self, earlier: Option<&T>, now: &T, count: impl Fn(&T) -> u64) -> f64 {
        let growth = count(now).saturating_sub(earlier.map_or(0, &count));
        if self.0 > 0.0 { growth as f64 / self.0 } else { 0.0 }
    }

    fn tunnel(self, earlier: Option<&Peer>, peer: &Peer) -> TunnelRow {
        let rate = |count: fn(&Peer) -> u64| self.rate(earlier, peer, count);
        let in_session = |count: fn(&Session) -> u64| {
            self.rate(earlier, peer, |peer| peer.session.as_ref().map_or(0, count))
        };
        TunnelRow {
            peer: peer.clone(),
            traffic: Traffic {
                sent: rate(|peer| peer.bytes_sent),
                received: rate(|peer| peer.bytes_received),
            },
            resent: rate(|peer| peer.packets_retransmitted),
            repairs: in_session(|session| session.repairs_sent),
            rebuilt: in_session(|session| session.packets_rebuilt),
        }
    }

    fn flow(self, earlier: Option<&Flow>, flow: Flow) -> FlowRow {
        let rate = |count: fn(&Flow) -> u64| self.rate(earlier, &flow, count);
        let traffic =
            Traffic { sent: rate(|flow| flow.bytes_sent), received: rate(|flow| flow.bytes_received) };
        FlowRow { flow, traffic }
    }
}
