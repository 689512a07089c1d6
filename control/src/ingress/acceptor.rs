//! Takes an accepted connection through its frontend, and hands it to the datapath.
//!
//! A connection that is dropped here is reset, by the linger time that it inherits from its listener.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use longhaul_datapath::{Datapath, Request};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::timeout;

use super::client::{Client, ProxyRequest};
use super::frontend::{Frontend, Kind};
use super::upstream::Addresses;
use super::{http, socks5};
use crate::clients::Clients;
use crate::config::ProxyScheme;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const LOG_INTERVAL: Duration = Duration::from_secs(1);

/// What all listeners have in common.
pub(super) struct Shared {
    /// A client that lingers must not keep the workers alive.
    pub(super) datapath: Weak<Datapath>,
    last_logged: Mutex<Option<Instant>>,
}

impl Shared {
    pub(super) fn new(datapath: Weak<Datapath>) -> Self {
        Self { datapath, last_logged: Mutex::default() }
    }

    /// Clients must not be able to fill the log.
    pub(super) fn may_log(&self) -> bool {
        let mut last = self.last_logged.lock().expect("nothing panics with the lock held");
        let is_due = last.is_none_or(|last| last.elapsed() >= LOG_INTERVAL);
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }
}

#[derive(Clone)]
pub(super) struct Acceptor {
    pub(super) listen: SocketAddr,
    pub(super) frontend: watch::Receiver<Arc<Frontend>>,
    pub(super) shared: Arc<Shared>,
}

impl Acceptor {
    /// Waits only if the connection needs a handshake, and there is no room for one.
    pub(super) async fn receive(&self, stream: TcpStream, addresses: Addresses, handshakes: &mut Clients) {
        let frontend = self.frontend.borrow().clone();
        if !frontend.access.sources.admit(addresses.source.ip()) {
            return self.log_refusal(addresses, "its address is not in `sources`");
        }
        match &frontend.kind {
            Kind::Forward { target, upstream } => {
                self.carry(stream, upstream.request(addresses, target.clone(), frontend.label.clone()));
            }
            Kind::Transparent(_) if self.is_own_address(addresses.destination) => {
                self.log_refusal(
                    addresses,
                    "it connected to the listener itself, and was not diverted by TPROXY",
                );
            }
            Kind::Transparent(routes) => match routes.find(addresses.destination.ip()) {
                Some(upstream) => {
                    self.carry(
                        stream,
                        upstream.request(
                            addresses,
                            addresses.destination.to_string(),
                            frontend.label.clone(),
                        ),
                    );
                }
                None => self.log_refusal(addresses, "its destination is in none of the `networks`"),
            },
            &Kind::Proxy { protocol, .. } => {
                let acceptor = self.clone();
                let handshake = async move {
                    _ = timeout(HANDSHAKE_TIMEOUT, acceptor.negotiate(stream, addresses, protocol)).await
                };
                handshakes.admit(handshake).await;
            }
        }
    }

    fn is_own_address(&self, destination: SocketAddr) -> bool {
        // Any other failure proves nothing: descriptors may be short, or the address link-local.
        let is_foreign = |error: io::Error| error.kind() == io::ErrorKind::AddrNotAvailable;
        let is_local = || !std::net::UdpSocket::bind((destination.ip(), 0)).is_err_and(is_foreign);
        let is_behind_wildcard =
            self.listen.ip().is_unspecified() && destination.port() == self.listen.port();
        destination == self.listen || destination.ip().is_loopback() || (is_behind_wildcard && is_local())
    }

    async fn negotiate(
        &self,
        stream: TcpStream,
        addresses: Addresses,
        protocol: ProxyScheme,
    ) -> io::Result<()> {
        let mut client = Client(stream);
        let frontend = self.frontend.borrow().clone();
        let users = frontend.access.users.as_ref();
        let (outcome, reply): (_, fn(_) -> _) = match protocol {
            ProxyScheme::Socks5 => (socks5::negotiate(&mut client, users).await, socks5::reply),
            ProxyScheme::HttpConnect => (http::negotiate(&mut client, users).await, http::reply),
        };
        match outcome {
            Ok(proxy_request) => {
                if let Some(request) = self.authorize(&proxy_request, addresses) {
                    self.carry(client.0, Request { reply: Some(Box::new(reply)), ..request });
                }
                Ok(())
            }
            Err(refusal) => {
                if let Some(why) = refusal.why {
                    self.log_refusal(addresses, why);
                }
                client.refuse(&refusal).await
            }
        }
    }

    /// Judges by the frontend as it is now: a reload may have changed it during the handshake.
    fn authorize(
        &self,
        ProxyRequest { target, user }: &ProxyRequest,
        addresses: Addresses,
    ) -> Option<Request> {
        let frontend = self.frontend.borrow();
        let Kind::Proxy { upstream, .. } = &frontend.kind else { return None };
        frontend
            .access
            .admits(addresses.source.ip(), user.as_ref())
            .then(|| upstream.request(addresses, target.to_string(), frontend.label_for(user.as_ref())))
    }

    fn carry(&self, stream: TcpStream, request: Request) {
        if let (Some(datapath), Ok(stream)) = (self.shared.datapath.upgrade(), stream.into_std()) {
            datapath.carry(stream.into(), request);
        }
    }

    fn log_refusal(&self, Addresses { source, destination }: Addresses, why: &str) {
        if self.shared.may_log() {
            tracing::warn!(entrance = &*self.frontend.borrow().label, %source, %destination, "refused a client: {why}");
        }
    }
}
