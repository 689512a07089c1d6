//! One controller for all lanes to a peer, so that together they behave as one connection.
//!
//! Lanes run on different threads. Each collects its events, and takes the lock once per batch or ACK.
//!
//! Busy lanes are due shares of the pace, by the classes of their streams. A lane that has had its share goes on
//! only if the others leave the link idle.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::census::Census;
use super::{Ack, Choice, Controller, DeliveryRate, Fate, Loss, Memory, Outcome, Setup};
use crate::Instant;
use crate::pacer::Pacer;

/// The link counts as idle when nobody has used it for this long. A lane that wakes sooner than this loses nothing.
const YIELD_TIME: Duration = Duration::from_millis(2);

/// The rate budget of one peer. Clones refer to the same.
#[derive(Clone)]
pub struct SharedRate {
    choice: Choice,
    state: Arc<Mutex<Shared>>,
    census: Arc<Mutex<Census>>,
}

struct Shared {
    controller: Box<dyn Controller>,
    pacer: Pacer,
    delivery: DeliveryRate,
    lanes: usize,
    /// Bytes under way in all lanes, and the packets that they have sent.
    in_flight: usize,
    packets: u64,
    /// Until then, the pacer keeps the credit that a lane has left unused by yielding.
    yielding_until: Instant,
    /// What the last session has found.
    memory: Option<Memory>,
}

impl Shared {
    fn new(choice: Choice) -> Self {
        let (pacer, delivery, yielding_until) = Default::default();
        Self {
            controller: choice.build(),
            pacer,
            delivery,
            lanes: 0,
            in_flight: 0,
            packets: 0,
            yielding_until,
            memory: None,
        }
    }
}

impl SharedRate {
    /// A budget that no lane uses yet.
    pub fn new(choice: Choice) -> Self {
        Self { choice, state: Arc::new(Mutex::new(Shared::new(choice))), census: Arc::default() }
    }

    /// What it was made from.
    pub fn choice(&self) -> Choice {
        self.choice
    }

    pub(crate) fn memory(&self) -> Option<Memory> {
        self.lock().memory
    }

    pub(crate) fn remember(&self, memory: Option<Memory>) {
        self.lock().memory = memory;
    }

    pub(crate) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.state, &other.state)
    }

    pub(crate) fn census(&self) -> MutexGuard<'_, Census> {
        self.census.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn lock(&self) -> MutexGuard<'_, Shared> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One lane's use of a [`SharedRate`].
pub(crate) struct Share {
    rate: SharedRate,
    packet_size: usize,
    /// What the controller has yet to hear.
    sent: Vec<(Instant, usize)>,
    outcomes: Vec<Outcome>,
    /// Our part of the bytes under way.
    in_flight: usize,
    /// The controller's outputs when we last looked, the window being what the other lanes leave.
    period: Duration,
    window: u64,
    catch_up: Duration,
    wants_padding: bool,
    /// The part of the pace that this lane is due, and when its last batch is paid for at that pace.
    fraction: f64,
    own_pacer: Pacer,
}

impl Share {
    /// The first lane to join starts the controller afresh, from what the last to leave knew.
    pub(crate) fn join(rate: SharedRate, setup: &Setup) -> Self {
        let (sent, outcomes, period, catch_up) = Default::default();
        let (packet_size, choice) = (setup.packet_size, rate.choice);
        let mut share = Self {
            rate,
            packet_size,
            sent,
            outcomes,
            in_flight: 0,
            period,
            window: 0,
            catch_up,
            wants_padding: false,
            fraction: 1.0,
            own_pacer: Pacer::default(),
        };
        share.exchange(|state| {
            if state.lanes == 0 {
                *state = Shared { memory: state.memory, ..Shared::new(choice) };
                state.controller.init(setup);
                state.controller.recall(state.memory);
            }
            state.lanes += 1;
        });
        share
    }

    /// Learns what the other lanes have changed. Returns the pacer for busy streams, which are due `fraction`.
    pub(crate) fn begin_batch(&mut self, now: Instant, fraction: f64) -> Pacer {
        if fraction > self.fraction {
            self.own_pacer.scale_debt(now, self.fraction / fraction);
        }
        self.fraction = fraction;
        let shared = self.exchange(|state| state.pacer);
        self.busy_pacer(shared)
    }

