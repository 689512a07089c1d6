//! One contender at work: the processes that carry TCP from site `a` to site `b`.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::Result;
use longhaul_bench::load::Service;
use longhaul_bench::{
    Config, Datapath, Family, Gateway, INTERFACE, Lab, PEER_NAME, Process, Route, Site, TunnelPair,
    TunnelPlan,
};

use super::contender::{Transport, Tuning};
use super::record::GatewayRecord;
use crate::commands::relays::{quic, start_relays};

/// The least, first and greatest size of a TCP buffer, for TCP that crosses the path itself.
const LARGE_BUFFERS: &str = "4096 131072 134217728";
/// For the load's own legs to a relay, over loopback, where pacing would only cost CPU.
const LOOPBACK_CONGESTION: &str = "cubic";
const KCPTUN_TUNING: &str = "--mode fast --crypt aes-128 --nocomp --quiet --mtu 1400 \
    --sndwnd 8192 --rcvwnd 8192 --sockbuf 16777216 --smuxbuf 67108864";

const DEFAULT_MEMORY_MIB: u64 = 512;

/// A way from a port at site `a` to a server at site `b`. To a rival all are alike.
#[derive(Clone, Copy)]
pub(super) enum Way {
    /// Through the one tunnel, with this line of TOML.
    Forward(&'static str),
    /// Through a tunnel from the same gateway at `a` to another gateway at `b`.
    OtherPeer,
}

/// What a workload needs of a contender.
pub(super) struct Layout {
    pub(super) ways: Vec<Way>,
    /// In each of Longhaul's gateways.
    pub(super) workers: usize,
    pub(super) memory_mib: Option<u64>,
    /// Whether another instance of the contender shares the sites.
    pub(super) has_twin: bool,
    pub(super) has_bulk: bool,
}

impl Default for Layout {
    fn default() -> Self {
        Self { ways: vec![Way::Forward("")], workers: 1, memory_mib: None, has_twin: false, has_bulk: true }
    }
}

pub(super) struct Instance<'a> {
    lab: &'a Lab,
    /// One for each way.
    routes: Vec<Route>,
    /// Of the load's own sockets.
    congestion: &'static str,
    tunnel: Option<TunnelPair>,
    memory_bytes: u64,
    _other_peers: Vec<Gateway>,
    _relays: Vec<Process>,
}

impl<'a> Instance<'a> {
    /// Starts `transport`. Instances of one lab need different values of `number`.
    pub(super) fn open(lab: &'a Lab, transport: &Transport, layout: &Layout, number: u16) -> Result<Self> {
        let first = Self::first_route(lab, number);
        let mut routes = Vec::from_iter((0..layout.ways.len()).map(|way| first.shifted(way as u16)));
        let (mut tunnel, mut other_peers, mut relays) = (None, Vec::new(), Vec::new());
        let mut congestion = LOOPBACK_CONGESTION;
        match transport {
            Transport::Longhaul { binary, tuning } => {
                let (pair, others) = longhaul(lab, &routes, binary, tuning, layout)?;
                tunnel = Some(pair);
                other_peers = others;
            }
            Transport::Tcp { congestion: chosen } => {
                for (site, other) in [(&lab.a, &lab.b), (&lab.b, &lab.a)] {
                    site.sysctl("net/ipv4/tcp_rmem", LARGE_BUFFERS)?;
                    site.sysctl("net/ipv4/tcp_wmem", LARGE_BUFFERS)?;
                    // For programs that do not choose. It would lock out the choice of a neighbour's sockets.
                    if layout.ways.len() > 1 {
                        site.run(&format!(
                            "ip route add {} dev {INTERFACE} congctl {chosen}",
                            other.ip(Family::V4)
                        ))?;
                    }
                }
                congestion = chosen;
                for route in &mut routes {
                    route.entrance = route.crossing;
                    route.target = route.crossing;
                }
            }
            Transport::Libudt(relay) => {
                for route in &routes {
                    relays.extend([relay.start_far(&lab.b, route)?, relay.start_near(&lab.a, route)?]);
                }
            }
            Transport::Kcptun => {
                for route in &routes {
                    relays.extend(kcptun(lab, route, layout)?);
                }
            }
            Transport::Quic { relay, window } => {
                for route in &routes {
                    relays.extend(quic(lab, route, relay, *window)?);
                }
            }
        }
        let memory_bytes = layout.memory_mib.unwrap_or(DEFAULT_MEMORY_MIB * layout.workers as u64) << 20;
        Ok(Self { lab, routes, congestion, tunnel, memory_bytes, _other_peers: other_peers, _relays: relays })
    }

