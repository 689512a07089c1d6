//! The flows of a worker, whatever carries them, and the turn in which their bytes move.

mod details;
mod failover;
mod opening;
mod oversight;
mod resident;
mod state;

use std::time::Duration;

pub(super) use details::Details;
use longhaul_proto::{Failure, Instant, Stream};
use nix::poll::PollFlags;
use slab::Slab;
use state::State;

use super::carriers::{Carrier, Carriers};
use super::quota::Quota;
use super::{Context, Token};
use crate::counters::Counter;
use crate::frame::{Frame, Ration};
use crate::reactor::Batch;
use crate::tcp::Verdict;

/// Data for a target that has not answered within this time is copied out of its frames.
const SLOW_TO_CONNECT: Duration = Duration::from_millis(10);

struct Flow {
    /// Unlike its key, this is never used again, here or in another worker.
    id: u64,
    began: Instant,
    details: Box<Details>,
    carrier: Carrier,
    state: State,
    is_awake: bool,
    is_starved: bool,
}

#[derive(Default)]
pub(super) struct Flows {
    flows: Slab<Flow>,
    opened: u64,
    /// Flows to look at on the next turn, and those being looked at on this one.
    awake: Vec<usize>,
    current: Vec<usize>,
    /// Flows that could read if there were frames.
    starved: Vec<usize>,
    batch: Batch,
}

impl Flows {
    pub(super) fn len(&self) -> usize {
        self.flows.len()
    }

    /// Resets a flow at once, whatever it still has to deliver.
    pub(super) fn fail(&mut self, key: usize, failure: Failure, context: &mut Context) {
        std::mem::replace(&mut self.flows[key].state, State::Failed(failure)).close(Some(failure), context);
        self.wake(key);
    }

    pub(super) fn wake(&mut self, key: usize) {
        if self.flows.get_mut(key).is_some_and(|flow| !std::mem::replace(&mut flow.is_awake, true)) {
            self.awake.push(key);
        }
    }

    /// Wakes the flow if `stream` now lets bytes move.
    pub(super) fn offer(&mut self, key: usize, stream: &dyn Stream<Frame>) {
        if self.flows[key].can_move(stream) {
            self.wake(key);
        }
    }

    pub(super) fn on_ready(&mut self, key: usize, flags: PollFlags) {
        if let Some(leg) = self.flows.get_mut(key).and_then(|flow| flow.state.leg()) {
            leg.on_ready(flags);
        }
        self.wake(key);
    }

    pub(super) fn has_work(&self, context: &Context) -> bool {
        !self.awake.is_empty() || self.can_feed_starved(context)
    }

    fn can_feed_starved(&self, context: &Context) -> bool {
        !self.starved.is_empty() && context.ports.pool.spare_for_sending() > 0
    }

    fn feed(&mut self, key: usize) {
        self.flows.get_mut(key).into_iter().for_each(|flow| flow.is_starved = false);
        self.wake(key);
    }

    /// Wakes the flows that have waited longest for their peer's quota, as far as it now has frames.
    pub(super) fn feed_within(&mut self, quota: &Quota, context: &Context) {
        let frames = quota.frames(context.ports.pool.spare_for_sending());
        std::iter::from_fn(|| quota.next_starved()).take(frames.div_ceil(4)).for_each(|key| self.feed(key));
    }

    /// Moves the bytes of all flows that are awake, in one system call.
    pub(super) fn pump(&mut self, carriers: &mut Carriers, context: &mut Context) {
        if self.can_feed_starved(context) {
            std::mem::take(&mut self.starved).into_iter().for_each(|key| self.feed(key));
        }
        std::mem::swap(&mut self.awake, &mut self.current);
        for at in 0..self.current.len() {
            self.plan(self.current[at], carriers, context);
        }
        context.reactor.run(&mut self.batch);
        self.batch.drain(|done| {
            if let Flow { carrier, state: State::Open(leg), .. } = &mut self.flows[done.owner] {
                carriers.with_stream(*carrier, |stream, _| leg.complete(done, stream, context));
            }
        });
        while let Some(key) = self.current.pop() {
            self.settle(key, carriers, context);
        }
    }