    /// Pays for a batch. The lane then waits for all that any lane has sent so far, so busy lanes take turns.
    /// Returns that pacer, and the one for busy streams.
    pub(crate) fn charge(&mut self, now: Instant, cost: Duration) -> (Pacer, Pacer) {
        let is_within_share = self.own_pacer.allows(now);
        if is_within_share {
            self.own_pacer.charge(now, cost.div_f64(self.fraction), self.catch_up);
        }
        let shared = self.exchange(|state| {
            if !is_within_share {
                state.yielding_until = now + 4 * YIELD_TIME;
            }
            let yielded = if now < state.yielding_until { YIELD_TIME } else { Duration::ZERO };
            state.pacer.charge(now, cost, state.controller.catch_up() + yielded);
            state.pacer
        });
        (shared, self.busy_pacer(shared))
    }

    fn busy_pacer(&self, shared: Pacer) -> Pacer {
        if self.fraction < 1.0 { self.own_pacer.min(shared.delayed(YIELD_TIME)) } else { Pacer::default() }
    }

    /// Passes on our events, runs `action`, and takes the new outputs.
    fn exchange<R>(&mut self, action: impl FnOnce(&mut Shared) -> R) -> R {
        let mut state = self.rate.lock();
        let others = state.in_flight - self.in_flight;
        for (at, bytes) in self.sent.drain(..) {
            let number = state.packets;
            state.controller.on_packet_sent(at, number, bytes);
            state.packets += 1;
            self.in_flight += bytes;
        }
        for outcome in self.outcomes.drain(..) {
            state.controller.on_outcome(&outcome);
            self.in_flight = self.in_flight.saturating_sub(outcome.bytes);
        }
        state.in_flight = others + self.in_flight;
        let result = action(&mut state);

        let window = state.controller.window();
        // Only its own ACKs wake a lane, so the others may not take all.
        let least = window.div_ceil(2 * state.lanes.max(1) as u64);
        self.window = window.saturating_sub((others / self.packet_size) as u64).max(least);
        self.period = state.controller.period();
        self.catch_up = state.controller.catch_up();
        self.wants_padding = state.controller.wants_padding();
        result
    }
}

impl Controller for Share {
    fn init(&mut self, _setup: &Setup) {}

    fn on_packet_sent(&mut self, now: Instant, _number: u64, bytes: usize) {
        self.sent.push((now, bytes));
    }

    fn on_outcome(&mut self, outcome: &Outcome) {
        self.outcomes.push(*outcome);
    }

    fn on_ack(&mut self, ack: &Ack) {
        let arrived =
            self.outcomes.iter().filter(|outcome| outcome.has_arrived()).map(|outcome| outcome.bytes);
        let packets = arrived.sum::<usize>() as f64 / self.packet_size as f64;
        self.exchange(|Shared { controller, delivery, .. }| {
            delivery.record(ack.now, packets);
            let (arrival_speed, capacity) = (delivery.speed(), delivery.peak());
            controller.on_ack(&Ack { delivered: delivery.total(), arrival_speed, capacity, ..*ack });
        });
    }

    /// A lane's packet numbers mean nothing to the others. A loss comes to light a flight after it happened.
    fn on_loss(&mut self, _loss: &Loss) {
        let packet_size = self.packet_size;
        self.exchange(|state| {
            let (next, flight) = (state.packets, (state.in_flight / packet_size) as u64);
            state.controller.on_loss(&Loss { first: next.saturating_sub(flight + 1), next });
        });
    }

    fn wants_padding(&self) -> bool {
        self.wants_padding
    }

    fn catch_up(&self) -> Duration {
        self.catch_up
    }

    fn period(&self) -> Duration {
        self.period
    }

    fn window(&self) -> u64 {
        self.window
    }
}

impl Drop for Share {
    /// What is still under way will never be heard of. Dated at the clock's origin, it spoils no measurement.
    fn drop(&mut self) {
        self.exchange(|_| ());
        self.outcomes.push(Outcome { sent_at: Instant::ZERO, bytes: self.in_flight, fate: Fate::LostInRun });
        self.exchange(|state| {
            state.lanes -= 1;
            state.memory = state.controller.memory();
        });
    }
}
