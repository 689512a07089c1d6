//! `GET /v1/status`.

use std::collections::BTreeMap;

use axum::Json;
use longhaul_datapath::Datapath;
use serde::Serialize;

use super::peers::{self, Peer};

#[derive(Serialize)]
pub(super) struct Status {
    datapath: DatapathStatus,
    flows_open: u64,
    peers: Vec<Peer>,
    counters: BTreeMap<&'static str, u64>,
    drops: BTreeMap<&'static str, u64>,
}

#[derive(Serialize)]
struct DatapathStatus {
    mode: String,
    reason: String,
    interface: Option<String>,
}

pub(super) fn render(datapath: &Datapath) -> Json<Status> {
    let (report, totals) = (datapath.report().clone(), datapath.totals());
    Json(Status {
        datapath: DatapathStatus {
            mode: report.mode.to_string(),
            reason: report.reason,
            interface: report.interface,
        },
        flows_open: totals.flows_open(),
        peers: peers::all(datapath),
        counters: totals.counts().map(|count| (count.name, count.value)).collect(),
        drops: totals.drops().collect(),
    })
}
