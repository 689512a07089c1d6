//! `longhaul-bench`: the demo, the benchmarks and the lab's calibration.

mod commands;

use anyhow::Result;
use clap::Parser;

use crate::commands::{bridge, calibrate, compare, demo, dropin, gridftp, line, speed, stress};

/// Measures Longhaul between two machines, or in a lab of network namespaces.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Wait for tests from `run` on another machine
    Serve(line::serve::Options),
    /// Measure a tunnel to a machine where `serve` runs
    Run(line::run::Options),
    /// Move a file between two gateways across an emulated WAN, and verify its hash
    Demo(demo::Options),
    /// Measure a tunnel and its rivals on long, lossy paths
    Compare(compare::Options),
    /// Measure what a tunnel costs in processor time, on a bare veth pair
    Speed(speed::Options),
    /// Measure what floods, thousands of flows, many peers and time do to a gateway
    #[command(subcommand)]
    Stress(stress::Trial),
    /// Compare one bridged flow with a libudt relay, on a bare veth pair
    Bridge(bridge::Options),
    /// Compare the drop-in libudt with the installed one, from appclient to appserver
    Dropin(dropin::Options),
    /// Compare the drop-in libudt with the installed one, under GridFTP on a long, lossy path
    Gridftp(gridftp::Options),
    /// Check the link emulator against ping and iperf3
    Calibrate,
    /// One end of the QUIC rival, as `compare` starts it
    #[cfg(feature = "quic")]
    #[command(hide = true)]
    QuicRelay(commands::quic_relay::Options),
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Serve(options) => line::serve::run(&options),
        Command::Run(options) => line::run::run(&options),
        Command::Speed(options) => speed::run(&options),
        Command::Stress(trial) => stress::run(&trial),
        Command::Demo(options) => demo::run(&options),
        Command::Compare(options) => compare::run(&options),
        Command::Bridge(options) => bridge::run(&options),
        Command::Dropin(options) => dropin::run(&options),
        Command::Gridftp(options) => gridftp::run(&options),
        Command::Calibrate => calibrate::run(),
        #[cfg(feature = "quic")]
        Command::QuicRelay(options) => commands::quic_relay::run(&options),
    }
}
