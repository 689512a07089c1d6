//! What a tunnel costs in processor time: on a bare veth pair with transmit offloads off, one core per gateway.
//!
//! Each round measures all that is to be compared back to back, with fresh processes in a fresh lab.

mod stages;
mod trials;

use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use longhaul_bench::Datapath;
use trials::Trials;

use super::raise_descriptor_limit;
use super::spread::{Round, print_rounds};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// What to measure; by default all
    #[arg(long, value_delimiter = ',')]
    measure: Vec<Measure>,
    /// How often
    #[arg(long, default_value = "5")]
    rounds: NonZeroUsize,
    /// The length of each measurement, after warming up
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=60))]
    seconds: u16,
    /// A line of TOML for both [gateway] tables; may be repeated
    #[arg(long, value_name = "TOML")]
    gateway_line: Vec<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Measure {
    /// A stream without TCP legs, against raw datagrams
    Raw,
    /// One TCP flow, against the QUIC and libudt relays
    Rivals,
    /// 1,000 busy TCP flows, against one
    Flows,
    /// One TCP flow on epoll, against io_uring
    Reactors,
    /// The round trip that two gateways add to 64-byte calls
    Calls,
    /// Processor time with 200 flows open and silent
    Idle,
    /// The time per packet by stage, with perf
    Stages,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    raise_descriptor_limit()?;
    let trials = Trials::new(Duration::from_secs(options.seconds.into()), options.gateway_line.join("\n"))?;
    println!("Medians and ranges of {} rounds; ratios are taken within each round", options.rounds);
    for measure in if options.measure.is_empty() { Measure::value_variants() } else { &options.measure } {
        println!(
            "\n{}",
            measure.to_possible_value().and_then(|value| value.get_help().cloned()).unwrap_or_default()
        );
        print_rounds(options.rounds, || measure.round(&trials))?;
    }
    Ok(())
}

impl Measure {
    fn round(self, trials: &Trials) -> Result<Round> {
        let mut round = Round::new();
        let rivals = if matches!(self, Self::Rivals) { trials.rivals()? } else { Round::new() };
        round.extend(rivals.iter().map(|(name, goodput)| (format!("{name}, Mbit/s"), *goodput)));
        for datapath in [Datapath::Xdp, Datapath::Udp] {
            let mut add = |label: &str, figure| round.push((format!("{datapath}: {label}"), figure));
            match self {
                Self::Raw => {
                    let (raw, tunnel) = (trials.line(datapath, "--raw")?, trials.line(datapath, "")?);
                    add("raw, thousand packets/s", raw.packets_per_second / 1e3);
                    add("tunnel, thousand packets/s", tunnel.packets_per_second / 1e3);
                    add("tunnel, Mbit/s", tunnel.bits_per_second / 1e6);
                    add("tunnel / raw", tunnel.packets_per_second / raw.packets_per_second);
                }
                Self::Rivals => {
                    let goodput = trials.goodput(datapath, 1)?;
                    add("Mbit/s", goodput);
                    rivals
                        .iter()
                        .for_each(|(name, theirs)| add(&format!("against {name}"), goodput / theirs));
                }
                Self::Flows => {
                    let (one, many) = (trials.goodput(datapath, 1)?, trials.goodput(datapath, 1000)?);
                    add("1 flow, Mbit/s", one);
                    add("1,000 flows, Mbit/s", many);
                    add("1,000 / 1", many / one);
                }
                Self::Reactors => {
                    let (uring, epoll) =
                        (trials.goodput(datapath, 1)?, trials.on_epoll().goodput(datapath, 1)?);
                    add("io_uring, Mbit/s", uring);
                    add("epoll, Mbit/s", epoll);
                    add("epoll / io_uring", epoll / uring);
                }
                Self::Calls => {
                    let [direct, through] =
                        trials.median_calls(datapath)?.map(|time| time.as_secs_f64() * 1e6);
                    add("direct, median µs", direct);
                    add("through the gateways", through);
                    add("added", through - direct);
                }
                Self::Idle => add("% of a core, the busier gateway", 100.0 * trials.idle_load(datapath)?),
                Self::Stages => {
                    trials.stages(datapath)?.into_iter().for_each(|(label, time)| add(&label, time))
                }
            }
        }
        Ok(round)
    }
}
