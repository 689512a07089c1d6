//! A listening socket, and the bound on its clients.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::sleep;

use super::connection::{Connection, register};
use crate::clients::Clients;
use crate::config::SocketFile;

const BACKLOG: i32 = 4096;
/// Requests in progress. A connection that has become a stream no longer counts.
const MAX_CLIENTS: usize = 256;
/// The pause after running out of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Listener {
    socket: AsyncFd<Socket>,
    _file: Option<OwnedFile>,
}

/// A socket that has its address and its permissions, and takes no clients yet.
pub(super) struct Bound {
    socket: Socket,
    file: Option<OwnedFile>,
}

/// Removes a file when dropped.
struct OwnedFile(PathBuf);

impl Drop for OwnedFile {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}

impl Bound {
    pub(super) fn tcp(address: SocketAddr) -> Result<Self, String> {
        let bind = || {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            if address.is_ipv6() {
                socket.set_only_v6(false)?;
            }
            socket.set_reuse_address(true)?;
            socket.bind(&address.into())?;
            io::Result::Ok(Self { socket, file: None })
        };
        bind().map_err(|error| {
            format!(
                "cannot listen on {address}: {error}; \
                 set `metrics_listen` to a free port at an address of this machine"
            )
        })
    }

    /// `key` is the setting that names the socket.
    pub(super) fn unix(file: &SocketFile, key: &str) -> Result<Self, String> {
        let failed = |error: io::Error, remedy: String| {
            format!("cannot create the API socket {}: {error}; {remedy}", file.path.display())
        };
        let unusable = |error: io::Error| match error.kind() {
            ErrorKind::AddrInUse => {
                failed(error, format!("stop the gateway that uses it, or set another `{key}`"))
            }
            _ => failed(error, format!("set `{key}` to a path in a directory that this user can write to")),
        };
        let socket = bind(&file.path).map_err(unusable)?;
        let owned = OwnedFile(file.path.clone());
        // Nobody can connect before it listens, so the permissions hold from the first client on.
        lchown(&file.path, file.owner, file.group).map_err(|error| {
            let remedy =
                format!("only root can set `{key}_owner`, or a `{key}_group` that its user is not in");
            failed(error, remedy)
        })?;
        fs::set_permissions(&file.path, Permissions::from_mode(file.mode)).map_err(unusable)?;
        Ok(Self { socket, file: Some(owned) })
    }

    pub(super) fn listen(self) -> io::Result<Listener> {
        self.socket.listen(BACKLOG)?;
        Ok(Listener { socket: register(self.socket)?, _file: self.file })
    }
}

impl Listener {
    /// Runs `serve` for each client, until this future is dropped.
    pub(super) async fn run<F>(self, serve: impl Fn(Connection) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut clients = Clients::new(MAX_CLIENTS);
        loop {
            let connection = self.accept().await;
            clients.admit(serve(connection)).await;
        }
    }

    async fn accept(&self) -> Connection {
        loop {
            let accepted = self.socket.async_io(Interest::READABLE, Socket::accept).await;
            match accepted.and_then(|(socket, _)| Connection::new(socket)) {
                Ok(connection) => return connection,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!(%error, "cannot accept API clients; is the limit on open files too low?");
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

/// Replaces a socket that a killed gateway left behind, but neither a live one nor any other file.
fn bind(path: &Path) -> io::Result<Socket> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let (address, new_socket) = (SockAddr::unix(path)?, || Socket::new(Domain::UNIX, Type::STREAM, None));
    let probe = new_socket()?;
    probe.set_nonblocking(true)?;
    if path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket())
        && probe.connect(&address).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    let socket = new_socket()?;
    socket.bind(&address)?;
    Ok(socket)
}
