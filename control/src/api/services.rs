//! Pairs the streams that peers open to `@name` with the local programs that wait to accept one.
//!
//! Nothing is registered: a name is served for as long as a program keeps accepting under it. Each side waits
//! for the other, so no stream is lost between two accepts.

use std::collections::{HashMap, VecDeque};
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use longhaul_datapath::ServiceAnswer;
use longhaul_proto::Failure;
use socket2::Socket;
use tokio::runtime::Handle;
use tokio::sync::{Notify, Semaphore, oneshot};
use tokio::time::{Instant, timeout_at};

use super::backend::unavailable;
use super::connection::Connection;
use crate::config::ServiceName;

/// A stream stops waiting when no program has accepted one under its name for this long.
const ACCEPT_TIMEOUT: Duration = Duration::from_secs(3);
/// Nothing here learns that a stream's client has gone, so none waits for longer than this.
const MAX_WAIT: Duration = Duration::from_secs(30);
/// Counted by peer and name, so that neither a peer nor a silent service can crowd out the others.
const MAX_WAITING_STREAMS: usize = 16 * 1024;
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
    slots: HashMap<(String, ServiceName), Arc<Semaphore>>,
    /// Only the oldest stream to a name looks out for acceptors, lest each of those wake every stream.
    /// The names are those on allow lists.
    turns: HashMap<ServiceName, Arc<Semaphore>>,
    last_accepted: HashMap<ServiceName, Instant>,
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
        let Some(offer) = self.add_acceptor(name) else {
            let why = format!("{MAX_WAITING_ACCEPTS} accepts are waiting already");
            return connection.answer(unavailable(why)).await;
        };
        let services = self.clone();
        tokio::spawn(async move {
            let offer = tokio::select! {
                offer = offer => offer.ok(),
                () = connection.closed() => None,
            };
            match offer {
                Some(offer) => offer.take(connection).await,
                None => services.waiting().acceptors.retain(|(_, acceptor)| !acceptor.is_closed()),
            }
        });
    }

    fn add_acceptor(&self, name: ServiceName) -> Option<oneshot::Receiver<Offer>> {
        let acceptors = &mut self.waiting().acceptors;
        (acceptors.len() < MAX_WAITING_ACCEPTS).then(|| {
            let (acceptor, offer) = oneshot::channel();
            acceptors.push_back((name, acceptor));
            self.0.new_acceptor.notify_waiters();
            offer
        })
    }

    async fn open(&self, peer: &str, name: &str) -> Result<Socket, Failure> {
        let name: ServiceName = name.parse().map_err(|_| Failure::Refused)?;
        let new_slots = || Arc::new(Semaphore::new(MAX_WAITING_STREAMS));
        let slots = self.waiting().slots.entry((peer.into(), name.clone())).or_insert_with(new_slots).clone();
        let _slot = slots.try_acquire().map_err(|_| Failure::Overloaded)?;
        let (since, mut taken) = (Instant::now(), pin!(self.offer_until_taken(peer, &name)));
        loop {
            let progress = self.waiting().last_accepted.get(&name).map_or(since, |&last| last.max(since));
            let give_up = (progress + ACCEPT_TIMEOUT).min(since + MAX_WAIT);
            if give_up <= Instant::now() {
                return Err(Failure::Refused);
            }
            if let Ok(socket) = timeout_at(give_up, &mut taken).await {
                self.waiting().last_accepted.insert(name.clone(), Instant::now());
                return Ok(socket);
            }
        }
    }

    async fn offer_until_taken(&self, peer: &str, name: &ServiceName) -> Socket {
        loop {
            let acceptor = self.await_acceptor(name).await;
            let (taken, socket) = oneshot::channel();
            // Should that program have just gone, the offer is dropped, and the next one gets its turn.
            _ = acceptor.send(Offer { peer: peer.into(), taken });
            if let Ok(socket) = socket.await {
                return socket;
            }
        }
    }

    async fn await_acceptor(&self, name: &ServiceName) -> oneshot::Sender<Offer> {
        let new_turns = || Arc::new(Semaphore::new(1));
        let turns = self.waiting().turns.entry(name.clone()).or_insert_with(new_turns).clone();
        let _turn = turns.acquire().await;
        loop {
            let new_acceptor = self.0.new_acceptor.notified();
            match self.next_acceptor(name) {
                Some(acceptor) => return acceptor,
                None => new_acceptor.await,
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

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use socket2::{Domain, Type};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn waiting_streams_are_offered_in_order_and_are_not_all_woken_by_each_accept() {
        const STREAMS: usize = 200;
        let (services, polls) = (Services::new(), Arc::new(AtomicUsize::new(0)));
        for number in 0..STREAMS {
            let (services, polls) = (services.clone(), polls.clone());
            let mut stream = Box::pin(async move { services.open(&number.to_string(), "echo").await });
            tokio::spawn(poll_fn(move |context| {
                polls.fetch_add(1, Relaxed);
                stream.as_mut().poll(context)
            }));
        }
        let mut offers = Vec::new();
        for number in 0..STREAMS {
            // The paused clock moves only when every task is idle.
            tokio::time::sleep(Duration::from_millis(1)).await;
            offers.push(services.add_acceptor("echo".parse().unwrap()).unwrap().await.unwrap());
            assert_eq!(offers[number].peer, number.to_string());
        }
        assert!(polls.load(Relaxed) < 10 * STREAMS, "{polls:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_burst_waits_for_as_long_as_its_service_accepts() {
        const STREAMS: usize = 3000;
        const ACCEPTED: usize = 2000;
        let services = Services::new();
        let open = |services: Services| async move { services.open("a", "echo").await.map(drop) };
        let streams = Vec::from_iter((0..STREAMS).map(|_| tokio::spawn(open(services.clone()))));
        for _ in 0..ACCEPTED {
            tokio::time::sleep(Duration::from_millis(5)).await;
            let offer = services.add_acceptor("echo".parse().unwrap()).unwrap();
            let offer =
                tokio::time::timeout(MAX_WAIT, offer).await.expect("a stream should be waiting").unwrap();
            offer.taken.send(Socket::new(Domain::UNIX, Type::STREAM, None).unwrap()).unwrap();
        }
        let last_accepted = Instant::now();
        for (number, stream) in streams.into_iter().enumerate() {
            assert_eq!(stream.await.unwrap(), if number < ACCEPTED { Ok(()) } else { Err(Failure::Refused) });
        }
        assert_eq!(last_accepted.elapsed(), ACCEPT_TIMEOUT);
    }
}
