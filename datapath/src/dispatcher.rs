//! Chooses the lane for each new flow, and holds flows back while there is none.
//!
//! Workers come here only when a lane changes its state, never for a packet.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use longhaul_proto::Failure;
use longhaul_proto::tunnel::State;

use crate::request::{ClientTest, Order};
use crate::worker::{self, WorkerAddress};

/// How long a new flow waits for tunnels that are down or draining. While one is merely stalled, the flow waits on.
const WAIT: Duration = Duration::from_secs(5);
const MAX_WAITING: usize = 16 * 1024;

/// Each flow holds a clone of its lane's, so the number of clones is the lane's load.
pub(crate) type LaneTicket = Arc<()>;

pub(crate) struct Dispatcher {
    workers: Arc<[WorkerAddress]>,
    board: Mutex<Board>,
}

#[derive(Default)]
struct Board {
    /// By peer and number, the lanes that have a session.
    lanes: HashMap<Arc<str>, BTreeMap<usize, (State, LaneTicket)>>,
    waiting: Vec<(Order, Instant)>,
}

impl Board {
    /// Whether a lane to one of `peers` is in this state.
    fn is_any(&self, peers: &[String], wanted: State) -> bool {
        let lanes = peers.iter().filter_map(|peer| self.lanes.get(peer.as_str()));
        lanes.flat_map(BTreeMap::values).any(|(state, _)| *state == wanted)
    }
}

impl Dispatcher {
    pub(crate) fn new(workers: Arc<[WorkerAddress]>) -> Self {
        Self { workers, board: Mutex::default() }
    }

    fn board(&self) -> MutexGuard<'_, Board> {
        self.board.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn submit(&self, order: Order) {
        let mut board = self.board();
        let Some(order) = self.place(&board, order) else { return };
        if board.waiting.len() >= MAX_WAITING {
            return self.refuse(order, Failure::Overloaded);
        }
        if board.waiting.is_empty() {
            self.workers[0].post(worker::job(worker::Worker::review_waiting));
        }
        board.waiting.push((order, Instant::now() + WAIT));
    }

    pub(crate) fn set_lane(&self, peer: &Arc<str>, number: usize, state: State, ticket: &LaneTicket) {
        let mut board = self.board();
        let lanes = board.lanes.entry(peer.clone()).or_default();
        match state {
            State::Down => _ = lanes.remove(&number),
            _ => _ = lanes.insert(number, (state, ticket.clone())),
        }
        board.lanes.retain(|_, lanes| !lanes.is_empty());
        drop(board);
        self.review();
    }

    /// Places or gives up whatever waits. Returns whether anything still does.
    pub(crate) fn review(&self) -> bool {
        let (mut board, now) = (self.board(), Instant::now());
        for (order, give_up) in std::mem::take(&mut board.waiting) {
            let Some(order) = self.place(&board, order) else { continue };
            if board.is_any(&order.request.peers, State::Stalled) || now < give_up {
                board.waiting.push((order, give_up));
            } else {
                self.refuse(order, Failure::Unanswered);
            }
        }
        !board.waiting.is_empty()
    }

    pub(crate) fn evict(&self, is_unwanted: &ClientTest) {
        let test = |(Order { request, .. }, _): &mut (Order, _)| {
            request.source.is_some_and(|source| is_unwanted(&request.label, source))
        };
        self.board()
            .waiting
            .extract_if(.., test)
            .for_each(|(order, _)| self.refuse(order, Failure::NotAllowed));
    }

    pub(crate) fn is_any_up(&self, peers: &[String]) -> bool {
        self.board().is_any(peers, State::Up)
    }

    pub(crate) fn has_waiting(&self) -> bool {
        !self.board().waiting.is_empty()
    }

    /// Posts the order to the least loaded lane of its first usable peer, or gives it back.
    fn place(&self, board: &Board, order: Order) -> Option<Order> {
        let choice = order.request.peers.iter().find_map(|peer| {
            let (peer, lanes) = board.lanes.get_key_value(peer.as_str())?;
            let usable = lanes.iter().filter(|(_, (state, _))| *state == State::Up);
            let (&number, (_, ticket)) = usable.min_by_key(|(_, (_, ticket))| Arc::strong_count(ticket))?;
            Some((peer.clone(), number, ticket.clone()))
        });
        let Some((peer, number, ticket)) = choice else { return Some(order) };
        let job = worker::job(move |worker| worker.start_flow(&peer, number, ticket, order));
        self.workers[number % self.workers.len()].post(job);
        None
    }

    /// A worker does it, since workers keep the counters.
    fn refuse(&self, order: Order, failure: Failure) {
        self.workers[0].post(worker::job(move |worker| worker.context.refuse(order, failure)));
    }
}
