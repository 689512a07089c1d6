//! One listening socket, and the task that accepts from it.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use longhaul_datapath::Keepalive;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::acceptor::{Acceptor, Shared};
use super::frontend::Frontend;
use super::upstream::Addresses;
use crate::clients::Clients;

const MAX_HANDSHAKES: usize = 512;
/// How long to wait for descriptors or memory to come back. Clients wait in the kernel's queue meanwhile.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A socket that listens, and that nothing accepts from yet.
pub(super) struct Bound {
    pub(super) address: SocketAddr,
    socket: TcpListener,
}

impl Bound {
    /// Binds each address, as a transparent socket where its flag says so, or else none.
    pub(super) async fn all(
        wanted: Vec<(SocketAddr, bool)>,
        keepalive: Keepalive,
    ) -> Result<Vec<Self>, String> {
        let bind = move |(address, transparent)| {
            let socket = longhaul_datapath::listen_tcp(address, transparent, keepalive)
                .map_err(|error| error.to_string())?;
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

    async fn accept(&self) -> io::Result<(TcpStream, Addresses)> {
        let canonical = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
        let (stream, source) = self.socket.accept().await?;
        let addresses = Addresses { source: canonical(source), destination: canonical(stream.local_addr()?) };
        Ok((stream, addresses))
    }
}

/// Accepts until it is closed or dropped.
pub(super) struct Listener {
    frontend: watch::Sender<Arc<Frontend>>,
    task: JoinHandle<()>,
}

impl Listener {
    pub(super) fn start(bound: Bound, frontend: Arc<Frontend>, shared: Arc<Shared>) -> Self {
        let (frontend, current) = watch::channel(frontend);
        let acceptor = Acceptor { listen: bound.address, frontend: current, shared };
        Self { frontend, task: tokio::spawn(accept_all(bound, acceptor)) }
    }

    pub(super) fn frontend(&self) -> Arc<Frontend> {
        self.frontend.borrow().clone()
    }

    /// The socket stays, so that no client is turned away meanwhile.
    pub(super) fn update(&self, frontend: Arc<Frontend>) {
        self.frontend.send_replace(frontend);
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

async fn accept_all(bound: Bound, acceptor: Acceptor) {
    let mut handshakes = Clients::new(MAX_HANDSHAKES);
    loop {
        match bound.accept().await {
            Ok((stream, addresses)) => acceptor.receive(stream, addresses, &mut handshakes).await,
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if acceptor.shared.may_log() {
                    let listen = bound.address;
                    tracing::warn!(%listen, %error, "cannot accept TCP connections; is the limit on open files too low?");
                }
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}
