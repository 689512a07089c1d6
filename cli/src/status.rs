//! `longhaul status`

use longhaul_control::internal::api::{ClassUse, Peer, Session, Status};

use crate::client::Client;
use crate::table::{self, Column};
use crate::text::{self, NONE, printable};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    client: Client,
    /// Print the API's JSON
    #[arg(long)]
    json: bool,
}

const COLUMNS: &[Column<Peer>] = &[
    Column::text("PEER", |peer| peer.name.clone()),
    Column::text("STATE", |peer| peer.state.clone()),
    Column::text("ADDRESS", |peer| peer.address.map_or(NONE.into(), |address| address.to_string())),
    Column::number("RTT", |peer| measured(peer, |session| text::latency(session.rtt_seconds))),
    Column::number("LOSS", |peer| measured(peer, |session| text::percent(session.loss_ratio))),
    Column::number("MTU", |peer| measured(peer, |session| session.mtu_bytes.to_string())),
    Column::number("FLOWS", |peer| measured(peer, |session| session.streams.to_string())),
    Column::number("SENT", |peer| text::size(peer.bytes_sent)),
    Column::number("RECEIVED", |peer| text::size(peer.bytes_received)),
    Column::text("ECN", |peer| measured(peer, |session| session.ecn.as_deref().unwrap_or(NONE).into())),
    Column::text("LIMIT", |peer| measured(peer, |session| session.limit.clone())),
];

const CLASSES: &[Column<ClassUse>] = &[
    Column::text("CLASS", |used| used.class.name.as_deref().unwrap_or(NONE).into()),
    Column::text("PEER", |used| used.peer.clone()),
    Column::text("DIRECTION", |used| used.direction.clone()),
    Column::text("PRIORITY", |used| used.class.priority.clone()),
    Column::number("WEIGHT", |used| used.class.weight.map_or(NONE.into(), |weight| weight.to_string())),
    Column::number("FLOWS", |used| used.flows.to_string()),
];

pub(crate) fn execute(Arguments { client, json }: &Arguments) -> anyhow::Result<()> {
    if *json {
        return text::print([text::printable_json(&client.call("GET", "/v1/status")?)]);
    }
    let status: Status = client.get("/v1/status")?;
    let mut lines = summary(&status);
    if !status.peers.is_empty() {
        lines.push(String::new());
        lines.extend(table::lines(COLUMNS, &status.peers, None));
    }
    if !status.classes.is_empty() {
        lines.push(String::new());
        lines.extend(table::lines(CLASSES, &status.classes, None));
    }
    let warnings = warnings(&status);
    lines.extend((!warnings.is_empty()).then(String::new));
    lines.extend(warnings.iter().map(|warning| format!("warning: {warning}")));
    text::print(lines)
}

fn summary(status: &Status) -> Vec<String> {
    let count = |name: &str| status.counters.get(name).copied().unwrap_or_default();
    let drops = status.drops.iter().filter(|(_, count)| **count > 0);
    let drops: Vec<_> = drops.map(|(reason, count)| format!("{count} {reason}")).collect();
    let flows =
        ["finished", "reset", "denied"].map(|end| format!("{} {end}", count(&format!("flows_{end}"))));
    let packets = ["sent", "retransmitted", "unsent", "received"]
        .map(|kind| format!("{} {kind}", count(&format!("packets_{kind}"))));
    let devices = Vec::from_iter(status.datapath.devices.iter().map(|device| {
        let (name, mode) = (&device.name, &device.mode);
        let [sent, received] = [device.sent_ratio, device.received_ratio].map(|ratio| 100.0 * ratio);
        match mode.as_str() {
            "udp" => format!("{name} {mode}"),
            _ => format!("{name} {mode}, {sent:.0}% of packets sent and {received:.0}% received"),
        }
    }));
    let rows = [
        ("Gateway", format!("longhaul {}, up {}", status.version, text::age(status.uptime_seconds))),
        ("Datapath", format!("{}: {}", status.datapath.mode, status.datapath.reason)),
        ("Devices", if devices.is_empty() { "none".into() } else { devices.join("; ") }),
        ("Reactor", status.datapath.reactor.clone()),
        ("Flows", format!("{} open, {}", status.flows_open, flows.join(", "))),
        ("Packets", packets.join(", ")),
        ("Dropped", if drops.is_empty() { "none".into() } else { drops.join(", ") }),
    ];
    rows.into_iter().map(|(title, value)| format!("{title:10}{}", printable(&value))).collect()
}

/// What an operator must not miss, escaped.
pub(crate) fn warnings(status: &Status) -> Vec<String> {
    let datapath = &status.datapath;
    let fallback = datapath.fallback.then(|| format!("fell back from XDP to UDP: {}", datapath.reason));
    let draining = status.draining.then(|| "draining: no new flows are taken".to_owned());
    let problem = |peer: &Peer| Some(format!("{} is {}: {}", peer.name, peer.state, peer.problem.as_ref()?));
    let warnings = fallback.into_iter().chain(draining).chain(status.peers.iter().filter_map(problem));
    warnings.map(|warning| printable(&warning)).collect()
}

/// A cell that only a tunnel with a session has.
pub(crate) fn measured(peer: &Peer, cell: impl FnOnce(&Session) -> String) -> String {
    peer.session.as_ref().map_or(NONE.into(), cell)
}
