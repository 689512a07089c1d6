//! `longhaul flows`

use longhaul_control::internal::api::{Class, Flow};

use crate::client::{self, Client};
use crate::table::{self, Column};
use crate::text::{self, NONE};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    client: Client,
    /// List only this peer's flows
    #[arg(long, short, value_name = "NAME")]
    peer: Option<String>,
    /// Print the API's JSON
    #[arg(long)]
    json: bool,
    /// Reset this flow at both ends, instead of listing
    #[arg(long, value_name = "ID", conflicts_with_all = ["peer", "json"])]
    close: Option<u64>,
}

const COLUMNS: &[Column<Flow>] = &[
    Column::number("ID", |flow| flow.id.to_string()),
    Column::text("PEER", peer),
    Column::text("DIRECTION", |flow| flow.direction.clone()),
    Column::text("CLASS", |flow| class(&flow.class)),
    Column::text("ENTRANCE", |flow| flow.entrance.clone()),
    Column::text("SOURCE", source),
    Column::text("TARGET", |flow| flow.target.clone()),
    Column::text("STATE", |flow| flow.state.clone()),
    Column::number("AGE", |flow| text::age(flow.age_seconds)),
    Column::number("SENT", |flow| text::size(flow.bytes_sent)),
    Column::number("RECEIVED", |flow| text::size(flow.bytes_received)),
];

pub(crate) fn execute(Arguments { client, peer, json, close }: &Arguments) -> anyhow::Result<()> {
    if let Some(id) = close {
        return client.call("DELETE", &format!("/v1/flows/{id}")).map(drop);
    }
    let query = peer.as_deref().map(|name| format!("?peer={}", client::encode(name)));
    let body = client.call("GET", &format!("/v1/flows{}", query.unwrap_or_default()))?;
    if *json {
        text::print([text::printable_json(&body)])
    } else {
        text::print(table::lines(COLUMNS, &client::parse::<Vec<Flow>>(&body)?, None))
    }
}

pub(crate) fn peer(flow: &Flow) -> String {
    flow.peer.as_deref().unwrap_or(NONE).into()
}

/// What differs from the default, as in `wal,high,30`.
pub(crate) fn class(Class { name, priority, weight }: &Class) -> String {
    let priority = (priority != "normal").then(|| priority.clone());
    let parts: Vec<_> =
        [name.clone(), priority, weight.map(|weight| weight.to_string())].into_iter().flatten().collect();
    if parts.is_empty() { NONE.into() } else { parts.join(",") }
}

pub(crate) fn source(flow: &Flow) -> String {
    flow.source.map_or(NONE.into(), |source| source.to_string())
}
