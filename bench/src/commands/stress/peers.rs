//! One gateway with many peers, each a gateway of its own.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use longhaul_bench::load::FlowSet;
use longhaul_bench::{Config, Datapath, Family, Gateway, Lab, Route, TunnelPlan, wait_until};

use crate::commands::gateway_binary;
use crate::commands::spread::Round;

/// Shared equally by the peers, so that the load is the same for any number. With more, a hundred senders leave a
/// small machine no time for the gateway that is being measured.
const MEGABITS: u16 = 100;
const PERIOD: Duration = Duration::from_secs(2);

pub(super) fn round(datapath: Datapath) -> Result<Round> {
    Ok([measure(datapath, 1)?, measure(datapath, 10)?, measure(datapath, 100)?].concat())
}

fn measure(datapath: Datapath, peers: u16) -> Result<Round> {
    let (lab, binary) = (Lab::builder().build()?, gateway_binary()?);
    let first = Route::to(&lab.b, Family::V4);
    let routes: Vec<_> =
        (0..peers).map(|number| Route { entrance: first.shifted(number).entrance, ..first }).collect();
    let plan = |route| {
        TunnelPlan::new(
            &binary,
            route,
            (&lab.a, Config::new(Datapath::Udp)),
            (&lab.b, Config::full_size(datapath)),
        )
    };
    let mut hub = plan(&first)?.far;
    let mut spokes = Vec::new();
    for (number, route) in routes.iter().enumerate() {
        let mut spoke = plan(route)?.near;
        // The plan's port was free, but may be another spoke's.
        spoke.listen.set_port(route.entrance.port());
        spoke.peer_key.clone_from(&hub.key.public);
        spoke.peer_lines.push(format!("max_rate = '{}Mbit/s'", MEGABITS / peers));
        match number {
            0 => hub.peer_key.clone_from(&spoke.key.public),
            _ => hub.peer_lines.push(format!(
                "[[peer]]\nname = 'p{number}'\npublic_key = '{}'\nallow = '{}'",
                spoke.key.public, first.target
            )),
        }
        spokes.push(spoke);
    }
    let mut hub = hub.start()?;
    let _spokes = spokes.iter().map(|spoke| spoke.start()).collect::<Result<Vec<_>>>()?;
    await_all_peers(&hub)?;
    let start = Instant::now();
    hub.restart()?;
    await_all_peers(&hub)?;
    let recovery = start.elapsed();

    thread::sleep(PERIOD);
    let (resident, before) = (hub.process.resident_memory()?, hub.process.cpu_time()?);
    thread::sleep(PERIOD);
    let idle = hub.process.cpu_time()? - before;
    let flow_set = FlowSet::open_along(&lab.a, &lab.b, &routes)?;
    let before = hub.process.cpu_time()?;
    let goodput = flow_set.goodput(PERIOD / 2, PERIOD)?;
    let busy = hub.process.cpu_time()? - before;
    let figures = [
        ("all up after a restart, s", recovery.as_secs_f64()),
        ("resident, MB", resident as f64 / 1e6),
        ("idle, % of a core", 100.0 * idle.div_duration_f64(PERIOD)),
        ("one flow each, Mbit/s in all", goodput),
        ("with those, % of a core", 100.0 * busy.div_duration_f64(PERIOD * 3 / 2)),
    ];
    Ok(figures.map(|(label, figure)| (format!("{peers} peers: {label}"), figure)).into())
}

fn await_all_peers(hub: &Gateway) -> Result<()> {
    wait_until("every peer is up", || Ok(hub.status()?.peers.iter().all(|peer| peer.state == "up")))
}
