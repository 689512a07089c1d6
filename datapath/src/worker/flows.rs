//! The TCP flows of a worker, whatever carries them.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;

use longhaul_proto::tunnel::PeerId;
use longhaul_proto::{Failure, Stream};
use nix::poll::PollFlags;
use slab::Slab;
use socket2::Socket;

use super::carriers::{Carrier, Carriers};
use super::{Context, Token};
use crate::counters::Counter;
use crate::frame::Frame;
use crate::reactor::Batch;
use crate::tcp::{Dial, Leg, Progress, Throttle, Verdict};
use crate::{Filter, Target};

struct Flow {
    carrier: Carrier,
    state: State,
    is_awake: bool,
    is_starved: bool,
}

enum State {
    /// The target's name is being looked up. The ticket tells its answer from one for an earlier flow with the same key.
    Resolving {
        ticket: u64,
    },
    Dialing(Target, Dial),
    Open(Leg),
    /// It will be removed on the next turn.
    Failed(Failure),
}

#[derive(Default)]
pub(super) struct Flows {
    flows: Slab<Flow>,
    /// Flows to look at on the next turn, and those being looked at on this one.
    awake: Vec<usize>,
    current: Vec<usize>,
    /// Flows that could read if there were frames.
    starved: Vec<usize>,
    batch: Batch,
    last_ticket: u64,
}

impl Flows {
    pub(super) fn len(&self) -> usize {
        self.flows.len()
    }

    fn insert(&mut self, carrier: Carrier, state: State, context: &Context) -> usize {
        context.counters.add(Counter::FlowsOpened, 1);
        let key = self.flows.insert(Flow { carrier, state, is_awake: false, is_starved: false });
        self.wake(key);
        key
    }

    /// The key that the next flow will get.
    pub(super) fn next_key(&self) -> usize {
        self.flows.vacant_key()
    }

    /// A flow from an accepted socket.
    pub(super) fn adopt(
        &mut self,
        socket: Socket,
        carrier: Carrier,
        throttle: Option<Throttle>,
        context: &mut Context,
    ) -> usize {
        let leg = Leg::new(socket, Token::Flow(self.next_key()), throttle, context);
        self.insert(carrier, State::Open(leg), context)
    }

    /// A flow to `target`. `allow` judges the very addresses that would be dialled.
    pub(super) fn dial(
        &mut self,
        target: Target,
        allow: Option<Filter>,
        carrier: Carrier,
        context: &mut Context,
    ) -> usize {
        self.last_ticket += 1;
        let ticket = self.last_ticket;
        let key = self.insert(carrier, State::Resolving { ticket }, context);
        let known = target.clone();
        let connect = move |flows: &mut Self, addresses, context: &mut Context| {
            let is_waiting =
                |flow: &&mut Flow| matches!(flow.state, State::Resolving { ticket: held } if held == ticket);
            if let Some(flow) = flows.flows.get_mut(key).filter(is_waiting) {
                flow.state = State::connecting(key, target, addresses, allow, context);
                flows.wake(key);
            }
        };
        match known {
            Target::Address(address) => connect(self, Ok(vec![address]), context),
            Target::Name(name) => context.resolve(name, |worker, addresses| {
                connect(&mut worker.flows, addresses, &mut worker.context)
            }),
        }
        key
    }

    /// Resets the flows of a tunnel whose session has ended, and returns their number.
    pub(super) fn cut_off(&mut self, peer: PeerId, context: &mut Context) -> usize {
        let is_affected = |flow: &Flow| matches!(flow.carrier, Carrier::Stream(owner, _) if owner == peer);
        let keys: Vec<usize> =
            self.flows.iter().filter(|(_, flow)| is_affected(flow)).map(|(key, _)| key).collect();
        for &key in &keys {
            self.flows[key].carrier = Carrier::Gone;
            self.fail(key, Failure::TimedOut, context);
        }
        keys.len()
    }

    /// Resets a flow that has no stream.
    pub(super) fn fail(&mut self, key: usize, failure: Failure, context: &mut Context) {
        std::mem::replace(&mut self.flows[key].state, State::Failed(failure)).close(context);
        self.wake(key);
    }

    pub(super) fn wake(&mut self, key: usize) {
        if self.flows.get_mut(key).is_some_and(|flow| !std::mem::replace(&mut flow.is_awake, true)) {
            self.awake.push(key);
        }
    }

