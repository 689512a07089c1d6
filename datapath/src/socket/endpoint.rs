//! A handle on one socket: its life, its data, its readiness and its statistics.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Waker;
use std::time::{Duration, Instant};

use longhaul_proto::congestion::Rate;
use longhaul_proto::udt::Delivery;
use longhaul_proto::{Failure, udt};

use super::queue::{CHUNK, Chunk};
use super::state::{SocketState, WakeState};
use super::{Binding, Notice, Profile, Readiness, Refusal, SocketCommand, Statistics, Status};
use crate::sys::lock;
use crate::sys::mailbox::Address;

/// Notices that may wait for the worker.
const MAX_NOTICES: usize = 1024;

/// One socket. Clones refer to the same. Calls that change its status must not run at the same time, and only
/// `bind`, `listen`, `revise` and `connect` wait, for one turn of the worker.
#[derive(Clone)]
pub struct Endpoint(Arc<Shared>);

struct Shared {
    id: u32,
    created: Instant,
    worker: Address<SocketCommand>,
    state: Mutex<SocketState>,
    /// Held while a chunk is out of the input queue, so that readers cannot overtake each other.
    reading: Mutex<()>,
}

impl Endpoint {
    pub(crate) fn new(worker: Address<SocketCommand>) -> Self {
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
    pub(crate) fn state(&self) -> MutexGuard<'_, SocketState> {
        lock(&self.0.state)
    }

    /// Changes the state, and then wakes whomever that concerns.
    pub(crate) fn update<R>(&self, change: impl FnOnce(&mut SocketState) -> R) -> R {
        let mut state = self.state();
        let (outcome, readiness) = (change(&mut state), state.readiness());
        let woken: Vec<_> =
            state.waiters.extract_if(.., |(interest, _)| interest.intersects(readiness)).collect();
        let to_wake = state.session.filter(|_| state.wake_state == WakeState::Wanted);
        if to_wake.is_some() {
            state.wake_state = WakeState::Sent;
        }
        drop(state);
        woken.into_iter().for_each(|(_, waker)| waker.wake());
        if let Some(session) = to_wake {
            self.0.worker.post(SocketCommand::Wake(session));
        }
        outcome
    }

    fn ask<R>(&self, command: impl FnOnce(Self, oneshot::Sender<R>) -> SocketCommand) -> R {
        let (reply, answer) = oneshot::channel();
        self.0.worker.post(command(self.clone(), reply));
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
        self.ask(|endpoint, reply| SocketCommand::Bind(endpoint, binding, reply))
    }

    /// Makes a bound socket its port's listener, unless there is one.
    pub fn listen(&self, profile: Profile, backlog: usize) -> bool {
        self.ask(|endpoint, reply| SocketCommand::Listen { endpoint, profile, backlog, reply })
    }

    /// Gives a listener new settings for the connections to come.
    pub fn revise(&self, profile: Profile) {
        self.ask(|endpoint, reply| SocketCommand::Revise(endpoint, profile, reply));
    }

    /// Starts a bound socket's handshake.
    pub fn connect(&self, remote: SocketAddr, profile: Profile, rendezvous: bool) -> io::Result<()> {
        self.ask(|endpoint, reply| SocketCommand::Connect { endpoint, remote, profile, rendezvous, reply })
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
            self.0.worker.post(SocketCommand::Close { endpoint: self.clone(), linger });
        }
    }

    /// Limits the sending rate.
    pub fn set_cap(&self, cap: Option<Rate>) {
        self.update(|state| {
            if std::mem::replace(&mut state.cap, cap) != cap {
                state.wake_worker();
            }
        });
    }

    /// Has a control packet sent, unless too many wait.
    pub fn notify(&self, notice: Notice) -> bool {
        self.update(|state| {
            let fits = state.notices.len() < MAX_NOTICES;
            if fits {
                state.notices.push(notice);
                state.wake_worker();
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

    /// Queues `bytes` as one `message`, or else as many of them as fit.
    pub fn send(&self, bytes: &[u8], message: Option<Delivery>) -> Result<usize, Refusal> {
        let len = self.update(|state| state.reserve(bytes.len(), message.is_some()))?;
        let pieces = bytes[..len].chunks(if message.is_some() { usize::MAX } else { CHUNK });
        let chunks: Vec<_> = pieces.map(|piece| Chunk::gather(piece.len(), [piece], message)).collect();
        self.update(|state| {
            let output = &mut state.output;
            output.reserved -= len;
            output.is_outstanding |= len > 0;
            chunks.into_iter().for_each(|chunk| output.queue.push(chunk));
            if std::mem::take(&mut output.is_starved) {
                state.wake_worker();
            }
        });
        Ok(len)
    }

    /// Fills `buffer` with one message, or with what there is of the stream. Returns 0 at the clean end.
    pub fn receive(&self, buffer: &mut [u8]) -> Result<usize, Refusal> {
        let _reading = lock(&self.0.reading);
        let mut next = match self.state().next_chunk() {
            Err(Refusal::WouldBlock) if buffer.is_empty() => return Ok(0),
            outcome => outcome?,
        };
        let mut len = 0;
        while let Some(chunk) = next.as_mut().filter(|_| len < buffer.len()) {
            let piece = chunk.take(buffer.len() - len);
            buffer[len..][..piece.len()].copy_from_slice(piece);
            len += piece.len();
            if chunk.message.is_some() {
                next = None;
            } else if len < buffer.len() {
                let following = self.state().input.queue.pop();
                next = following;
            }
        }
        self.update(|state| {
            let input = &mut state.input;
            if let Some(chunk) = next {
                input.queue.unpop(chunk);
            }
            if input.reopen_at.take_if(|weight| input.queue.weight() <= *weight).is_some() {
                state.wake_worker();
            }
        });
        Ok(len)
    }

    /// Ends our direction after what was sent. On a broken connection, says whether all of that arrived.
    pub fn finish(&self) -> Result<(), Refusal> {
        self.update(|state| {
            if state.status != Status::Connected {
                return state.check_delivered();
            }
            if !std::mem::replace(&mut state.output.is_finished, true) {
                state.output.is_outstanding = true;
                state.wake_worker();
            }
            Ok(())
        })
    }

    /// Whether the peer has all that was sent.
    pub fn check_delivered(&self) -> Result<(), Refusal> {
        self.state().check_delivered()
    }

    /// Bytes that were sent and are not yet acknowledged.
    pub fn unacknowledged(&self) -> usize {
        let output = &self.state().output;
        output.queue.bytes() + output.taken
    }

    /// Bytes that can be received now.
    pub fn unread(&self) -> usize {
        self.state().input.queue.bytes()
    }
}
