//! TCP throughput by iperf3.

use anyhow::{Context, Result};
use serde_json::Value;

use crate::gateway::Route;
use crate::lab::{PATIENCE, Protocol, Site};

/// Runs one test from the route's entrance to its target, with further client `options` split at spaces.
/// Returns the receiver's goodput in Mbit/s.
pub fn iperf3(client: &Site, server: &Site, route: &Route, options: &str) -> Result<f64> {
    let Route { entrance, target, .. } = route;
    let serve = format!("--server --one-off --bind {} --port {}", target.ip(), target.port());
    let mut listener = server.spawn("iperf3", serve.split_whitespace())?;
    server.wait_for_port(&mut listener, Protocol::Tcp, target.port())?;

    let test = format!("--json --client {} --port {} {options}", entrance.ip(), entrance.port());
    let report = client.spawn("iperf3", test.split_whitespace())?.finish(3 * PATIENCE)?;
    let report: Value = serde_json::from_str(&report).context("iperf3's report is not JSON")?;
    // With --json, some versions exit with success after an error.
    let goodput = report["end"]["sum_received"]["bits_per_second"].as_f64();
    let goodput = goodput.filter(|_| report["error"].is_null());
    Ok(goodput.with_context(|| format!("iperf3 failed: {}", report["error"]))? / 1e6)
}
