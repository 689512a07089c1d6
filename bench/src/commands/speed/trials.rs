//! Single measurements.

use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::Result;
use longhaul_bench::libudt::Relay;
use longhaul_bench::load::FlowSet;
use longhaul_bench::{Datapath, Family, Lab, PATIENCE, Protocol, Route, TunnelPair, TunnelPlan};

use super::{Round, stages};
use crate::commands::line::{Figures, Report};
use crate::commands::{gateway_binary, on_separate_cores, relays, two_cores};

const WARM_UP: Duration = Duration::from_secs(2);
/// Ample for a bare pair, whose round trip is well under a millisecond.
const QUIC_WINDOW: u32 = 8 << 20;

#[derive(Clone)]
pub(super) struct Trials {
    binary: PathBuf,
    period: Duration,
    gateway_lines: String,
    reactor: &'static str,
}

fn bare_lab() -> Result<(Lab, Route)> {
    let lab = Lab::builder().build()?;
    let route = Route::to(&lab.b, Family::V4);
    Ok((lab, route))
}

impl Trials {
    pub(super) fn new(period: Duration, gateway_lines: String) -> Result<Self> {
        Ok(Self { binary: gateway_binary()?, period, gateway_lines, reactor: "io_uring" })
    }

    pub(super) fn on_epoll(&self) -> Self {
        Self { reactor: "epoll", ..self.clone() }
    }

    /// `serve` and `run`, as a user would start them.
    pub(super) fn line(&self, datapath: Datapath, options: &str) -> Result<Figures> {
        let ((lab, route), [near, far], program) = (bare_lab()?, two_cores()?, env::current_exe()?);
        let (host, port) = (route.crossing.ip(), route.crossing.port());
        let serve =
            format!("serve --one-off --bind {host} --port {port} --datapath {datapath} --cores {far}");
        let mut server = lab.b.spawn(&program, serve.split_whitespace())?;
        lab.b.wait_for_port(&mut server, Protocol::Tcp, port)?;
        let times = format!("--omit {} --seconds {}", WARM_UP.as_secs(), self.period.as_secs());
        let run =
            format!("run {host} --port {port} --datapath {datapath} --cores {near} {times} --json {options}");
        let report = lab.a.spawn(&program, run.split_whitespace())?.finish(self.period + PATIENCE)?;
        Ok(serde_json::from_str::<Report>(&report)?.total)
    }

    fn through_gateways<T>(
        &self,
        datapath: Datapath,
        flows: usize,
        measure: impl FnOnce(&TunnelPair, &FlowSet) -> Result<T>,
    ) -> Result<T> {
        let (lab, route) = bare_lab()?;
        let [near, far] = on_separate_cores(datapath)?
            .map(|config| config.gateway(&self.gateway_lines).env("LONGHAUL_REACTOR", self.reactor));
        let pair = TunnelPlan::new(&self.binary, &route, (&lab.a, near), (&lab.b, far))?.start()?;
        measure(&pair, &FlowSet::open(&lab.a, &lab.b, &route, flows)?)
    }

    /// Mbit/s.
    pub(super) fn goodput(&self, datapath: Datapath, flows: usize) -> Result<f64> {
        self.through_gateways(datapath, flows, |_, flow_set| flow_set.goodput(WARM_UP, self.period))
    }

    /// The Mbit/s of one flow through each rival that this build has.
    pub(super) fn rivals(&self) -> Result<Round> {
        let goodput =
            |lab: &Lab, route: &Route| FlowSet::open(&lab.a, &lab.b, route, 1)?.goodput(WARM_UP, self.period);
        let mut round = Round::new();
        if cfg!(feature = "quic") {
            let (lab, route) = bare_lab()?;
            let _relays = relays::quic(&lab, &route, &env::current_exe()?, QUIC_WINDOW)?;
            round.push(("quinn".into(), goodput(&lab, &route)?));
        }
        let ((lab, route), relay) = (bare_lab()?, Relay::compile()?);
        let _relays = [relay.start_far(&lab.b, &route)?, relay.start_near(&lab.a, &route)?];
        round.push(("libudt".into(), goodput(&lab, &route)?));
        Ok(round)
    }

    /// Straight across the pair, and through the gateways.
    pub(super) fn median_calls(&self, datapath: Datapath) -> Result<[Duration; 2]> {
        let median = |flow_set: &FlowSet| Ok(flow_set.calls(64, self.period)?.percentile(50.0));
        let (lab, Route { crossing, .. }) = bare_lab()?;
        let direct = Route { entrance: crossing, crossing, target: crossing };
        let direct = median(&FlowSet::open(&lab.a, &lab.b, &direct, 1)?)?;
        Ok([direct, self.through_gateways(datapath, 1, |_, flow_set| median(flow_set))?])
    }

    /// Cores.
    pub(super) fn idle_load(&self, datapath: Datapath) -> Result<f64> {
        self.through_gateways(datapath, 200, |pair, _| {
            thread::sleep(WARM_UP);
            let used = || anyhow::Ok([pair.near.process.cpu_time()?, pair.far.process.cpu_time()?]);
            let (start, before) = (Instant::now(), used()?);
            thread::sleep(self.period);
            let after = used()?;
            Ok((after[0] - before[0]).max(after[1] - before[1]).div_duration_f64(start.elapsed()))
        })
    }

    /// Nanoseconds per packet of one TCP flow.
    pub(super) fn stages(&self, datapath: Datapath) -> Result<Round> {
        self.through_gateways(datapath, 1, |pair, flow_set| {
            thread::scope(|scope| {
                let profiles = scope.spawn(|| {
                    thread::sleep(WARM_UP);
                    stages::profile(pair, self.period)
                });
                flow_set.goodput(WARM_UP, self.period + WARM_UP)?;
                profiles.join().expect("profiling does not panic")?.read()
            })
        })
    }
}
