//! The local API: HTTP/1.1 on a Unix socket.

mod metrics;
mod peers;
mod status;

use std::io;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::routing::{MethodRouter, get};
use longhaul_datapath::Datapath;
use tokio::net::UnixListener;
use tokio::task::JoinHandle;

use crate::StartError;

/// Serves until it is dropped, and then removes its socket.
pub(crate) struct Server {
    path: PathBuf,
    task: JoinHandle<()>,
}

impl Server {
    pub(crate) fn start(path: &Path, datapath: &Arc<Datapath>) -> Result<Self, StartError> {
        let listener = bind(path).map_err(|error| {
            let remedy = match error.kind() {
                io::ErrorKind::AddrInUse => "stop the gateway that uses it, or set another `api_socket`",
                _ => "set `api_socket` to a path in a directory that this user can write to",
            };
            StartError(format!("cannot create the API socket {}: {error}; {remedy}", path.display()))
        })?;
        let routes =
            Router::new().route("/v1/status", view(status::render)).route("/metrics", view(metrics::render));
        // A client that lingers must not keep the workers alive.
        let routes = routes.with_state(Arc::downgrade(datapath));
        Ok(Self {
            path: path.into(),
            task: tokio::spawn(async move { _ = axum::serve(listener, routes).await }),
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
        _ = std::fs::remove_file(&self.path);
    }
}

fn view<R: IntoResponse + 'static>(render: fn(&Datapath) -> R) -> MethodRouter<Weak<Datapath>> {
    get(move |State(datapath): State<Weak<Datapath>>| async move {
        datapath.upgrade().map(|datapath| render(&datapath)).ok_or(StatusCode::SERVICE_UNAVAILABLE)
    })
}

/// Replaces a socket that a killed gateway left behind, but neither a live one nor any other file.
fn bind(path: &Path) -> io::Result<UnixListener> {
    path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    let is_socket = path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket
        && UnixStream::connect(path).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        std::fs::remove_file(path)?;
    }
    UnixListener::bind(path)
}
