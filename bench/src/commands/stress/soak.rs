//! Flows that come and go in both directions across a lossy path, between a gateway on each datapath.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use longhaul_bench::load::{Churn, ChurnTotals};
use longhaul_bench::{Conditions, Config, Datapath, Family, Footprint, Lab, Rate, Route, TunnelPlan};

use crate::commands::gateway_binary;

/// The load pauses this often, and the gateways must then let go of everything.
const PHASES: u32 = 6;
/// A worker gives memory back within six seconds of going quiet.
const IDLE_TIME: Duration = Duration::from_secs(8);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How long
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    minutes: u32,
}

pub(super) fn run(options: &Options) -> Result<()> {
    let lab = Lab::builder()
        .link(Conditions::wan(Rate::mbit(200), Duration::from_millis(20)).with_loss(0.01))
        .build()?;
    let (out, back) = (Route::to(&lab.b, Family::V4), Route::to(&lab.a, Family::V4).shifted(1));
    let [near, far] = [Datapath::Xdp, Datapath::Udp].map(Config::full_size);
    let mut plan = TunnelPlan::new(&gateway_binary()?, &out, (&lab.a, near), (&lab.b, far))?;
    plan.far.forwards.push((back.entrance, back.target.to_string()));
    plan.near.allow.push(back.target.to_string());
    let pair = plan.start()?;

    let descriptors = [pair.near.process.descriptors()?, pair.far.process.descriptors()?];
    let at_rest = || {
        thread::sleep(IDLE_TIME);
        anyhow::Ok([
            pair.near.wait_until_at_rest(descriptors[0])?,
            pair.far.wait_until_at_rest(descriptors[1])?,
        ])
    };
    let (phase, mut total) = (Duration::from_secs(60) * options.minutes / PHASES, ChurnTotals::default());
    println!(
        "minutes  whole flows  aborted      GB  |  resident MB, descriptors, frames and streams: xdp | udp"
    );
    print_row(Duration::ZERO, total, at_rest()?);
    for number in 1..=PHASES {
        let churn = |seed: u32| Churn {
            clients: 24,
            flows_per_second: 50.0,
            largest: 1 << 20,
            fault_share: 0.3,
            seed: seed.into(),
        };
        total = thread::scope(|scope| {
            let returning = scope.spawn(|| churn(2 * number).run(&lab.b, &lab.a, &back, phase));
            let outgoing = churn(2 * number + 1).run(&lab.a, &lab.b, &out, phase)?;
            anyhow::Ok(total + outgoing + returning.join().expect("the churn does not panic")?)
        })?;
        print_row(phase * number, total, at_rest()?);
    }
    Ok(())
}

fn print_row(time: Duration, ChurnTotals { whole, aborted, bytes }: ChurnTotals, footprints: [Footprint; 2]) {
    print!("{:7.1}  {whole:11}  {aborted:7}  {:6.2}", time.as_secs_f64() / 60.0, bytes as f64 / 1e9);
    for Footprint { resident, descriptors, frames, streams } in footprints {
        print!("  |  {:7.1} {descriptors:4} {frames:4} {streams:4}", resident as f64 / 1e6);
    }
    println!();
}