    /// Queues a flow's transfers, within the frames that the pool and its peer's quota allow.
    fn plan(&mut self, key: usize, carriers: &mut Carriers, context: &mut Context) {
        let flow = &mut self.flows[key];
        flow.is_awake = false;
        flow.advance_dial(key, context);
        let spare = context.ports.pool.spare_for_sending();
        let frames = flow.details.quota.as_ref().map_or(spare, |quota| quota.frames(spare));
        let lacks_frames = carriers.with_stream(flow.carrier, |stream, datagram_offset| {
            flow.plan(key, stream, Ration { frames, datagram_offset }, &mut self.batch, context)
        });
        if let Some(quota) = &flow.details.quota {
            quota.take_frames(spare.saturating_sub(context.ports.pool.spare_for_sending()));
        }
        if lacks_frames == Some(true) && !std::mem::replace(&mut flow.is_starved, true) {
            match &flow.details.quota {
                Some(quota) if frames < spare => quota.starve(key),
                _ => self.starved.push(key),
            }
        }
    }

    fn settle(&mut self, key: usize, carriers: &mut Carriers, context: &mut Context) {
        let flow = &mut self.flows[key];
        let (verdict, can_move) = carriers
            .with_stream(flow.carrier, |stream, _| {
                (flow.state.settle(Some(stream), context), flow.can_move(stream))
            })
            .unwrap_or_else(|| (flow.state.settle(None, context), false));
        match verdict {
            Verdict::Continue(deadline) => {
                context.timers.set(Token::Flow(key), deadline);
                if can_move {
                    self.wake(key);
                }
            }
            Verdict::Finished => self.remove(key, None, carriers, context),
            Verdict::Reset(failure) => self.remove(key, Some(failure), carriers, context),
        }
    }

    fn remove(
        &mut self,
        key: usize,
        failure: Option<Failure>,
        carriers: &mut Carriers,
        context: &mut Context,
    ) {
        let flow = self.flows.remove(key);
        if let (
            State::Open(_),
            Some(failure @ (Failure::Refused | Failure::NotAllowed | Failure::Overloaded)),
        ) = (&flow.state, failure)
            && context.may_log()
        {
            tracing::warn!("the far gateway reset a new flow: {failure}");
        }
        flow.state.close(failure, context);
        carriers.release(flow.carrier, failure);
        context.timers.set(Token::Flow(key), None);
        context.counters.add(if failure.is_some() { Counter::FlowsReset } else { Counter::FlowsFinished }, 1);
    }

    pub(super) fn reset_all(&mut self, carriers: &mut Carriers, context: &mut Context) {
        let keys: Vec<usize> = self.flows.iter().map(|(key, _)| key).collect();
        keys.into_iter().for_each(|key| self.remove(key, Some(Failure::Reset), carriers, context));
        self.awake.clear();
    }
}

impl Flow {
    fn advance_dial(&mut self, key: usize, context: &mut Context) {
        if matches!(self.state, State::Dialing(_))
            && let State::Dialing(dial) = std::mem::replace(&mut self.state, State::Resolving)
        {
            self.state = State::after(dial.advance(Token::Flow(key), context), &self.details, context);
        }
    }

    /// Queues what can move. Returns whether more could, if there were frames.
    fn plan(
        &mut self,
        key: usize,
        stream: &mut dyn Stream<Frame>,
        ration: Ration,
        batch: &mut Batch,
        context: &Context,
    ) -> bool {
        self.state.confirm(stream);
        if matches!(self.state, State::Open(_) | State::Resident(_))
            && self.details.connecting.take().is_some()
        {
            stream.accept();
        }
        match &mut self.state {
            State::Open(leg) => leg.plan(key, stream, ration, batch, context),
            State::Resident(resident) => resident.run(stream, ration, context),
            _ => {
                if context.now - self.began >= SLOW_TO_CONNECT {
                    stream.spill();
                }
                false
            }
        }
    }

    fn can_move(&self, stream: &dyn Stream<Frame>) -> bool {
        matches!(&self.state, State::Open(leg) if !self.is_starved && leg.can_move(stream))
    }
}
