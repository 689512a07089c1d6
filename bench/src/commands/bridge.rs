//! One iperf3 flow on a bare veth pair, through Longhaul's bridges and through a libudt relay.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::Result;
use longhaul_bench::libudt::Relay;
use longhaul_bench::load::iperf3;
use longhaul_bench::{BridgePair, Datapath, Family, Lab, Route};

use super::spread::Spread;
use super::{gateway_binary, on_separate_cores};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How often to measure each contender
    #[arg(long, default_value = "5")]
    rounds: NonZeroUsize,
    /// The length of each measurement, after two seconds of warming up
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=120))]
    seconds: u32,
}

/// Goodputs in Mbit/s, measured back to back so that they meet the same machine.
struct Round {
    xdp: f64,
    udp: f64,
    libudt: f64,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let benchmark = Benchmark {
        binary: gateway_binary()?,
        relay: Relay::compile()?,
        iperf3_options: format!("--omit 2 --time {}", options.seconds),
    };
    println!("One iperf3 flow on a bare veth pair, transmit offloads off, in Mbit/s\n");
    println!("{:<8}{:>8}{:>8}{:>8}", "round", "xdp", "udp", "libudt");
    let mut rounds = Vec::new();
    for number in 1..=options.rounds.get() {
        let (xdp, udp) = (benchmark.bridges(Datapath::Xdp)?, benchmark.bridges(Datapath::Udp)?);
        let libudt = benchmark.relays()?;
        println!("{number:<8}{xdp:>8.0}{udp:>8.0}{libudt:>8.0}");
        rounds.push(Round { xdp, udp, libudt });
    }

    let spread = |figure: fn(&Round) -> f64| Spread::of(rounds.iter().map(figure));
    println!("\nMedians and ranges; ratios are taken within each round\n");
    println!("xdp bridges    {} Mbit/s", spread(|round| round.xdp));
    println!("udp bridges    {} Mbit/s", spread(|round| round.udp));
    println!("libudt relay   {} Mbit/s", spread(|round| round.libudt));
    println!("xdp / libudt   {:.2}", spread(|round| round.xdp / round.libudt));
    println!("udp / libudt   {:.2}", spread(|round| round.udp / round.libudt));
    Ok(())
}

/// Every measurement gets a fresh lab and fresh processes, so that none inherits from another.
struct Benchmark {
    binary: PathBuf,
    relay: Relay,
    iperf3_options: String,
}

impl Benchmark {
    fn bridges(&self, datapath: Datapath) -> Result<f64> {
        let [near, far] = on_separate_cores(datapath)?;
        self.measure(|lab, route| BridgePair::start(&self.binary, route, (&lab.a, near), (&lab.b, far)))
    }

    fn relays(&self) -> Result<f64> {
        self.measure(|lab, route| {
            Ok([self.relay.start_far(&lab.b, route)?, self.relay.start_near(&lab.a, route)?])
        })
    }

    fn measure<T>(&self, start: impl FnOnce(&Lab, &Route) -> Result<T>) -> Result<f64> {
        let lab = Lab::builder().build()?;
        let route = Route::to(&lab.b, Family::V4);
        let _running = start(&lab, &route)?;
        iperf3(&lab.a, &lab.b, &route, &self.iperf3_options)
    }
}
