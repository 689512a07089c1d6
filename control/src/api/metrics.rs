//! `GET /metrics`. Every label's values come from the configuration or from a fixed list.

use std::sync::atomic::AtomicU64;

use longhaul_datapath::Totals;
use longhaul_proto::tunnel::Limit;
use prometheus_client::encoding::prometheus_text::{CONTENT_TYPE, encode};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::documents::{LOG_LINES_DROPPED, Peer, Session, Status};
use crate::http1::Response;

type Labels = Vec<(&'static str, String)>;
/// A metric's name, its help, and how to read it.
type Series<Of, Value> = (&'static str, &'static str, fn(&Of) -> Value);

const GATEWAY_GAUGES: &[Series<Status, f64>] = &[
    ("uptime_seconds", "Time since the gateway started", |status| status.uptime_seconds),
    ("draining", "1 once the gateway takes no new flows", |status| status.draining.into()),
    ("datapath_fallback", "1 if XDP was wanted and could not be had", |status| {
        status.datapath.fallback.into()
    }),
    ("flows_open", "Flows that have begun and not ended", |status| status.flows_open as f64),
];

const PEER_GAUGES: &[Series<Peer, f64>] = &[
    ("peer_up", "1 while the tunnel can be used", |peer| peer.is_up().into()),
    ("peer_lanes", "Connections of the tunnel that are up", |peer| peer.lanes as f64),
];

const PEER_COUNTERS: &[Series<Peer, u64>] = &[
    ("peer_bytes_sent", "UDP payload sent to the peer", |peer| peer.bytes_sent),
    ("peer_bytes_received", "UDP payload received from the peer", |peer| peer.bytes_received),
    ("peer_packets_sent", "Packets sent to the peer, of any kind", |peer| peer.packets_sent),
    ("peer_packets_received", "Packets received from the peer, of any kind", |peer| peer.packets_received),
    ("peer_packets_retransmitted", "Data packets sent to the peer again", |peer| peer.packets_retransmitted),
];

const LIMITS: [Limit; 5] = [Limit::Path, Limit::Receiver, Limit::Application, Limit::Cpu, Limit::Cap];

const SESSION_GAUGES: &[Series<Session, f64>] = &[
    ("peer_rtt_seconds", "The smoothed round trip", |session| session.rtt_seconds),
    ("peer_loss_ratio", "The share of recently sent data packets that were lost", |session| {
        session.loss_ratio
    }),
    ("peer_mtu_bytes", "The largest IP packet that is being sent", |session| session.mtu_bytes as f64),
    ("peer_pace_bytes_per_second", "How fast we may send", |session| session.pace_bytes_per_second as f64),
    ("peer_streams", "Streams that are open or still closing", |session| session.streams as f64),
    ("peer_buffered_bytes", "Received bytes that wait for their readers", |session| {
        session.buffered_bytes as f64
    }),
];

const SESSION_COUNTERS: &[Series<Session, u64>] = &[
    ("peer_repairs_sent", "Repair packets sent", |session| session.repairs_sent),
    ("peer_packets_rebuilt", "The peer's packets rebuilt from its repairs", |session| {
        session.packets_rebuilt
    }),
    ("peer_key_rotations", "Changes of our session keys", |session| session.key_rotations),
];

pub(super) fn render(status: &Status, totals: &Totals) -> Response {
    let mut page = Page(Registry::with_prefix("longhaul"));
    page.gateway(status, totals);
    page.peers(&status.peers);
    let mut text = String::new();
    encode(&mut text, &page.0).expect("writing to a string cannot fail");
    Response::ok(CONTENT_TYPE, text)
}

struct Page(Registry);

impl Page {
    fn gateway(&mut self, status: &Status, totals: &Totals) {
        let identity = vec![("version", status.version.clone()), ("datapath", status.datapath.mode.clone())];
        self.gauge("info", "The gateway's version and datapath", [(identity, 1.0)]);
        let reactor = vec![("reactor", status.datapath.reactor.clone())];
        self.gauge("reactor_info", "What the workers wait in", [(reactor, 1.0)]);
        let devices =
            || status.datapath.devices.iter().map(|device| (vec![("device", device.name.clone())], device));
        let modes =
            devices().map(|(labels, device)| ([labels, vec![("mode", device.mode.clone())]].concat(), 1.0));
        self.gauge("device_info", "The mode that a device is in", modes);
        let sent = devices().map(|(labels, device)| (labels, device.packets_sent));
        self.counter("device_xdp_packets_sent", "Packets that AF_XDP has sent by a device", sent);
        let received = devices().map(|(labels, device)| (labels, device.packets_received));
        self.counter(
            "device_xdp_packets_received",
            "Packets that AF_XDP has received from a device",
            received,
        );
        for (name, help, read) in GATEWAY_GAUGES {
            self.gauge(name, help, [(Labels::new(), read(status))]);
        }
        for level in totals.levels() {
            self.gauge(level.name, level.help, [(Labels::new(), level.value as f64)]);
        }
        for count in totals.counts() {
            self.counter(count.name, count.help, [(Labels::new(), count.value)]);
        }
        let lines = status.counters.get(LOG_LINES_DROPPED).copied().unwrap_or_default();
        self.counter(
            LOG_LINES_DROPPED,
            "Log lines that could not be written in time",
            [(Labels::new(), lines)],
        );
        let drops = totals.drops().map(|(reason, count)| (vec![("reason", reason.into())], count));
        self.counter("packets_dropped", "Received packets that had no effect", drops);
    }

    fn peers(&mut self, peers: &[Peer]) {
        let peers = || peers.iter().map(|peer| (vec![("peer", peer.name.clone())], peer));
        let sessions = || peers().filter_map(|(labels, peer)| Some((labels, peer.session.as_ref()?)));
        for (name, help, read) in PEER_GAUGES {
            self.gauge(name, help, peers().map(|(labels, peer)| (labels, read(peer))));
        }
        for (name, help, read) in PEER_COUNTERS {
            self.counter(name, help, peers().map(|(labels, peer)| (labels, read(peer))));
        }
        let limits = sessions().flat_map(|(labels, session)| {
            LIMITS.map(<&str>::from).map(|limit| {
                ([labels.clone(), vec![("limit", limit.into())]].concat(), (session.limit == limit).into())
            })
        });
        self.gauge("peer_limit", "1 for what holds our sending back now", limits);
        for (name, help, read) in SESSION_GAUGES {
            self.gauge(name, help, sessions().map(|(labels, session)| (labels, read(session))));
        }
        for (name, help, read) in SESSION_COUNTERS {
            self.counter(name, help, sessions().map(|(labels, session)| (labels, read(session))));
        }
    }

    fn gauge(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, f64)>) {
        let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
        samples.into_iter().for_each(|(labels, value)| _ = family.get_or_create(&labels).set(value));
        self.0.register(name, help, family);
    }

    fn counter(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, u64)>) {
        let family = Family::<Labels, Counter>::default();
        samples.into_iter().for_each(|(labels, value)| _ = family.get_or_create(&labels).inc_by(value));
        self.0.register(name, help, family);
    }
}
