//! Sorts a profile of two busy gateways into the stages of a packet's way.

use std::time::Duration;

use anyhow::{Context, Result};
use longhaul_bench::{PATIENCE, Scratch, Site, TunnelPair};

use super::Round;

/// The time between two samples.
const PERIOD_NANOSECONDS: u32 = 250_000;

/// A sample goes to the first stage that has a word of its symbol. What was inlined counts as its caller.
const STAGES: [(&str, &[&str]); 7] = [
    ("kernel", &["[k]"]),
    // Some of the assembly routines have no prefix.
    ("cipher", &["ring_core", "ring::aead", "_aesni_", "ghash"]),
    ("headers and checksum", &["::ip::"]),
    ("rings and sockets", &["datapath::net::"]),
    ("TCP side", &["::tcp::", "::reactor::", "::flow::", "io_uring"]),
    ("protocol", &["longhaul_proto", "transport::tunnel::"]),
    ("loop, frames and the rest", &[""]),
];
/// The stages that are not our own work.
const FOREIGN: usize = 2;

pub(super) struct Profiles {
    scratch: Scratch,
    /// Full packets per second.
    rate: f64,
    period: Duration,
}

const ROLES: [&str; 2] = ["send", "receive"];

pub(super) fn profile(pair: &TunnelPair, period: Duration) -> Result<Profiles> {
    let scratch = Scratch::new()?;
    let record = |role: &str, process: u32| {
        let options = format!(
            "record --quiet --no-buildid --event cpu-clock --count {PERIOD_NANOSECONDS} --pid {process}"
        );
        let line =
            format!("{options} --output {} -- sleep {}", scratch.path(role).display(), period.as_secs());
        Site::HOST
            .spawn("perf", line.split_whitespace())
            .context("this needs perf, from the package linux-perf")
    };
    let packets = || anyhow::Ok((pair.far.status()?.counters["packets_received"], std::time::Instant::now()));
    let before = packets()?;
    let recorders = [record(ROLES[0], pair.near.process.id())?, record(ROLES[1], pair.far.process.id())?];
    recorders.into_iter().try_for_each(|recorder| recorder.finish(period + PATIENCE).map(drop))?;
    let after = packets()?;
    Ok(Profiles { scratch, rate: (after.0 - before.0) as f64 / (after.1 - before.1).as_secs_f64(), period })
}

impl Profiles {
    pub(super) fn read(&self) -> Result<Round> {
        let mut round = Round::new();
        let per_sample = f64::from(PERIOD_NANOSECONDS) / (self.rate * self.period.as_secs_f64());
        for role in ROLES {
            let input = self.scratch.path(role);
            let report = Site::HOST.run(&format!(
                "perf report --quiet --stdio --fields sample,symbol --input {}",
                input.display()
            ))?;
            let mut times = [0.0; STAGES.len()];
            for (samples, symbol) in report.lines().filter_map(|line| line.trim_start().split_once(' ')) {
                let stage =
                    STAGES.iter().position(|(_, words)| words.iter().any(|word| symbol.contains(word)));
                times[stage.expect("the last stage takes all")] +=
                    samples.parse().unwrap_or(0.0) * per_sample;
            }
            round.extend(
                STAGES.iter().zip(times).map(|((stage, _), time)| (format!("{role}, ns: {stage}"), time)),
            );
            round.push((format!("{role}, ns: all our own"), times[FOREIGN..].iter().sum()));
        }
        Ok(round)
    }
}
