//! The subcommands of `longhaul-bench`.

pub(crate) mod bridge;
pub(crate) mod calibrate;
pub(crate) mod compare;
pub(crate) mod demo;
pub(crate) mod dropin;
pub(crate) mod gridftp;
pub(crate) mod line;
#[cfg(feature = "quic")]
pub(crate) mod quic_relay;
mod relays;
pub(crate) mod speed;
mod spread;
pub(crate) mod stress;

use std::env;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use longhaul_bench::{Config, Datapath};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::Pid;

/// The `longhaul` binary that was built beside this one.
fn gateway_binary() -> Result<PathBuf> {
    let binary = env::current_exe()?.with_file_name("longhaul");
    ensure!(binary.exists(), "{} is missing; run `cargo build --release --workspace`", binary.display());
    Ok(binary)
}

fn raise_descriptor_limit() -> Result<()> {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?)
}

/// A core for each of two gateways on this machine. Left to themselves they might pick the same.
fn two_cores() -> Result<[usize; 2]> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let cores: Vec<_> = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).collect();
    Ok([cores[0], cores[1 % cores.len()]])
}

fn on_separate_cores(datapath: Datapath) -> Result<[Config; 2]> {
    Ok(two_cores()?.map(|core| Config::full_size(datapath).gateway(&format!("cores = [{core}]"))))
}
