//! The results of runs, in memory and as JSON.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use anyhow::{Context, Result};
use longhaul_bench::{Session, Status};
use serde::{Deserialize, Serialize};

use super::contender::LONGHAUL;
use super::figure::{Figure, Figures};
use crate::commands::spread::Spread;

/// One run.
#[derive(Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) scenario: String,
    pub(super) contender: String,
    pub(super) round: u64,
    /// Empty after a failure.
    pub(super) figures: Figures,
    pub(super) failure: Option<String>,
    /// Frames that the emulator lost outside its model.
    pub(super) mishandled: u64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) gateways: Vec<GatewayRecord>,
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "round {}  {:<21}  {:<8}", self.round, self.scenario, self.contender)?;
        for (figure, value) in &self.figures {
            write!(f, "  {}: {value:.*}", figure.label(), figure.decimals())?;
        }
        if let Some(failure) = &self.failure {
            write!(f, "  FAILED: {failure}")?;
        }
        if self.mishandled > 0 {
            write!(f, "  WARNING: the emulator mishandled {} frames", self.mishandled)?;
        }
        Ok(())
    }
}

/// A gateway's status at the end of a run, for diagnosis.
#[derive(Serialize, Deserialize)]
pub(super) struct GatewayRecord {
    role: String,
    datapath: String,
    session: Option<Session>,
    counters: BTreeMap<String, u64>,
    drops: BTreeMap<String, u64>,
}

impl GatewayRecord {
    pub(super) fn new(role: &str, Status { datapath, peers, counters, drops, .. }: Status) -> Self {
        let session = peers.into_iter().find_map(|peer| peer.session);
        Self { role: role.to_owned(), datapath: datapath.mode, session, counters, drops }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Records {
    runs: Vec<Record>,
}

impl Records {
    /// Combines the runs of all `files`.
    pub(super) fn load(files: &[PathBuf]) -> Result<Self> {
        let mut runs = Vec::new();
        for file in files {
            let read = || anyhow::Ok(serde_json::from_slice::<Self>(&fs::read(file)?)?);
            runs.extend(read().with_context(|| format!("cannot read results from {}", file.display()))?.runs);
        }
        Ok(Self { runs })
    }

    pub(super) fn save(&self, file: &Path) -> Result<()> {
        let text = serde_json::to_string_pretty(self)? + "\n";
        fs::write(file, text).with_context(|| format!("cannot write {}", file.display()))
    }

    pub(super) fn push(&mut self, record: Record) {
        self.runs.push(record);
    }

    /// Longhaul first, and otherwise in the order in which they ran.
    pub(super) fn contenders(&self) -> Vec<&str> {
        let mut contenders = self.distinct(|run| &run.contender);
        contenders.sort_by_key(|contender| !contender.starts_with(LONGHAUL));
        contenders
    }

    /// In the order in which they first ran.
    pub(super) fn scenarios(&self) -> Vec<&str> {
        self.distinct(|run| &run.scenario)
    }

    fn distinct(&self, field: impl Fn(&Record) -> &str) -> Vec<&str> {
        let mut values = Vec::new();
        for value in self.runs.iter().map(field) {
            if !values.contains(&value) {
                values.push(value);
            }
        }
        values
    }

    pub(super) fn of(&self, scenario: &str, contender: &str) -> impl Iterator<Item = &Record> {
        self.runs.iter().filter(move |run| run.scenario == scenario && run.contender == contender)
    }

    pub(super) fn spread(&self, scenario: &str, contender: &str, figure: Figure) -> Option<Spread> {
        let samples: Vec<_> =
            self.of(scenario, contender).filter_map(|run| run.figures.get(&figure)).collect();
        (!samples.is_empty()).then(|| Spread::of(samples.into_iter().copied()))
    }
}
