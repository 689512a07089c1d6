//! Longhaul and its rivals, side by side on the same emulated paths.

mod chart;
mod contender;
mod contest;
mod figure;
mod instance;
mod isolation;
mod path;
mod record;
mod scenario;
mod startup;
mod table;
mod trial;
mod workload;

use std::num::NonZeroU64;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use longhaul_bench::Lab;
use longhaul_bench::load::Replica;

use self::contender::{Contender, Tuning};
use self::isolation::Mix;
use self::record::Records;
use self::scenario::Scenario;
use self::workload::Workload;
use super::raise_descriptor_limit;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The scenarios to run, separated by commas [default: all, or none with --trace]
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    scenario: Vec<Scenario>,
    /// Also run on this recorded path, in Mahimahi's format; may be repeated
    #[arg(long, value_name = "FILE")]
    trace: Vec<PathBuf>,
    /// The contenders to run, separated by commas [default: all that are installed]
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    contender: Vec<Contender>,
    /// How often to measure each contender in each scenario
    #[arg(long, default_value = "3")]
    rounds: NonZeroU64,
    #[command(flatten)]
    tuning: Tuning,
    /// Measure nothing, and report on the runs saved in these JSON files
    #[arg(long, value_name = "FILE", num_args = 1.., conflicts_with_all = ["rounds", "Tuning", "scenario", "trace", "contender"])]
    from: Vec<PathBuf>,
    /// Save every run to this file, as it ends
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Draw goodput against loss in this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let records = if options.from.is_empty() { measure(options)? } else { Records::load(&options.from)? };
    print!("{}", table::render(&records));
    options.json.iter().try_for_each(|file| records.save(file))?;
    options.chart.iter().try_for_each(|file| chart::draw(&records, file))
}

fn measure(options: &Options) -> Result<Records> {
    let mut scenarios = options.scenario.clone();
    for file in &options.trace {
        let scenario = Scenario::of_trace(file)?;
        ensure!(
            scenarios.iter().all(|other| other.name != scenario.name),
            "two traces would both be called {}; rename one",
            scenario.name
        );
        scenarios.push(scenario);
    }
    ensure!(Lab::is_permitted(), "the lab needs root; run this with sudo");
    let contenders = contender::prepare_all(&options.contender, &options.tuning)?;
    if scenarios.is_empty() {
        scenarios = Scenario::value_variants().to_vec();
        if let Err(error) = Replica::programs() {
            eprintln!("leaving out replica: {error}");
            scenarios.retain(|scenario| scenario.workload != Workload::Mixed(Mix::Replica));
        }
    }
    raise_descriptor_limit()?;
    let mut records = Records::default();
    // Contenders take turns, so that a slow spell of the machine falls on all alike.
    for round in 1..=options.rounds.get() {
        for scenario in &scenarios {
            for contender in &contenders {
                let record = trial::run(scenario, contender, round)?;
                println!("{record}");
                records.push(record);
                options.json.iter().try_for_each(|file| records.save(file))?;
            }
        }
    }
    println!();
    Ok(records)
}
