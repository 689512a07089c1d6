//! Pairs the streams that peers open to `@name` with the local programs that wait to accept one.
//!
//! Nothing is registered: a name is served for as long as a program keeps accepting under it. Each side waits
//! for the other, so no stream is lost between two accepts.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use longhaul_datapath::ServiceAnswer;
use longhaul_proto::Failure;
use socket2::Socket;
use tokio::runtime::Handle;
use tokio::sync::{Notify, Semaphore, oneshot};
use tokio::time::timeout;

use super::backend::unavailable;
use super::connection::Connection;
use crate::config::ServiceName;

/// How long a stream waits for a program to accept it.
const PATIENCE: Duration = Duration::from_secs(3);
/// Counted by peer, so that none can crowd out the others.
const MAX_WAITING_STREAMS: usize = 1024;
const MAX_WAITING_ACCEPTS: usize = 1024;

/// The services of one gateway. Clones share them.
#[derive(Clone)]
pub(crate) struct Services(Arc<Shared>);

struct Shared {
    runtime: Handle,
    waiting: Mutex<Waiting>,
    new_acceptor: Notify,
}

#[derive(Default)]
struct Waiting {
    /// Oldest first.
    acceptors: VecDeque<(ServiceName, oneshot::Sender<Offer>)>,
    places_by_peer: HashMap<String, Arc<Semaphore>>,
}

/// A stream, as it is offered to the task that holds a program's connection.
struct Offer {
    peer: String,
    taken: oneshot::Sender<Socket>,
}

impl Services {
    /// It must be called within a tokio runtime.
    pub(crate) fn new() -> Self {
        Self(Arc::new(Shared {
            runtime: Handle::current(),
            waiting: Mutex::default(),
            new_acceptor: Notify::new(),
        }))
    }

    fn waiting(&self) -> MutexGuard<'_, Waiting> {
        self.0.waiting.lock().expect("nothing panics under this lock")
    }

    /// Makes `connection` the next stream to `name`. It waits in a task of its own, without a time limit.
    pub(super) async fn accept(&self, name: ServiceName, connection: Connection) {
        let Some(offer) = self.enlist(name) else {
            let why = format!("{MAX_WAITING_ACCEPTS} accepts are waiting already");
            return connection.answer(unavailable(why)).await;
        };
        let services = self.clone();
        tokio::spawn(async move {
            let offer = tokio::select! {
                offer = offer => offer.ok(),
                () = connection.hang_up() => None,
            };
            match offer {
                Some(offer) => offer.take(connection).await,
                None => services.waiting().acceptors.retain(|(_, acceptor)| !acceptor.is_closed()),
            }
        });
    }

    fn enlist(&self, name: ServiceName) -> Option<oneshot::Receiver<Offer>> {
        let acceptors = &mut self.waiting().acceptors;
        (acceptors.len() < MAX_WAITING_ACCEPTS).then(|| {
            let (acceptor, offer) = oneshot::channel();
            acceptors.push_back((name, acceptor));
            self.0.new_acceptor.notify_waiters();
            offer
        })
    }

    async fn open(&self, peer: &str, name: &str) -> Result<Socket, Failure> {
        let name = name.parse().map_err(|_| Failure::Refused)?;
        let new_places = || Arc::new(Semaphore::new(MAX_WAITING_STREAMS));
        let places = self.waiting().places_by_peer.entry(peer.into()).or_insert_with(new_places).clone();
        let _place = places.try_acquire().map_err(|_| Failure::Overloaded)?;
        timeout(PATIENCE, self.offer_until_taken(peer, &name)).await.map_err(|_| Failure::Refused)
    }

    async fn offer_until_taken(&self, peer: &str, name: &ServiceName) -> Socket {
        loop {
            let new_acceptor = self.0.new_acceptor.notified();
            let Some(acceptor) = self.next_acceptor(name) else {
                new_acceptor.await;
                continue;
            };
            let (taken, socket) = oneshot::channel();
            // Should that program have just gone, the offer is dropped, and the next one gets its turn.
            _ = acceptor.send(Offer { peer: peer.into(), taken });
            if let Ok(socket) = socket.await {
                return socket;
            }
        }
    }

    fn next_acceptor(&self, name: &ServiceName) -> Option<oneshot::Sender<Offer>> {
        let acceptors = &mut self.waiting().acceptors;
        let position = acceptors.iter().position(|(served, _)| served == name)?;
        acceptors.remove(position).map(|(_, acceptor)| acceptor)
    }
}

impl longhaul_datapath::Services for Services {
    fn connect(&self, peer: &str, name: &str, answer: ServiceAnswer) {
        let (services, peer, name) = (self.clone(), peer.to_owned(), name.to_owned());
        self.0.runtime.spawn(async move { answer(services.open(&peer, &name).await) });
    }
}

impl Offer {
    async fn take(self, connection: Connection) {
        // A peer's name is printable, so it cannot break out of its header.
        let head = format!(
            "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: longhaul\r\n\
             Longhaul-Peer: {}\r\n\r\n",
            self.peer
        );
        if connection.send(head.as_bytes()).await.is_ok() {
            _ = self.taken.send(connection.into_socket());
        }
    }
}
