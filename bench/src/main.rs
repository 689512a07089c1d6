//! `longhaul-bench`: the demo, the benchmarks and the lab's calibration.

mod commands;

use anyhow::Result;
use clap::Parser;

use crate::commands::{bridge, calibrate, compare, demo};

/// Demonstrates and measures Longhaul in a lab of network namespaces.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Move a file between two gateways across an emulated WAN, and verify its hash
    Demo(demo::Options),
    /// Measure a tunnel and its rivals on long, lossy paths
    Compare(compare::Options),
    /// Compare one bridged flow with a libudt relay, on a bare veth pair
    Bridge(bridge::Options),
    /// Check the link emulator against ping and iperf3
    Calibrate,
    /// One end of the QUIC rival, as `compare` starts it
    #[cfg(feature = "quic")]
    #[command(hide = true)]
    QuicRelay(commands::quic_relay::Options),
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Demo(options) => demo::run(&options),
        Command::Compare(options) => compare::run(&options),
        Command::Bridge(options) => bridge::run(&options),
        Command::Calibrate => calibrate::run(),
        #[cfg(feature = "quic")]
        Command::QuicRelay(options) => commands::quic_relay::run(&options),
    }
}
