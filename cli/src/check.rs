//! `longhaul check`

use std::io::{self, Write};
use std::path::PathBuf;

use longhaul_control::internal::config::Config;

use crate::service;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration file
    #[arg(default_value = service::CONFIG)]
    config: PathBuf,
}

pub(crate) fn execute(Arguments { config: path }: &Arguments) -> anyhow::Result<()> {
    let config = Config::load(path)?;
    for warning in &config.warnings {
        eprintln!("warning: {warning}");
    }
    let mut stdout = io::stdout();
    writeln!(stdout, "{} is valid: {}", path.display(), config.summary())?;
    if let Some(key) = &config.gateway.private_key {
        writeln!(stdout, "public key: {}", key.public_key())?;
    }
    Ok(())
}
