//! `longhaul init`

mod site;

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::net::SocketAddr;
use std::os::unix::fs::{OpenOptionsExt, chown};
use std::path::{self, Path, PathBuf};

use anyhow::{anyhow, ensure};
use longhaul_control::internal::config::{Config, HostPort};
use longhaul_control::internal::keys::{PrivateKey, PublicKey};

use self::site::Site;
use crate::{service, text};

/// The package installs this as its example.
const TEMPLATE: &str = include_str!("longhaul.toml");

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration to write, or its folder; the key goes beside it
    #[arg(default_value = service::CONFIG)]
    config: PathBuf,
    /// What other sites are to call this one [default: the host's name]
    #[arg(long, value_parser = site::parse_name)]
    name: Option<String>,
    /// Where other sites reach this one [default: the address that the default route leaves from]
    #[arg(long, value_name = "HOST:PORT")]
    address: Option<HostPort>,
    /// The UDP address for tunnels [default: every address, at the port of --address or 9000]
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
}

pub(crate) fn execute(arguments: &Arguments) -> anyhow::Result<()> {
    let config = match &arguments.config {
        folder if folder.is_dir() || folder.as_os_str().as_encoded_bytes().ends_with(b"/") => {
            folder.join("longhaul.toml")
        }
        file => file.clone(),
    };
    let site = Site::new(arguments)?;
    let mut written = Vec::new();
    let public_key = write_files(&config, site.listen, &mut written).inspect_err(|_| {
        // Half an installation would only block the next attempt.
        written.iter().for_each(|file| _ = fs::remove_file(file));
    })?;

    eprintln!("Wrote {} and {}.", written[0].display(), written[1].display());
    eprintln!("Add this block to the configuration at the other site, and its block here:");
    text::print(site.peer_block(public_key))?;
    let start = match service::reads(&config) {
        true => "systemctl start longhaul".to_owned(),
        false => format!("longhaul run {}", config.display()),
    };
    eprintln!("\nThen let UDP port {} through the firewall, and run `{start}`.", site.listen.port());
    Ok(())
}

/// Adds each file to `written` as soon as it exists.
fn write_files(config: &Path, listen: SocketAddr, written: &mut Vec<PathBuf>) -> anyhow::Result<PublicKey> {
    let key_file = config.with_extension("key");
    let key_name = key_file.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    ensure!(
        key_file != config && !key_name.is_empty() && text::printable(key_name) == key_name,
        "that is no name for a configuration; use one such as longhaul.toml"
    );
    let contents = TEMPLATE
        .replacen("0.0.0.0:9000", &listen.to_string(), 1)
        .replacen("\"longhaul.key\"", &format!("{key_name:?}"), 1)
        .replacen(&format!("api_socket = \"{}\"", service::API_SOCKET), &api_socket_line(config), 1);

    let mut create_config = || {
        config.parent().map_or(Ok(()), fs::create_dir_all)?;
        let mut file = File::options().write(true).create_new(true).mode(0o640).open(config)?;
        written.push(config.to_owned());
        file.write_all(contents.as_bytes())
    };
    create_config().map_err(|error| unwritable(config, &error))?;
    let key = PrivateKey::generate();
    key.save(&key_file).map_err(|error| unwritable(&key_file, &error))?;
    written.push(key_file.clone());
    Config::load(config)?;

    if let Some(user) = service::user().filter(|_| service::reads(config)) {
        chown(config, None, Some(user.gid.as_raw())).map_err(|error| unwritable(config, &error))?;
        chown(&key_file, Some(user.uid.as_raw()), None).map_err(|error| unwritable(&key_file, &error))?;
    }
    Ok(key.public_key())
}

/// Only the service has /run/longhaul. Any other gateway keeps its socket beside its configuration.
fn api_socket_line(config: &Path) -> String {
    let beside = config.with_extension("sock");
    let fits = path::absolute(&beside).and_then(std::os::unix::net::SocketAddr::from_pathname).is_ok();
    match beside.file_name().and_then(|name| name.to_str()) {
        _ if service::reads(config) => format!("api_socket = \"{}\"", service::API_SOCKET),
        Some(name) if fits => format!("api_socket = {name:?}"),
        _ => format!("#api_socket = \"{}\"", service::API_SOCKET),
    }
}

fn unwritable(file: &Path, error: &io::Error) -> anyhow::Error {
    let remedy = match error.kind() {
        ErrorKind::AlreadyExists => "nothing is ever overwritten, so remove it or name another configuration",
        _ => "run as root, or name a configuration in a place that you can write to",
    };
    anyhow!("cannot write {}: {error}; {remedy}", file.display())
}
