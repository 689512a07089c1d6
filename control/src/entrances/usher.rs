//! Takes an accepted connection through its entrance, and hands it to the datapath.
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

use super::client::{Client, Petition};
use super::entrance::{Entrance, Kind};
use super::passage::Ends;
use super::{http, socks5};
use crate::clients::Clients;
use crate::config::ProxyScheme;

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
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
pub(super) struct Usher {
    pub(super) listen: SocketAddr,
    pub(super) entrance: watch::Receiver<Arc<Entrance>>,
    pub(super) shared: Arc<Shared>,
}

impl Usher {
    /// Waits only if the connection needs a handshake, and there is no room for one.
    pub(super) async fn receive(&self, stream: TcpStream, ends: Ends, handshakes: &mut Clients) {
        let entrance = self.entrance.borrow().clone();
        if !entrance.access.sources.admit(ends.source.ip()) {
            return self.log_refusal(ends, "its address is not in `sources`");
        }
        match &entrance.kind {
            Kind::Forward { target, passage } => {
                self.carry(stream, passage.request(ends, target.clone(), entrance.label.clone()));
            }
            Kind::Transparent(_) if self.is_own_address(ends.destination) => {
                self.log_refusal(ends, "it connected to the listener itself, and was not diverted by TPROXY");
            }
            Kind::Transparent(routes) => match routes.find(ends.destination.ip()) {
                Some(passage) => {
                    self.carry(
                        stream,
                        passage.request(ends, ends.destination.to_string(), entrance.label.clone()),
                    );
                }
                None => self.log_refusal(ends, "its destination is in none of the `networks`"),
            },
            &Kind::Proxy { protocol, .. } => {
                let usher = self.clone();
                let handshake =
                    async move { _ = timeout(HANDSHAKE_TIME, usher.negotiate(stream, ends, protocol)).await };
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

    async fn negotiate(&self, stream: TcpStream, ends: Ends, protocol: ProxyScheme) -> io::Result<()> {
        let (mut client, entrance) = (Client(stream), self.entrance.borrow().clone());
        let users = entrance.access.users.as_ref();
        let (outcome, reply): (_, fn(_) -> _) = match protocol {
            ProxyScheme::Socks5 => (socks5::negotiate(&mut client, users).await, socks5::reply),
            ProxyScheme::HttpConnect => (http::negotiate(&mut client, users).await, http::reply),
        };
        match outcome {
            Ok(petition) => {
                if let Some(request) = self.grant(&petition, ends) {
                    self.carry(client.0, Request { reply: Some(Box::new(reply)), ..request });
                }
                Ok(())
            }
            Err(refusal) => {
                refusal.why.inspect(|why| self.log_refusal(ends, why));
                client.refuse(&refusal).await
            }
        }
    }

    /// Judges by the entrance as it is now: a reload may have changed it during the handshake.
    fn grant(&self, Petition { target, user }: &Petition, ends: Ends) -> Option<Request> {
        let entrance = self.entrance.borrow();
        let Kind::Proxy { passage, .. } = &entrance.kind else { return None };
        entrance
            .access
            .admits(ends.source.ip(), user.as_ref())
            .then(|| passage.request(ends, target.to_string(), entrance.label_for(user.as_ref())))
    }

    fn carry(&self, stream: TcpStream, request: Request) {
        if let (Some(datapath), Ok(stream)) = (self.shared.datapath.upgrade(), stream.into_std()) {
            datapath.carry(stream.into(), request);
        }
    }

    fn log_refusal(&self, Ends { source, destination }: Ends, why: &str) {
        if self.shared.may_log() {
            tracing::warn!(entrance = &*self.entrance.borrow().label, %source, %destination, "refused a client: {why}");
        }
    }
}