    /// Wakes the flow if `stream` now lets bytes move.
    pub(super) fn offer(&mut self, key: usize, stream: &dyn Stream<Frame>) {
        if let Flow { state: State::Open(leg), is_starved: false, .. } = &self.flows[key]
            && leg.can_move(stream)
        {
            self.wake(key);
        }
    }

    pub(super) fn on_ready(&mut self, key: usize, flags: PollFlags) {
        match self.flows.get_mut(key).map(|flow| &mut flow.state) {
            Some(State::Open(leg)) => leg.on_ready(flags),
            Some(State::Dialing(_, dial)) => dial.leg_mut().on_ready(flags),
            _ => {}
        }
        self.wake(key);
    }

    pub(super) fn has_work(&self, context: &Context) -> bool {
        !self.awake.is_empty() || self.can_feed_starved(context)
    }

    fn can_feed_starved(&self, context: &Context) -> bool {
        !self.starved.is_empty() && context.ports.pool.spare_for_sending() > 0
    }

    /// Moves the bytes of all flows that are awake, in one system call.
    pub(super) fn pump(&mut self, carriers: &mut Carriers, context: &mut Context) {
        if self.can_feed_starved(context) {
            for key in std::mem::take(&mut self.starved) {
                self.flows.get_mut(key).into_iter().for_each(|flow| flow.is_starved = false);
                self.wake(key);
            }
        }
        std::mem::swap(&mut self.awake, &mut self.current);
        for &key in &self.current {
            let flow = &mut self.flows[key];
            flow.is_awake = false;
            flow.advance_dial(key, context);
            if let State::Open(leg) = &mut flow.state {
                let plan = |stream: &mut dyn Stream<Frame>, offset| {
                    leg.plan(key, stream, offset, &mut self.batch, context)
                };
                if carriers.with_stream(flow.carrier, plan) == Some(true)
                    && !std::mem::replace(&mut flow.is_starved, true)
                {
                    self.starved.push(key);
                }
            }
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

    fn settle(&mut self, key: usize, carriers: &mut Carriers, context: &mut Context) {
        let Flow { carrier, state, is_starved, .. } = &mut self.flows[key];
        let (verdict, can_move) = match state {
            State::Resolving { .. } => (Verdict::Continue(None), false),
            State::Dialing(_, dial) => (Verdict::Continue(Some(dial.deadline())), false),
            State::Failed(failure) => (Verdict::Reset(*failure), false),
            State::Open(leg) => carriers
                .with_stream(*carrier, |stream, _| {
                    (leg.settle(context.now, stream), !*is_starved && leg.can_move(stream))
                })
                .unwrap_or((Verdict::Continue(None), false)),
        };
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
        flow.state.close(context);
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
        if matches!(self.state, State::Dialing(..))
            && let State::Dialing(target, dial) =
                std::mem::replace(&mut self.state, State::Failed(Failure::Refused))
        {
            self.state = State::after(dial.advance(Token::Flow(key), context), target, context);
        }
    }
}

impl State {
    fn connecting(
        key: usize,
        target: Target,
        addresses: io::Result<Vec<SocketAddr>>,
        allow: Option<Filter>,
        context: &mut Context,
    ) -> Self {
        let mut addresses = match addresses {
            Ok(addresses) => addresses,
            Err(error) => return Self::refused(&target, error, context),
        };
        addresses.retain(|&address| allow.as_ref().is_none_or(|allow| allow(address)));
        if addresses.is_empty() {
            context.counters.add(Counter::FlowsDenied, 1);
            if context.may_log() {
                tracing::warn!(%target, "denied a peer's flow: its target is not in that peer's `allow` list");
            }
            return Self::Failed(Failure::NotAllowed);
        }
        Self::after(Dial::start(addresses, Token::Flow(key), context), target, context)
    }

    fn after(progress: Progress, target: Target, context: &mut Context) -> Self {
        match progress {
            Progress::Pending(dial) => Self::Dialing(target, dial),
            Progress::Connected(leg) => Self::Open(leg),
            Progress::Failed(error) => Self::refused(&target, error, context),
        }
    }

    fn refused(target: &Target, error: impl Display, context: &mut Context) -> Self {
        if context.may_log() {
            tracing::warn!(%target, %error, "cannot connect to a flow's target");
        }
        Self::Failed(Failure::Refused)
    }

    fn close(self, context: &mut Context) {
        match self {
            Self::Open(leg) => leg.close(context),
            Self::Dialing(_, dial) => dial.cancel(context),
            Self::Resolving { .. } | Self::Failed(_) => {}
        }
    }
}
