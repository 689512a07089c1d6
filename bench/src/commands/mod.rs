//! The subcommands of `longhaul-bench`.

pub(crate) mod bridge;
pub(crate) mod calibrate;
pub(crate) mod compare;
pub(crate) mod demo;
#[cfg(feature = "quic")]
pub(crate) mod quic_relay;
mod spread;

use std::env;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use longhaul_bench::{Config, Datapath};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;

/// The `longhaul` binary that was built beside this one.
fn gateway_binary() -> Result<PathBuf> {
    let binary = env::current_exe()?.with_file_name("longhaul");
    ensure!(binary.exists(), "{} is missing; run `cargo build --release --workspace`", binary.display());
    Ok(binary)
}

/// Configurations for two gateways on this machine. Left to themselves they would pick the same core.
fn on_separate_cores(datapath: Datapath) -> Result<[Config; 2]> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let cores: Vec<_> = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).collect();
    let pinned = |core| Config::new(datapath).gateway(&format!("cores = [{core}]"));
    Ok([pinned(cores[0]), pinned(cores[1 % cores.len()])])
}
