//! Who competes, and how each is tuned.

use std::path::PathBuf;
use std::{env, fs, iter};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use longhaul_bench::libudt::Relay;
use longhaul_bench::{Datapath, Site};

use crate::commands::gateway_binary;

/// What Longhaul's label begins with, however it is tuned.
pub(super) const LONGHAUL: &str = "longhaul";
/// The kernel's names for these controllers, and their labels.
pub(super) const CUBIC: &str = "cubic";
pub(super) const BBR: &str = "bbr";

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(super) enum Contender {
    /// A tunnel between two gateways
    Longhaul,
    /// TCP CUBIC with 128 MB buffers, and no relay
    Cubic,
    /// TCP BBR with 128 MB buffers, and no relay
    Bbr,
    /// A relay over libudt with 64 MB buffers
    Libudt,
    /// kcptun with windows of 8192 packets
    Kcptun,
    /// A relay over quinn's BBR with an 8 MB window
    #[value(name = "quic-8")]
    Quic8,
    /// The same, with windows of 16 MiB
    #[value(name = "quic-16")]
    Quic16,
    /// The same with a 64 MB window
    #[value(name = "quic-64")]
    Quic64,
}

/// Departures from Longhaul's default configuration.
#[derive(Clone, clap::Args)]
pub(super) struct Tuning {
    /// Longhaul's datapath; several tunnels on one link always use udp, as an interface takes one XDP program
    #[arg(long, default_value = "auto", ignore_case = true)]
    pub(super) datapath: Datapath,
    /// A line of TOML for both of Longhaul's [gateway] tables; may be repeated
    #[arg(long, value_name = "TOML")]
    pub(super) gateway_line: Vec<String>,
    /// A line of TOML for both of Longhaul's [[peer]] tables; may be repeated
    #[arg(long, value_name = "TOML")]
    pub(super) peer_line: Vec<String>,
}

/// A contender that is ready to run.
pub(super) struct Prepared {
    /// Includes any tuning, so that combining saved runs never mixes unlike ones.
    pub(super) label: String,
    pub(super) transport: Transport,
}

pub(super) enum Transport {
    Longhaul { binary: PathBuf, tuning: Tuning },
    Tcp { congestion: &'static str },
    Libudt(Relay),
    Kcptun,
    Quic { relay: PathBuf, window: u32 },
}

/// Prepares those `chosen`, or else Longhaul and every rival that is installed.
pub(super) fn prepare_all(chosen: &[Contender], tuning: &Tuning) -> Result<Vec<Prepared>> {
    if !chosen.is_empty() {
        return chosen.iter().map(|contender| contender.prepare(tuning)).collect();
    }
    let mut contenders = Vec::new();
    for contender in Contender::value_variants() {
        match (contender, contender.prepare(tuning)) {
            (_, Ok(prepared)) => contenders.push(prepared),
            (Contender::Longhaul, Err(error)) => return Err(error),
            (_, Err(error)) => eprintln!("leaving out {}: {error}", contender.name()),
        }
    }
    Ok(contenders)
}

impl Contender {
    fn name(self) -> String {
        self.to_possible_value().expect("none is skipped").get_name().to_owned()
    }

    fn prepare(self, tuning: &Tuning) -> Result<Prepared> {
        let transport = match self {
            Self::Longhaul => Transport::Longhaul { binary: gateway_binary()?, tuning: tuning.clone() },
            Self::Cubic => tcp(CUBIC)?,
            Self::Bbr => tcp(BBR)?,
            Self::Libudt => Transport::Libudt(Relay::compile()?),
            Self::Kcptun => {
                Site::HOST.run("kcptun-client --version").context("kcptun is not installed")?;
                Transport::Kcptun
            }
            Self::Quic8 => quic(8 << 20)?,
            Self::Quic16 => quic(16 << 20)?,
            Self::Quic64 => quic(64 << 20)?,
        };
        let label = if matches!(self, Self::Longhaul) { tuning.label() } else { self.name() };
        Ok(Prepared { label, transport })
    }
}

impl Tuning {
    fn label(&self) -> String {
        let datapath = (self.datapath != Datapath::Auto).then(|| self.datapath.to_string());
        let lines = self.gateway_line.iter().chain(&self.peer_line).cloned();
        iter::once(LONGHAUL.to_owned()).chain(datapath).chain(lines).collect::<Vec<_>>().join(", ")
    }
}

pub(super) fn tcp(congestion: &'static str) -> Result<Transport> {
    let available = fs::read_to_string("/proc/sys/net/ipv4/tcp_available_congestion_control")?;
    let is_available = available.split_whitespace().any(|name| name == congestion);
    ensure!(is_available, "the kernel has no TCP {congestion}; try `modprobe tcp_{congestion}`");
    Ok(Transport::Tcp { congestion })
}

fn quic(window: u32) -> Result<Transport> {
    ensure!(cfg!(feature = "quic"), "the QUIC relay needs a build with `--features longhaul-bench/quic`");
    Ok(Transport::Quic { relay: env::current_exe()?, window })
}
