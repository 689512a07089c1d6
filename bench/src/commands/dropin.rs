//! The UDT SDK's appclient and appserver on a bare veth pair, on the installed libudt and on the drop-in.

use std::num::NonZeroUsize;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use longhaul_bench::libudt::{Library, Program, send_rates};
use longhaul_bench::{Family, Lab, Protocol};

use super::spread::Spread;

const PORT: u16 = 9000;
const WARM_UP_SECONDS: usize = 2;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How often to measure each library
    #[arg(long, default_value = "5")]
    rounds: NonZeroUsize,
    /// The length of each measurement, after two seconds of warming up
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..=20))]
    seconds: u8,
    /// Leave the pair's transmit offloads on
    #[arg(long)]
    offloads: bool,
}

/// Rates in Mbit/s, measured back to back so that they meet the same machine.
struct Round {
    ours: f64,
    stock: f64,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let drop_in = Library::drop_in()?;
    let benchmark =
        Benchmark { client: Program::example("appclient")?, server: Program::example("appserver")?, options };
    let offloads = if options.offloads { "on" } else { "off" };
    println!("appclient to appserver on a bare veth pair, transmit offloads {offloads}, in Mbit/s");
    println!("These are appclient's own figures, which include retransmissions\n");
    println!("{:<8}{:>8}{:>8}", "round", "drop-in", "libudt");
    let mut rounds = Vec::new();
    for number in 1..=options.rounds.get() {
        let (ours, stock) = (benchmark.measure(&drop_in)?, benchmark.measure(&Library::Stock)?);
        println!("{number:<8}{ours:>8.0}{stock:>8.0}");
        rounds.push(Round { ours, stock });
    }

    let spread = |figure: fn(&Round) -> f64| Spread::of(rounds.iter().map(figure));
    println!("\nMedians and ranges; ratios are taken within each round\n");
    println!("drop-in            {} Mbit/s", spread(|round| round.ours));
    println!("libudt             {} Mbit/s", spread(|round| round.stock));
    println!("drop-in / libudt   {:.2}; the target is 2", spread(|round| round.ours / round.stock));
    Ok(())
}

/// Every measurement gets a fresh lab and fresh processes, so that none inherits from another.
struct Benchmark<'a> {
    client: Program,
    server: Program,
    options: &'a Options,
}

impl Benchmark<'_> {
    fn measure(&self, library: &Library) -> Result<f64> {
        let wire = Lab::builder();
        let lab = if self.options.offloads { wire.keep_offloads() } else { wire }.build()?;
        let mut server = self.server.spawn_on(library, &lab.b, [PORT.to_string()])?;
        lab.b.wait_for_port(&mut server, Protocol::Udp, PORT)?;
        let target = [lab.b.ip(Family::V4).to_string(), PORT.to_string()];
        let mut client = self.client.spawn_on(library, &lab.a, target)?;

        let seconds = WARM_UP_SECONDS + usize::from(self.options.seconds);
        thread::sleep(Duration::from_secs(seconds as u64));
        client.wait_until_ready(|client| Ok(send_rates(client).len() >= seconds))?;
        let rates = &send_rates(&client)[WARM_UP_SECONDS..seconds];
        Ok(rates.iter().sum::<f64>() / rates.len() as f64)
    }
}
