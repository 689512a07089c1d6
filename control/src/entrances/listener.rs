//! One listening socket, and the task that accepts from it.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::entrance::Entrance;
use super::passage::Ends;
use super::usher::{Shared, Usher};
use crate::clients::Clients;

const MAX_HANDSHAKES: usize = 512;
/// How long to wait for descriptors or memory to come back. Clients wait in the kernel's queue meanwhile.
const PAUSE: Duration = Duration::from_millis(100);

/// A socket that listens, and that nothing accepts from yet.
pub(super) struct Bound {
    pub(super) address: SocketAddr,
    socket: TcpListener,
}

impl Bound {
    /// Binds each address, as a transparent socket where its flag says so, or else none.
    pub(super) async fn all(wanted: Vec<(SocketAddr, bool)>) -> Result<Vec<Self>, String> {
        let bind = |(address, transparent)| {
            let socket =
                longhaul_datapath::listen_tcp(address, transparent).map_err(|error| error.to_string())?;
            let socket = TcpListener::from_std(socket.into());
            Ok(Self {
                address,
                socket: socket.map_err(|error| format!("cannot listen on TCP {address}: {error}"))?,
            })
        };
        // A port that is taken is tried again for a while, which must not hold up the other listeners.
        let binding = tokio::task::spawn_blocking(move || wanted.into_iter().map(bind).collect());
        binding.await.map_err(|error| error.to_string())?
    }

    async fn accept(&self) -> io::Result<(TcpStream, Ends)> {
        let canonical = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
        let (stream, source) = self.socket.accept().await?;
        let ends = Ends { source: canonical(source), destination: canonical(stream.local_addr()?) };
        Ok((stream, ends))
    }
}

/// Accepts until it is closed or dropped.
pub(super) struct Listener {
    entrance: watch::Sender<Arc<Entrance>>,
    task: JoinHandle<()>,
}

impl Listener {
    pub(super) fn start(bound: Bound, entrance: Arc<Entrance>, shared: Arc<Shared>) -> Self {
        let (entrance, current) = watch::channel(entrance);
        let usher = Usher { listen: bound.address, entrance: current, shared };
        Self { entrance, task: tokio::spawn(accept_all(bound, usher)) }
    }

    pub(super) fn entrance(&self) -> Arc<Entrance> {
        self.entrance.borrow().clone()
    }

    /// The socket stays, so that no client is turned away meanwhile.
    pub(super) fn update(&self, entrance: Arc<Entrance>) {
        self.entrance.send_replace(entrance);
    }

    /// Returns once the address is free.
    pub(super) async fn close(mut self) {
        self.task.abort();
        _ = (&mut self.task).await;
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept_all(bound: Bound, usher: Usher) {
    let mut handshakes = Clients::new(MAX_HANDSHAKES);
    loop {
        match bound.accept().await {
            Ok((stream, ends)) => usher.receive(stream, ends, &mut handshakes).await,
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if usher.shared.may_log() {
                    let listen = bound.address;
                    tracing::warn!(%listen, %error, "cannot accept TCP connections; is the limit on open files too low?");
                }
                tokio::time::sleep(PAUSE).await;
            }
        }
    }
}
