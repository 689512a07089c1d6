//! `longhaul keygen`

use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use anyhow::anyhow;
use longhaul_control::internal::keys::PrivateKey;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Where to write the private key; must not exist yet
    file: PathBuf,
}

pub(crate) fn execute(Arguments { file }: &Arguments) -> anyhow::Result<()> {
    let key = PrivateKey::generate();
    key.save(file).map_err(|error| {
        let remedy = match error.kind() {
            ErrorKind::AlreadyExists => {
                "a key is never overwritten, so choose another name or remove the file"
            }
            ErrorKind::NotFound => "create its folder first",
            _ => "choose a place that you can write to",
        };
        anyhow!("cannot write {}: {error}; {remedy}", file.display())
    })?;
    Ok(writeln!(io::stdout(), "{}", key.public_key())?)
}
