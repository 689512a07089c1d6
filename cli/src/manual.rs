//! `longhaul completions` and `longhaul man`

use std::fs;
use std::path::PathBuf;

use anyhow::Context;
use clap::Command;
use clap_complete::Shell;

use crate::text;

pub(crate) const DESCRIPTION: &str = "\
Longhaul carries TCP flows between datacenters in encrypted tunnels over UDT.

To join two sites, run `longhaul init` at each and exchange the blocks that it prints.
Then start the gateways, and let `longhaul doctor` say what remains to be mended.

The service reads /etc/longhaul/longhaul.toml. The package's manual is in /usr/share/doc/longhaul.";

#[derive(clap::Args)]
pub(crate) struct Completions {
    /// The shell to write them for
    shell: Shell,
}

#[derive(clap::Args)]
pub(crate) struct Pages {
    /// Where to write them, such as /usr/local/share/man/man1
    folder: PathBuf,
}

pub(crate) fn completions(Completions { shell }: &Completions, mut command: Command) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(*shell, &mut command, "longhaul", &mut script);
    text::print([String::from_utf8(script)?])
}

pub(crate) fn pages(Pages { folder }: &Pages, command: Command) -> anyhow::Result<()> {
    fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(command, folder))
        .with_context(|| format!("cannot write to {}", folder.display()))
}
