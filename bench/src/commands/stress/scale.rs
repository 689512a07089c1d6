//! What flows cost in their thousands: idle ones in memory, and new ones in processor time.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::Result;
use longhaul_bench::load::Churn;
use longhaul_bench::{Datapath, Family, Lab, Protocol, Route, TunnelPair, TunnelPlan};

use crate::commands::spread::Round;
use crate::commands::{gateway_binary, on_separate_cores};

/// What each flow moves both ways before it falls idle, so that its queues have grown.
const EXCHANGE: usize = 64 << 10;
const PERIOD: Duration = Duration::from_secs(2);

pub(super) fn round(datapath: Datapath) -> Result<Round> {
    let lab = Lab::builder().build()?;
    let (idle, busy) = (Route::to(&lab.b, Family::V4), Route::to(&lab.b, Family::V4).shifted(1));
    let [near, far] = on_separate_cores(datapath)?;
    let mut plan = TunnelPlan::new(&gateway_binary()?, &idle, (&lab.a, near), (&lab.b, far))?;
    plan.near.forwards.push((busy.entrance, busy.target.to_string()));
    plan.far.allow.push(busy.target.to_string());
    let pair = plan.start()?;
    let mut echo = lab.b.spawn(env::current_exe()?, ["stress", "echo", &idle.target.to_string()])?;
    lab.b.wait_for_port(&mut echo, Protocol::Tcp, idle.target.port())?;

    let (mut round, mut clients) = (Round::new(), Vec::new());
    let churn = |flows_per_second: u32, beside: usize| {
        let churn = Churn {
            clients: 16,
            flows_per_second: flows_per_second.into(),
            largest: 1024,
            fault_share: 0.0,
            seed: 1,
        };
        let (before, start) = (cpu_time(&pair)?, Instant::now());
        let flows = churn.run(&lab.a, &lab.b, &busy, PERIOD)?.whole as f64;
        let label = format!("{flows_per_second} new/s beside {beside}");
        anyhow::Ok([
            (format!("{label}: done per second"), flows / start.elapsed().as_secs_f64()),
            (
                format!("{label}: µs each, both gateways"),
                (cpu_time(&pair)? - before).as_secs_f64() * 1e6 / flows,
            ),
        ])
    };
    round.extend([churn(500, 0)?, churn(2000, 0)?].concat());

    let resident = || anyhow::Ok([pair.near.process.resident_memory()?, pair.far.process.resident_memory()?]);
    let at_first = resident()?;
    for flows in [1000, 10_000] {
        let mut data = vec![0; EXCHANGE];
        while clients.len() < flows {
            let client = clients.push_mut(lab.a.connect(idle.entrance)?);
            client.write_all(&data)?;
            client.read_exact(&mut data)?;
        }
        let growth = resident()?.into_iter().zip(at_first).map(|(now, before)| now.saturating_sub(before));
        round.push((
            format!("{flows} idle: kB each, the larger gateway"),
            growth.max().unwrap_or(0) as f64 / 1e3 / flows as f64,
        ));
    }
    thread::sleep(PERIOD / 4);
    let before = cpu_time(&pair)?;
    thread::sleep(PERIOD);
    round.push((
        format!("{} idle: % of a core, both gateways", clients.len()),
        100.0 * (cpu_time(&pair)? - before).div_duration_f64(PERIOD),
    ));
    round.extend([churn(2000, clients.len())?, churn(100_000, clients.len())?].concat());
    Ok(round)
}

fn cpu_time(pair: &TunnelPair) -> Result<Duration> {
    Ok(pair.near.process.cpu_time()? + pair.far.process.cpu_time()?)
}

/// Sends each client its first bytes back, and keeps it.
pub(super) fn echo(listen: SocketAddr) -> Result<()> {
    let (listener, mut clients, mut data) = (TcpListener::bind(listen)?, Vec::new(), vec![0; EXCHANGE]);
    loop {
        let client = clients.push_mut(listener.accept()?.0);
        client.read_exact(&mut data)?;
        client.write_all(&data)?;
    }
}
