//! A handle on one socket: its life, its readiness and its statistics.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::{Duration, Instant};

use longhaul_proto::congestion::Rate;
use longhaul_proto::{Failure, udt};

use super::state::{State, Summons};
use super::{Binding, Notice, Profile, Readiness, Statistics, Status};
use crate::worker::{self, Context, Sockets, WorkerAddress};

/// Notices that may wait for the worker.
const MAX_NOTICES: usize = 1024;

/// One socket. Clones refer to the same. Calls that change its status must not run at the same time, and only
/// `bind`, `listen`, `revise` and `connect` wait, for one turn of the worker.
#[derive(Clone)]
pub struct Endpoint(pub(super) Arc<Shared>);

pub(super) struct Shared {
    id: u32,
    created: Instant,
    worker: WorkerAddress,
    state: Mutex<State>,
    /// Held while a chunk is out of the input queue, so that readers cannot overtake each other.
    pub(super) reading: Mutex<()>,
}

impl Endpoint {
    pub(crate) fn new(worker: WorkerAddress) -> Self {
        static CREATED: AtomicU32 = AtomicU32::new(0);
        let id = CREATED.fetch_add(1, Ordering::Relaxed) % i32::MAX.cast_unsigned() + 1;
        Self(Arc::new(Shared {
            id,
            created: Instant::now(),
            worker,
            state: Mutex::default(),
            reading: Mutex::default(),
        }))
    }

    /// Tells the endpoint from all others that exist, even after IDs have wrapped.
    pub(crate) fn key(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    /// For changes that nobody can be waiting for.
    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes the state, and then wakes whomever that concerns.
    pub(crate) fn update<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state();
        let (outcome, readiness) = (change(&mut state), state.readiness());
        let woken: Vec<_> =
            state.waiters.extract_if(.., |(interest, _)| interest.intersects(readiness)).collect();
        let summoned = state.session.filter(|_| state.summons == Summons::Wanted);
        if summoned.is_some() {
            state.summons = Summons::Sent;
        }
        drop(state);
        woken.into_iter().for_each(|(_, waker)| waker.wake());
        if let Some(session) = summoned {
            self.post(move |sockets, _| sockets.touch(session));
        }
        outcome
    }

    fn post(&self, action: impl FnOnce(&mut Sockets, &mut Context) + Send + 'static) {
        self.0.worker.post(worker::job(|worker| {
            action(worker.carriers.sockets.get_or_insert_default(), &mut worker.context);
        }));
    }

    fn ask<R: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Sockets, &Self, &mut Context) -> R + Send + 'static,
    ) -> R {
        let ((reply, answer), this) = (crossbeam_channel::bounded(1), self.clone());
        self.post(move |sockets, context| _ = reply.send(question(sockets, &this, context)));
        answer.recv().expect("a socket keeps its host running")
    }

    /// A positive number below 2^31. Numbers are reused only after all have been used.
    pub fn id(&self) -> u32 {
        self.0.id
    }

    /// Where it is in its life.
    pub fn status(&self) -> Status {
        self.state().status
    }

    /// Known from binding on.
    pub fn local_addr(&self) -> Option<SocketAddr> {
        self.state().local
    }

    /// Known once it has connected.
    pub fn peer_addr(&self) -> Option<SocketAddr> {
        self.state().peer
    }

    /// Gives a new socket its port.
    pub fn bind(&self, binding: Binding) -> io::Result<()> {
        self.ask(|sockets, this, context| sockets.bind(this, binding, context))
    }

    /// Makes a bound socket its port's listener, unless there is one.
    pub fn listen(&self, profile: Profile, backlog: usize) -> bool {
        self.ask(move |sockets, this, _| sockets.listen(this, profile, backlog))
    }

    /// Gives a listener new settings for the connections to come.
    pub fn revise(&self, profile: Profile) {
        self.ask(move |sockets, this, _| sockets.revise(this, profile));
    }

    /// Starts a bound socket's handshake.
    pub fn connect(&self, remote: SocketAddr, profile: Profile, rendezvous: bool) -> io::Result<()> {
        self.ask(move |sockets, this, context| sockets.connect(this, remote, profile, rendezvous, context))
    }

    /// Why the last handshake failed, once.
    pub fn take_connect_failure(&self) -> Option<Failure> {
        self.state().connect_failure.take()
    }

    /// A listener's next connection.
    pub fn accept(&self) -> Option<Self> {
        self.state().backlog.pop_front()
    }

    /// Starts closing. The connection is reset if the peer does not have everything after `linger`.
    pub fn close(&self, linger: Duration) {
        let was_new = self.update(|state| {
            let was_new = state.status == Status::Init;
            state.status = if was_new { Status::Closed } else { Status::Closing };
            state.input.queue = Default::default();
            was_new
        });
        if !was_new {
            let this = self.clone();
            self.post(move |sockets, context| sockets.close(&this, linger, context));
        }
    }

    /// Limits the sending rate.
    pub fn set_cap(&self, cap: Option<Rate>) {
        self.update(|state| {
            if std::mem::replace(&mut state.cap, cap) != cap {
                state.summon_worker();
            }
        });
    }

    /// Has a control packet sent, unless too many wait.
    pub fn notify(&self, notice: Notice) -> bool {
        self.update(|state| {
            let fits = state.notices.len() < MAX_NOTICES;
            if fits {
                state.notices.push(notice);
                state.summon_worker();
            }
            fits
        })
    }

    /// What it is ready for now.
    pub fn readiness(&self) -> Readiness {
        self.state().readiness()
    }

    /// What of `interest` it is ready for. If that is nothing, `waker` is woken once, when this changes.
    pub fn poll(&self, interest: Readiness, waker: &Waker) -> Readiness {
        let mut state = self.state();
        let ready = state.readiness() & interest;
        if ready.is_empty()
            && !state.waiters.iter().any(|known| known.0 == interest && known.1.will_wake(waker))
        {
            state.waiters.push((interest, waker.clone()));
        }
        ready
    }

    /// Withdraws `waker`. Any other wait that it serves here must poll again.
    pub fn forget(&self, waker: &Waker) {
        self.state().waiters.retain(|(_, known)| !known.will_wake(waker));
    }

    /// Takes the connection's statistics, ahead of the worker's own report at the end of its turn.
    pub fn record(&self, statistics: &udt::Statistics) {
        self.state().statistics = *statistics;
    }

    /// The last that were reported. `restart` begins a new interval.
    pub fn statistics(&self, restart: bool) -> Statistics {
        let (mut state, now) = (self.state(), Instant::now());
        let udt::Statistics { counts: total, gauges } = state.statistics;
        let (start, earlier) = state.baseline.unwrap_or((now, total));
        if restart {
            state.baseline = Some((now, total));
        }
        let recent = total.since(&earlier);
        let rate = |packets: u64| {
            (packets * 8 * gauges.payload as u64) as f64 / (now - start).as_secs_f64().max(1e-9)
        };
        Statistics {
            elapsed: now - self.0.created,
            total,
            recent,
            send_rate: rate(recent.sent),
            receive_rate: rate(recent.received),
            gauges,
            send_room: state.output.room(),
            receive_room: state.input.capacity.saturating_sub(state.input.queue.weight()),
        }
    }
}
