//! Looks up names for the workers, which must never block.
//!
//! One task owns all state. It merges equal look-ups, keeps their answers for a moment, and runs the system's
//! resolver on threads of their own, since silent DNS would occupy all of tokio's. Peers share nothing, so none can
//! delay another's names or learn which those are.

#[cfg(test)]
mod tests;
mod zones;

use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use longhaul_datapath::{Answer, Resolver};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

use self::zones::{Place, Zones};
use crate::config::{Host, HostPort};

const TIMEOUT: Duration = Duration::from_secs(10);
/// The system's resolver does not tell how long an answer holds, and next to none holds for less than this.
const CACHE_TIME: Duration = Duration::from_secs(1);
const MAX_CACHED: usize = 4096;
/// Questions that wait for one name, and for all names of one asker.
const MAX_WAITING_PER_NAME: usize = 16 * 1024;
const MAX_WAITING: usize = 64 * 1024;

/// The peer that has chosen a name, or `None` for a name in our own configuration.
type Asker = Option<Arc<str>>;
/// Who asks, and for which host.
type Key = (Asker, String);
/// A host's addresses, with no port yet.
type Outcome = io::Result<Vec<SocketAddr>>;
/// Blocks until it has the addresses of a host.
type Backend = Arc<dyn Fn(&str) -> Outcome + Send + Sync>;

struct Question {
    asker: Asker,
    name: Arc<str>,
    answer: Answer,
}

pub(crate) struct SystemResolver(mpsc::Sender<Question>);

impl SystemResolver {
    /// It must be called within a tokio runtime.
    pub(crate) fn new() -> Self {
        Self::with_backend(Arc::new(|host| (host, 0).to_socket_addrs().map(Iterator::collect)))
    }

    fn with_backend(backend: Backend) -> Self {
        let (sender, questions) = mpsc::channel(MAX_WAITING);
        tokio::spawn(Lookups::new(backend).serve(questions));
        Self(sender)
    }

    fn ask(&self, question: Question) {
        if let Err(refused) = self.0.try_send(question) {
            (refused.into_inner().answer)(Err(overloaded()));
        }
    }
}

impl Resolver for SystemResolver {
    fn resolve(&self, name: Arc<str>, answer: Answer) {
        self.ask(Question { asker: None, name, answer });
    }

    fn resolve_for(&self, peer: &str, name: Arc<str>, answer: Answer) {
        self.ask(Question { asker: Some(peer.into()), name, answer });
    }
}

struct Lookups {
    backend: Backend,
    zones: Zones,
    running: JoinSet<(Key, Outcome)>,
    /// Those who wait for each running look-up, with the ports that they asked for.
    waiting: HashMap<Key, Vec<(u16, Answer)>>,
    waiting_by_asker: HashMap<Asker, usize>,
    cache: HashMap<Key, Outcome>,
    /// Oldest first.
    expiries: VecDeque<(Instant, Key)>,
}

impl Lookups {
    fn new(backend: Backend) -> Self {
        Self {
            backend,
            zones: Zones::default(),
            running: JoinSet::new(),
            waiting: HashMap::new(),
            waiting_by_asker: HashMap::new(),
            cache: HashMap::new(),
            expiries: VecDeque::new(),
        }
    }

    async fn serve(mut self, mut questions: mpsc::Receiver<Question>) {
        loop {
            tokio::select! {
                Some(Ok((key, outcome))) = self.running.join_next() => self.finish(key, outcome),
                question = questions.recv() => match question {
                    Some(question) => self.take(question),
                    None => return,
                },
            }
        }
    }

    fn take(&mut self, Question { asker, name, answer }: Question) {
        let (key, port) = match name.parse() {
            Ok(HostPort { host: Host::Name(host), port }) => ((asker, host), port),
            Ok(HostPort { host: Host::Ip(ip), port }) => return answer(Ok(vec![(ip, port).into()])),
            Err(why) => return answer(Err(io::Error::new(ErrorKind::InvalidInput, why.to_string()))),
        };
        self.expire();
        if let Some(outcome) = self.cache.get(&key) {
            return answer(at_port(outcome, port));
        }
        let of_asker = self.waiting_by_asker.entry(key.0.clone()).or_default();
        let of_name = self.waiting.get(&key).map_or(0, Vec::len);
        if *of_asker >= MAX_WAITING || of_name >= MAX_WAITING_PER_NAME {
            return answer(Err(overloaded()));
        }
        if of_name == 0 {
            let Some(place) = self.zones.join(&key.0, &key.1) else { return answer(Err(overloaded())) };
            let (key, lookup) = (key.clone(), look_up(self.backend.clone(), key.1.clone(), place));
            self.running.spawn(async move {
                let timed_out =
                    |_| Err(io::Error::new(ErrorKind::TimedOut, "looking up the name took too long"));
                (key, timeout(TIMEOUT, lookup).await.unwrap_or_else(timed_out))
            });
        }
        *of_asker += 1;
        self.waiting.entry(key).or_default().push((port, answer));
    }

    fn finish(&mut self, key: Key, outcome: Outcome) {
        let waiting = self.waiting.remove(&key).unwrap_or_default();
        *self.waiting_by_asker.entry(key.0.clone()).or_default() -= waiting.len();
        for (port, answer) in waiting {
            answer(at_port(&outcome, port));
        }
        self.expiries.push_back((Instant::now() + CACHE_TIME, key.clone()));
        self.cache.insert(key, outcome);
        self.expire();
    }

    fn expire(&mut self) {
        let now = Instant::now();
        while let Some((expiry, key)) = self.expiries.front()
            && (*expiry <= now || self.expiries.len() > MAX_CACHED)
        {
            self.cache.remove(key);
            self.expiries.pop_front();
        }
    }
}

async fn look_up(backend: Backend, host: String, place: Place) -> Outcome {
    let turn = place.turn().await;
    let (sender, outcome) = oneshot::channel();
    thread::Builder::new().name("resolver".into()).spawn(move || {
        // The thread counts against its zones for as long as it runs, which may be long after the timeout.
        let _turn = turn;
        _ = sender.send(backend(&host));
    })?;
    outcome.await.map_err(io::Error::other)?
}

fn at_port(outcome: &Outcome, port: u16) -> Outcome {
    let mut addresses = match outcome {
        Ok(addresses) => addresses.clone(),
        Err(error) => return Err(io::Error::new(error.kind(), error.to_string())),
    };
    for address in &mut addresses {
        address.set_port(port);
    }
    Ok(addresses)
}

fn overloaded() -> io::Error {
    io::Error::other("too many look-ups are waiting; check that the DNS servers answer")
}
