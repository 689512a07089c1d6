//! What an application and the worker both know of a socket.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::task::Waker;
use std::time::Instant;

use longhaul_proto::congestion::Rate;
use longhaul_proto::wire::SocketId;
use longhaul_proto::{Failure, udt};

use super::queue::{Chunk, Queue};
use super::{Endpoint, Notice, Readiness, Refusal, Status};

/// A full send buffer counts as writable again once an eighth of it, or this much, is free.
const MAX_LOW_WATER: usize = 512 * 1024;

#[derive(Default)]
pub(crate) struct SocketState {
    pub(crate) status: Status,
    pub(crate) local: Option<SocketAddr>,
    pub(crate) peer: Option<SocketAddr>,
    pub(crate) connect_failure: Option<Failure>,
    /// Connections that wait to be accepted.
    pub(crate) backlog: VecDeque<Endpoint>,
    pub(crate) output: Output,
    pub(crate) input: Input,
    pub(crate) notices: Vec<Notice>,
    pub(crate) cap: Option<Rate>,
    pub(crate) statistics: udt::Statistics,
    /// The start of the current interval of statistics.
    pub(crate) baseline: Option<(Instant, udt::Counts)>,
    /// The connection, among the worker's.
    pub(crate) session: Option<SocketId>,
    pub(crate) wake_state: WakeState,
    pub(super) waiters: Vec<(Readiness, Waker)>,
}

/// Whether the worker is to look at the socket. It is asked at most once between two looks.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum WakeState {
    #[default]
    None,
    Wanted,
    Sent,
}

#[derive(Default)]
pub(crate) struct Output {
    pub(crate) queue: Queue,
    pub(crate) capacity: usize,
    /// Bytes that writers are copying now.
    pub(crate) reserved: usize,
    /// Bytes that the worker has taken, and the peer has not acknowledged.
    pub(crate) taken: usize,
    /// The size of a message that did not fit.
    pub(crate) wanted: usize,
    /// The worker could send more if it had any.
    pub(crate) is_starved: bool,
    pub(crate) is_finished: bool,
    /// The peer lacks something that was sent.
    pub(crate) is_outstanding: bool,
    pub(crate) has_peer_error: bool,
    /// Why the connection broke.
    pub(crate) failure: Option<Failure>,
}

#[derive(Default)]
pub(crate) struct Input {
    pub(crate) queue: Queue,
    pub(crate) capacity: usize,
    /// Once the queue weighs no more than this, the peer should hear that the window has opened.
    pub(crate) reopen_at: Option<usize>,
    /// What follows the queue, once nothing more will be added.
    pub(crate) end: Option<Result<(), Failure>>,
}

impl Output {
    pub(crate) fn room(&self) -> usize {
        self.capacity.saturating_sub(self.queue.weight() + self.reserved + self.taken)
    }

    /// Whether the worker has taken all that was written.
    pub(crate) fn is_drained(&self) -> bool {
        self.queue.is_empty() && self.reserved == 0
    }

    fn is_ready(&self) -> bool {
        let low_water = (self.capacity / 8).min(MAX_LOW_WATER);
        self.room() >= self.wanted.max(low_water) || self.is_finished || self.has_peer_error
    }
}

impl SocketState {
    pub(crate) fn wake_worker(&mut self) {
        self.wake_state = self.wake_state.max(WakeState::Wanted);
    }

    /// Changes the status, unless the application has closed the socket meanwhile.
    pub(crate) fn move_to(&mut self, status: Status) {
        if !matches!(self.status, Status::Closing | Status::Closed) {
            self.status = status;
        }
    }

    pub(super) fn readiness(&self) -> Readiness {
        let failed = Readiness::READ | Readiness::WRITE | Readiness::ERROR;
        let when = |condition, readiness| if condition { readiness } else { Readiness::empty() };
        let by_status = match self.status {
            Status::Init | Status::Opened => when(self.connect_failure.is_some(), failed),
            Status::Listening => when(!self.backlog.is_empty(), Readiness::READ),
            Status::Connecting => Readiness::empty(),
            Status::Connected => {
                when(!self.input.queue.is_empty() || self.input.end.is_some(), Readiness::READ)
                    | when(self.output.is_ready(), Readiness::WRITE)
            }
            Status::Broken => failed,
            Status::Closing | Status::Closed => failed | Readiness::CLOSED,
        };
        by_status
            | when(!matches!(self.status, Status::Connecting | Status::Closing), Readiness::SETTLED)
            | when(!self.output.is_outstanding, Readiness::DELIVERED)
    }

    /// Sets room aside for a message of `len` bytes, or for as much of a stream as fits.
    pub(super) fn reserve(&mut self, len: usize, is_message: bool) -> Result<usize, Refusal> {
        let output = &mut self.output;
        match self.status {
            Status::Connected if !output.is_finished => {}
            Status::Connected | Status::Broken | Status::Closing | Status::Closed => {
                return Err(Refusal::Ended(output.failure));
            }
            _ => return Err(Refusal::NotConnected),
        }
        if std::mem::take(&mut output.has_peer_error) {
            return Err(Refusal::PeerError);
        }
        let least = if is_message { len } else { len.min(1) };
        if least > output.capacity {
            return Err(Refusal::TooLarge);
        }
        if least > output.room() {
            output.wanted = least;
            return Err(Refusal::WouldBlock);
        }
        let granted = len.min(output.room());
        (output.reserved, output.wanted) = (output.reserved + granted, 0);
        Ok(granted)
    }

    pub(super) fn check_delivered(&self) -> Result<(), Refusal> {
        match self.status {
            Status::Init | Status::Opened | Status::Listening | Status::Connecting => {
                Err(Refusal::NotConnected)
            }
            _ if !self.output.is_outstanding => Ok(()),
            Status::Connected => Err(Refusal::WouldBlock),
            _ => Err(Refusal::Ended(self.output.failure)),
        }
    }

    /// The next chunk, or `None` at the clean end.
    pub(super) fn next_chunk(&mut self) -> Result<Option<Chunk>, Refusal> {
        match self.status {
            Status::Connected | Status::Broken => {}
            Status::Closing | Status::Closed => return Err(Refusal::Ended(None)),
            _ => return Err(Refusal::NotConnected),
        }
        match (self.input.queue.pop(), self.input.end) {
            (None, None) => Err(Refusal::WouldBlock),
            (None, Some(Err(failure))) => Err(Refusal::Ended(Some(failure))),
            (chunk, _) => Ok(chunk),
        }
    }
}