    pub(super) fn first_route(lab: &Lab, number: u16) -> Route {
        Route::to(&lab.b, Family::V4).shifted(100 * number)
    }

    pub(super) fn is_longhaul(&self) -> bool {
        self.tunnel.is_some()
    }

    /// Where a way's clients connect, and where its server is to listen.
    pub(super) fn ends(&self, way: usize) -> ((&Site, SocketAddr), (&Site, SocketAddr)) {
        ((&self.lab.a, self.routes[way].entrance), (&self.lab.b, self.routes[way].target))
    }

    /// Starts the built-in load's server at the end of a way.
    pub(super) fn serve(&self, way: usize) -> Result<Service> {
        let (near, far) = self.ends(way);
        Service::start(near, far, self.congestion)
    }

    /// The most that either of its gateways has had resident, the program itself included, against its `memory`.
    pub(super) fn memory_percent(&self) -> Result<Option<f64>> {
        let Some(pair) = &self.tunnel else { return Ok(None) };
        let peak = pair.near.process.peak_memory()?.max(pair.far.process.peak_memory()?);
        Ok(Some(100.0 * peak as f64 / self.memory_bytes as f64))
    }

    /// What its gateways, if it has any, say of themselves: the sender of the data first.
    pub(super) fn gateways(&self) -> impl Iterator<Item = GatewayRecord> {
        let gateways = self.tunnel.iter().flat_map(|pair| [("sender", &pair.far), ("receiver", &pair.near)]);
        gateways.filter_map(|(role, gateway)| match gateway.status() {
            Ok(status) => Some(GatewayRecord::new(role, status)),
            Err(_) => {
                eprintln!("the {role} gives no status; its log:\n{}", gateway.process.stderr());
                None
            }
        })
    }
}

/// The tunnel, and the gateways of any other peers.
fn longhaul(
    lab: &Lab,
    routes: &[Route],
    binary: &Path,
    tuning: &Tuning,
    layout: &Layout,
) -> Result<(TunnelPair, Vec<Gateway>)> {
    let config = |datapath| {
        let mut config = Config::full_size(datapath).gateway(&tuning.gateway_line.join("\n"));
        if layout.workers > 1 {
            config = config.gateway(&format!("cores = {:?}", Vec::from_iter(0..layout.workers)));
        }
        match layout.memory_mib {
            Some(mebibytes) => config.gateway(&format!("memory = '{mebibytes}MiB'")),
            None => config,
        }
    };
    let new_plan = |route, datapath| {
        TunnelPlan::new(binary, route, (&lab.a, config(datapath)), (&lab.b, config(datapath)))
    };
    // An interface takes one XDP program, and twins must be alike.
    let mut plan = new_plan(&routes[0], if layout.has_twin { Datapath::Udp } else { tuning.datapath })?;
    tuning.peer_line.iter().for_each(|line| plan.add_peer_line(line));
    plan.near.forwards.clear();
    plan.far.allow.clear();

    let mut others = Vec::new();
    for (number, (way, route)) in layout.ways.iter().zip(routes).enumerate() {
        let (peer, line) = match way {
            Way::Forward(line) => {
                plan.far.allow.push(route.target.to_string());
                (PEER_NAME.to_owned(), *line)
            }
            Way::OtherPeer => {
                let mut other = new_plan(route, Datapath::Udp)?.far;
                other.peer_key.clone_from(&plan.near.key.public);
                others.push(other.start()?);
                plan.near.peer_lines.push(format!(
                    "[[peer]]\nname = 'p{number}'\npublic_key = '{}'\naddress = '{}'",
                    other.key.public, route.crossing
                ));
                (format!("p{number}"), "")
            }
        };
        let Route { entrance, target, .. } = route;
        plan.near
            .peer_lines
            .push(format!("[[forward]]\nlisten = '{entrance}'\npeer = '{peer}'\nto = '{target}'\n{line}"));
    }
    Ok((plan.start()?, others))
}

fn kcptun(lab: &Lab, route: &Route, layout: &Layout) -> Result<Vec<Process>> {
    // Its error correction is fixed, so it is on only where there is no bulk flow to pay for it.
    let (data, parity) = if layout.has_bulk { (0, 0) } else { (10, 3) };
    let tuning = format!("{KCPTUN_TUNING} --datashard {data} --parityshard {parity}");
    let Route { entrance, crossing, target } = route;
    let far = format!("--listen {crossing} --target {target} {tuning}");
    let near = format!("--localaddr {entrance} --remoteaddr {crossing} {tuning}");
    start_relays(
        lab,
        route,
        || lab.b.spawn("kcptun-server", far.split_whitespace()),
        || lab.a.spawn("kcptun-client", near.split_whitespace()),
    )
}
