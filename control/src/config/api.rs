//! The keys of `[gateway]` that say where the local API listens, and for whom.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use nix::unistd::{Group, User};

use super::listeners::{Listeners, Transport};
use super::paths::resolve;
use super::{ConfigError, Table};
use crate::Invalid;

/// `sun_path`, less its terminator.
const MAX_PATH_LEN: usize = 107;
const DEFAULT_MODE: u32 = 0o660;

/// Where the local API listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Api {
    /// Serves every request.
    pub api_socket: Option<SocketFile>,
    /// Only opens and accepts streams.
    pub(crate) stream_socket: Option<SocketFile>,
    /// Only serves metrics, health and readiness.
    pub(crate) metrics_listen: Option<SocketAddr>,
}

/// A Unix socket, and who may connect to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SocketFile {
    /// Absolute.
    pub path: PathBuf,
    /// A user ID, where it is not to be the gateway's own.
    pub(crate) owner: Option<u32>,
    /// A group ID, where it is not to be the gateway's own.
    pub(crate) group: Option<u32>,
    /// Permission bits.
    pub(crate) mode: u32,
}

impl Api {
    pub(super) fn read(table: &Table<'_>, listeners: &mut Listeners) -> Result<Self, ConfigError> {
        let api = Self {
            api_socket: SocketFile::read(table, "api_socket")?,
            stream_socket: SocketFile::read(table, "stream_socket")?,
            metrics_listen: table.optional("metrics_listen", |text| listeners.claim(Transport::Tcp, text))?,
        };
        if let (Some(one), Some(other)) = (&api.api_socket, &api.stream_socket)
            && one.path == other.path
        {
            let remedy = "give it a path of its own, or remove it: `api_socket` serves streams too";
            let problem = Invalid::new("`stream_socket` has the path of `api_socket`", remedy);
            return Err(table.error("stream_socket", &problem));
        }
        Ok(api)
    }
}

impl SocketFile {
    fn read(table: &Table<'_>, key: &str) -> Result<Option<Self>, ConfigError> {
        let path = table.optional(key, |text| parse_path(table.folder(), text))?;
        let attribute = |name, parse: fn(&str) -> Result<u32, Invalid>| {
            table.optional(&format!("{key}_{name}"), |text| match path {
                Some(_) => parse(text),
                None => Err(Invalid::new(format!("there is no `{key}`"), "add it, or remove this key")),
            })
        };
        let (owner, group) = (attribute("owner", parse_user)?, attribute("group", parse_group)?);
        let mode = attribute("mode", parse_mode)?.unwrap_or(DEFAULT_MODE);
        Ok(path.map(|path| Self { path, owner, group, mode }))
    }
}

fn parse_path(folder: &Path, text: &str) -> Result<PathBuf, Invalid> {
    let path = resolve(folder, text)?;
    match path.as_os_str().len() {
        ..=MAX_PATH_LEN => Ok(path),
        len => Err(Invalid::new(
            format!("the full path has {len} bytes, and a Unix socket's may have {MAX_PATH_LEN}"),
            "use a shorter one, such as /run/longhaul/api.sock",
        )),
    }
}

fn parse_user(text: &str) -> Result<u32, Invalid> {
    let id = text.parse().ok().or_else(|| Some(User::from_name(text).ok()??.uid.as_raw()));
    id.ok_or_else(|| Invalid::new("this machine has no such user", "create it, or give a numeric ID"))
}

fn parse_group(text: &str) -> Result<u32, Invalid> {
    let id = text.parse().ok().or_else(|| Some(Group::from_name(text).ok()??.gid.as_raw()));
    id.ok_or_else(|| Invalid::new("this machine has no such group", "create it, or give a numeric ID"))
}

/// Always octal, as for chmod, so that a bare `660` means what it seems to.
fn parse_mode(text: &str) -> Result<u32, Invalid> {
    let mode = u32::from_str_radix(text.strip_prefix("0o").unwrap_or(text), 8).ok();
    mode.filter(|&mode| mode <= 0o777)
        .ok_or_else(|| Invalid::new("not a file mode", "write it in octal, as in \"0660\""))
}
