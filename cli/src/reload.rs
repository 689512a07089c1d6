//! `longhaul reload`

use anyhow::Context;
use longhaul_control::internal::api::Reload;

use crate::client::{self, Client};
use crate::text;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    client: Client,
}

pub(crate) fn execute(Arguments { client }: &Arguments) -> anyhow::Result<()> {
    let reloaded: Reload = client::parse(&client.call("POST", "/v1/reload").context("not reloaded")?)?;
    for setting in &reloaded.needs_restart {
        eprintln!("warning: the change to {} needs a restart", text::printable(setting));
    }
    text::print(["reloaded".to_owned()])
}
