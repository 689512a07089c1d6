//! One contender at work: the processes that carry TCP from site `a` to site `b`.

use std::path::Path;

use anyhow::Result;
use longhaul_bench::load::Service;
use longhaul_bench::{Config, Datapath, Family, Lab, Process, Route, TunnelPair, TunnelPlan};

use super::contender::{Transport, Tuning};
use super::record::GatewayRecord;
use super::workload::Workload;
use crate::commands::relays::{quic, start_relays};

/// The least, first and greatest size of a TCP buffer, for TCP that crosses the path itself.
const LARGE_BUFFERS: &str = "4096 131072 134217728";
/// For the load's own legs to a relay, over loopback, where pacing would only cost CPU.
const LOOPBACK_CONGESTION: &str = "cubic";
const KCPTUN_TUNING: &str = "--mode fast --crypt aes-128 --nocomp --quiet --mtu 1400 \
    --sndwnd 8192 --rcvwnd 8192 --sockbuf 16777216 --smuxbuf 67108864";

pub(super) struct Instance {
    pub(super) service: Service,
    tunnel: Option<TunnelPair>,
    _relays: Vec<Process>,
}

impl Instance {
    /// Starts `transport` for `workload`. Instances of one lab need different values of `number`.
    pub(super) fn open(lab: &Lab, transport: &Transport, workload: Workload, number: u16) -> Result<Self> {
        let mut route = Route::to(&lab.b, Family::V4).shifted(number);
        let (mut tunnel, mut relays, mut congestion) = (None, Vec::new(), LOOPBACK_CONGESTION);
        match transport {
            Transport::Longhaul { binary, tuning } => {
                tunnel = Some(longhaul(lab, &route, binary, tuning, workload)?);
            }
            Transport::Tcp { congestion: chosen } => {
                for site in [&lab.a, &lab.b] {
                    site.sysctl("net/ipv4/tcp_rmem", LARGE_BUFFERS)?;
                    site.sysctl("net/ipv4/tcp_wmem", LARGE_BUFFERS)?;
                }
                (route.entrance, route.target, congestion) = (route.crossing, route.crossing, chosen);
            }
            Transport::Libudt(relay) => {
                relays = vec![relay.start_far(&lab.b, &route)?, relay.start_near(&lab.a, &route)?];
            }
            Transport::Kcptun => relays = kcptun(lab, &route, workload)?,
            Transport::Quic { relay, window } => relays = quic(lab, &route, relay, *window)?,
        }
        let service = Service::start((&lab.a, route.entrance), (&lab.b, route.target), congestion)?;
        Ok(Self { service, tunnel, _relays: relays })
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

fn longhaul(
    lab: &Lab,
    route: &Route,
    binary: &Path,
    tuning: &Tuning,
    workload: Workload,
) -> Result<TunnelPair> {
    // An interface takes one XDP program, and twins must be alike.
    let datapath = if workload == Workload::LateTwin { Datapath::Udp } else { tuning.datapath };
    let config = Config::full_size(datapath).gateway(&tuning.gateway_line.join("\n"));
    let mut plan = TunnelPlan::new(binary, route, (&lab.a, config.clone()), (&lab.b, config))?;
    tuning.peer_line.iter().for_each(|line| plan.add_peer_line(line));
    plan.start()
}

fn kcptun(lab: &Lab, route: &Route, workload: Workload) -> Result<Vec<Process>> {
    // Its error correction is fixed, so it is on only where there is no bulk flow to pay for it.
    let (data, parity) = if workload == Workload::Calls { (10, 3) } else { (0, 0) };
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
