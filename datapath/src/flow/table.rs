//! The flows of a worker: how they begin and end, and the turn in which their bytes move.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use longhaul_proto::tunnel::{Class, LaneId, MAX_LANES, PeerId, StreamId};
use longhaul_proto::{Ending, Failure, Instant, Stream, earliest};
use nix::poll::PollFlags;
use rustc_hash::FxHashSet;
use slab::Slab;
use socket2::Socket;
use tracing::Span;

use super::in_process::InProcess;
use super::phase::Phase;
use super::tcp::{self, ByteCounts, Leg, RESET_GRACE, Verdict};
use super::{Carrier, Details, FrameAccounts, FrameBudget, Runtime, StreamTable, Token};
use crate::buffer::Frame;
use crate::command::FlowRef;
use crate::counters::Counter;
use crate::request::{Cap, Classes, ClientTest, End, PendingFlow, Policy, Reply, Request, Services};
use crate::status::{ClassStatus, FlowDirection, FlowStatus};
use crate::sys::reactor::Batch;

/// Data for a target that has not answered within this time is copied out of its frames.
const SLOW_TO_CONNECT: Duration = Duration::from_millis(10);

struct Flow {
    /// Unlike its key, this is never used again, here or in another worker.
    id: u64,
    began: Instant,
    details: Box<Details>,
    carrier: Carrier,
    phase: Phase,
    is_awake: bool,
    /// It could read if it had frames.
    is_starved: bool,
    /// Whether its end has been logged.
    is_ended: bool,
    span: Span,
}

pub(crate) struct Flows {
    flows: Slab<Flow>,
    last_id: u64,
    /// Flows to look at on the next turn, and those being looked at on this one.
    awake: Vec<usize>,
    current: Vec<usize>,
    batch: Batch<Frame>,
}

/// Ends a flow that never got a stream.
pub(crate) fn refuse(PendingFlow { end, request }: PendingFlow, failure: Failure, runtime: &mut Runtime) {
    runtime.counters.add(Counter::FlowsOpened, 1);
    runtime.counters.add(Counter::FlowsReset, 1);
    if runtime.may_log() {
        tracing::warn!(peer = request.peers.join(", "), "a new flow is reset: {failure}");
    }
    match (end, request.reply) {
        (End::Socket(socket), Some(reply)) => tcp::reject(&socket, &reply(Err(failure))),
        (End::Socket(_), None) => {}
        (End::Application(application), _) => application.end(Err(failure)),
    }
}

impl Flows {
    pub(crate) fn new(worker: usize) -> Self {
        Self {
            flows: Slab::new(),
            last_id: worker as u64,
            awake: Vec::new(),
            current: Vec::new(),
            batch: Batch::default(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.flows.len()
    }

    /// The key that the next flow will get.
    pub(crate) fn next_key(&self) -> usize {
        self.flows.vacant_key()
    }

    /// The flow's span is a child of the caller's.
    fn insert(&mut self, carrier: Carrier, phase: Phase, details: Details, runtime: &Runtime) -> usize {
        runtime.counters.add(Counter::FlowsOpened, 1);
        self.last_id += MAX_LANES as u64;
        let stream = match carrier {
            Carrier::Stream(_, stream) => Some(tracing::field::display(stream)),
            Carrier::Bridge(_) | Carrier::Gone => None,
        };
        let span = tracing::debug_span!("flow", id = self.last_id, stream);
        let source = details.source.map(tracing::field::display);
        tracing::debug!(parent: &span, name = details.class.name.as_deref(), target = %details.target, source, direction = ?details.direction, "a flow begins");
        let key = self.flows.insert(Flow {
            id: self.last_id,
            began: runtime.now,
            details: Box::new(details),
            carrier,
            phase,
            is_awake: false,
            is_starved: false,
            is_ended: false,
            span,
        });
        self.wake(key);
        key
    }

    /// A flow from a client here.
    pub(crate) fn adopt(
        &mut self,
        end: End,
        cap: Option<Cap>,
        reply: Option<Reply>,
        carrier: Carrier,
        details: Details,
        runtime: &mut Runtime,
    ) -> usize {
        let phase = match end {
            End::Application(application) => Phase::InProcess(InProcess::new(application)),
            End::Socket(socket) => {
                let leg = Leg::adopt(socket, Token::Flow(self.next_key()), cap, runtime);
                match reply {
                    Some(reply) => Phase::Confirming(leg, reply),
                    None => Phase::Open(leg),
                }
            }
        };
        self.insert(carrier, phase, details, runtime)
    }

    /// A flow to the target in `details`, whose policy judges the very addresses that would be dialled.
    pub(crate) fn dial(
        &mut self,
        carrier: Carrier,
        details: Details,
        services: Option<&dyn Services>,
        runtime: &mut Runtime,
    ) -> usize {
        let key = self.insert(carrier, Phase::Resolving, details, runtime);
        let flow = &mut self.flows[key];
        let _in_flow = flow.span.enter();
        flow.phase = Phase::dial(FlowRef { key, id: flow.id }, &flow.details, services, runtime);
        key
    }

    pub(crate) fn on_resolved(
        &mut self,
        asker: FlowRef,
        addresses: io::Result<Vec<SocketAddr>>,
        runtime: &mut Runtime,
    ) {
        if let Some(flow) = self.resume(asker) {
            let _in_flow = flow.span.enter();
            flow.phase = Phase::connecting(asker, &flow.details, addresses, runtime);
        }
    }

    pub(crate) fn on_service(
        &mut self,
        asker: FlowRef,
        socket: Result<Socket, Failure>,
        runtime: &mut Runtime,
    ) {
        if let Some(flow) = self.resume(asker) {
            flow.phase = match socket {
                Ok(socket) => Phase::Open(Leg::adopt(socket, Token::Flow(asker.key), None, runtime)),
                Err(failure) => Phase::Failed(failure),
            };
        }
    }

    /// Wakes the flow that has asked the control plane, if it still waits.
    fn resume(&mut self, FlowRef { key, id }: FlowRef) -> Option<&mut Flow> {
        self.wake(key);
        self.flows.get_mut(key).filter(|flow| flow.id == id && matches!(flow.phase, Phase::Resolving))
    }

    pub(crate) fn wake(&mut self, key: usize) {
        if let Some(flow) = self.flows.get_mut(key)
            && !flow.is_awake
        {
            flow.is_awake = true;
            self.awake.push(key);
        }
    }

    /// Wakes the flow if `stream` now lets bytes move.
    pub(crate) fn offer(&mut self, key: usize, stream: &dyn Stream<Frame>) {
        if self.flows[key].can_move(stream) {
            self.wake(key);
        }
    }

    /// There are frames again for a flow that was waiting for some.
    pub(crate) fn feed(&mut self, key: usize) {
        if let Some(flow) = self.flows.get_mut(key) {
            flow.is_starved = false;
            self.wake(key);
        }
    }

    pub(crate) fn on_ready(&mut self, key: usize, flags: PollFlags) {
        if let Some(leg) = self.flows.get_mut(key).and_then(|flow| flow.phase.leg()) {
            leg.on_ready(flags);
        }
        self.wake(key);
    }

    pub(crate) fn has_work(&self) -> bool {
        !self.awake.is_empty()
    }

    /// Moves the bytes of all flows that are awake, in one system call.
    pub(crate) fn pump(
        &mut self,
        streams: &mut impl StreamTable,
        frames: &mut impl FrameAccounts,
        runtime: &mut Runtime,
    ) {
        debug_assert!(self.current.is_empty());
        std::mem::swap(&mut self.awake, &mut self.current);
        for &key in &self.current {
            self.flows[key].plan(key, streams, frames, &mut self.batch, runtime);
        }
        runtime.reactor.run(&mut self.batch);
        self.batch.drain(|done| {
            if let Flow { carrier, phase: Phase::Open(leg), span, .. } = &mut self.flows[done.owner] {
                let _in_flow = span.enter();
                streams.with_stream(*carrier, |stream, _| leg.complete(done, stream, runtime));
            }
        });
        while let Some(key) = self.current.pop() {
            match self.flows[key].settle(streams, runtime) {
                (Verdict::Continue(deadline), can_move) => {
                    runtime.timers.set(Token::Flow(key), deadline);
                    if can_move {
                        self.wake(key);
                    }
                }
                (Verdict::Finished, _) => self.remove(key, None, streams, runtime),
                (Verdict::Reset(failure), _) => self.remove(key, Some(failure), streams, runtime),
            }
        }
        while let Some(key) = runtime.dials.next_called() {
            self.wake(key);
        }
    }

    fn remove(
        &mut self,
        key: usize,
        failure: Option<Failure>,
        streams: &mut impl StreamTable,
        runtime: &mut Runtime,
    ) {
        let flow = self.flows.remove(key);
        let _in_flow = flow.span.enter();
        if let Some(failure @ (Failure::Refused | Failure::NotAllowed | Failure::Overloaded)) = failure
            && matches!(flow.phase, Phase::Open(_))
            && runtime.may_log()
        {
            tracing::warn!("the far gateway reset a new flow: {failure}");
        }
        flow.log_end(failure);
        flow.phase.close(failure, runtime);
        streams.release(flow.carrier, failure);
        runtime.timers.set(Token::Flow(key), None);
        runtime.counters.add(if failure.is_some() { Counter::FlowsReset } else { Counter::FlowsFinished }, 1);
    }

    pub(crate) fn reset_all(&mut self, streams: &mut impl StreamTable, runtime: &mut Runtime) {
        for key in self.keys_where(|_| true) {
            self.remove(key, Some(Failure::Reset), streams, runtime);
        }
        self.awake.clear();
    }

    /// Resets a flow at once, whatever it still has to deliver.
    pub(crate) fn fail(&mut self, key: usize, failure: Failure, runtime: &mut Runtime) {
        let flow = &mut self.flows[key];
        flow.log_end(Some(failure));
        std::mem::replace(&mut flow.phase, Phase::Failed(failure)).close(Some(failure), runtime);
        flow.is_ended = true;
        self.wake(key);
    }

    fn keys_where(&mut self, mut test: impl FnMut(&mut Flow) -> bool) -> Vec<usize> {
        self.flows.iter_mut().filter_map(|(key, flow)| test(flow).then_some(key)).collect()
    }

    /// Returns how many there were.
    fn fail_where(
        &mut self,
        test: impl FnMut(&mut Flow) -> bool,
        failure: Failure,
        runtime: &mut Runtime,
    ) -> usize {
        let keys = self.keys_where(test);
        for &key in &keys {
            self.fail(key, failure, runtime);
        }
        keys.len()
    }

    /// Returns whether there was such a flow.
    pub(crate) fn reset(&mut self, id: u64, runtime: &mut Runtime) -> bool {
        self.fail_where(|flow| flow.id == id, Failure::Reset, runtime) > 0
    }

    pub(crate) fn evict(&mut self, is_unwanted: &ClientTest, runtime: &mut Runtime) {
        let test = |Flow { details, .. }: &mut Flow| {
            details.source.is_some_and(|source| is_unwanted(&details.label, source))
        };
        self.fail_where(test, Failure::Reset, runtime);
    }

    /// Resets the flows of a lane whose session has ended, and returns their number.
    pub(crate) fn cut_off(&mut self, lane: LaneId, runtime: &mut Runtime) -> usize {
        let is_affected = |flow: &mut Flow| {
            let is_affected = flow.carrier.lane() == Some(lane);
            if is_affected {
                flow.carrier = Carrier::Gone;
            }
            is_affected
        };
        self.fail_where(is_affected, Failure::TimedOut, runtime)
    }

    /// Puts a peer's flows under `policy`, and resets those that it forbids. Returns their number.
    pub(crate) fn apply_policy(
        &mut self,
        peer: PeerId,
        policy: &Arc<dyn Policy>,
        runtime: &mut Runtime,
    ) -> usize {
        let is_forbidden = |flow: &mut Flow| {
            if flow.carrier.peer() != Some(peer) || flow.details.policy.is_none() {
                return false;
            }
            flow.details.policy = Some(policy.clone());
            match (flow.details.target.service(), &mut flow.phase) {
                (Some(name), _) => !policy.permits_service(name),
                (None, Phase::Queued(addresses, _)) => {
                    addresses.retain(|&address| policy.permits(address));
                    addresses.is_empty()
                }
                (None, Phase::Dialing(dial, _)) => !dial.retain(|address| policy.permits(address), runtime),
                (None, Phase::Open(leg)) => leg.dialled.is_some_and(|address| !policy.permits(address)),
                _ => false,
            }
        };
        let forbidden = self.keys_where(is_forbidden);
        for &key in &forbidden {
            self.fail(key, Failure::NotAllowed, runtime);
        }
        forbidden.len()
    }

    /// Gives the flows that began here the classes that their groups now have. Returns the streams that change.
    pub(crate) fn reclassify(&mut self, classes: &Classes) -> Vec<(LaneId, StreamId, Class)> {
        let mut changed = Vec::new();
        for (_, Flow { details, carrier, .. }) in &mut self.flows {
            if let Carrier::Stream(lane, stream) = *carrier
                && details.direction == FlowDirection::Outbound
                && let Some(class) =
                    classes.get(&details.class.group).filter(|&class| *class != details.class)
            {
                details.class = class.clone();
                if let Some(request) = &mut details.fallback {
                    request.reclassify(classes);
                }
                changed.push((lane, stream, class.clone()));
            }
        }
        changed
    }

    /// The far gateway has changed a flow's class.
    pub(crate) fn on_class_changed(&mut self, key: usize, class: Class) {
        if let Some(flow) = self.flows.get_mut(key) {
            flow.details.class = class;
        }
    }

    /// The classes that have been given a name, a priority or a weight.
    pub(crate) fn list_classes(&self) -> Vec<ClassStatus> {
        let entry = |(_, Flow { details, .. }): (_, &Flow)| {
            let Details { peer, direction, class, .. } = &**details;
            let is_plain = *class == Class { group: class.group, ..Class::default() };
            let peer = peer.as_ref().filter(|_| !is_plain)?.clone();
            Some(ClassStatus { peer, direction: *direction, class: class.clone(), flows: 1 })
        };
        ClassStatus::merge(self.flows.iter().filter_map(entry))
    }

    /// The other peers that the flows of `lane` could have gone to.
    pub(crate) fn fallback_peers(&self, lane: LaneId) -> Vec<String> {
        let on_lane = self.flows.iter().filter(|(_, flow)| flow.carrier.lane() == Some(lane));
        let requests = on_lane.filter_map(|(_, flow)| flow.details.fallback.as_deref());
        let peers: FxHashSet<_> = requests.flat_map(|request| request.peers.iter()).collect();
        peers.into_iter().cloned().collect()
    }

    /// Takes the flows off a stalled lane that its far side has not accepted, and that a peer in `up` could take.
    /// They would otherwise sit out the whole outage. Those that have sent nothing are returned. Bytes may have
    /// arrived and must not do so twice, so any other is reset, and its client can try again.
    pub(crate) fn fail_over(
        &mut self,
        lane: LaneId,
        up: &[String],
        mut is_accepted: impl FnMut(StreamId) -> bool,
        runtime: &mut Runtime,
    ) -> Vec<PendingFlow> {
        let stranded = self.keys_where(|flow| {
            matches!(flow.carrier, Carrier::Stream(owner, stream) if owner == lane && !is_accepted(stream))
        });
        let mut rescued = Vec::new();
        for key in stranded {
            let flow = &mut self.flows[key];
            let can_move = |next: &mut Box<Request>| next.peers.iter().any(|peer| up.contains(peer));
            let Some(request) = flow.details.fallback.take_if(can_move) else { continue };
            let phase = std::mem::replace(&mut flow.phase, Phase::Failed(Failure::TimedOut));
            if let Some((socket, reply)) = phase.into_untouched_socket(runtime) {
                tracing::debug!(parent: &flow.span, "the flow moves to another peer");
                rescued
                    .push(PendingFlow { end: End::Socket(socket), request: Request { reply, ..*request } });
            }
            self.wake(key);
        }
        rescued
    }

    pub(crate) fn list(&self, now: Instant) -> Vec<FlowStatus> {
        self.flows.iter().map(|(_, flow)| flow.status(now)).collect()
    }

    /// The lanes in which a flow waits for its cap.
    pub(crate) fn capped_lanes(&self) -> FxHashSet<LaneId> {
        let capped =
            self.flows.iter().filter(|(_, flow)| matches!(&flow.phase, Phase::Open(leg) if leg.is_capped()));
        capped.filter_map(|(_, flow)| flow.carrier.lane()).collect()
    }
}

impl Flow {
    /// Queues its transfers, within the frames that it is allowed.
    fn plan(
        &mut self,
        key: usize,
        streams: &mut impl StreamTable,
        accounts: &mut impl FrameAccounts,
        batch: &mut Batch<Frame>,
        runtime: &mut Runtime,
    ) {
        let _in_flow = self.span.enter();
        self.is_awake = false;
        self.phase.advance_dial(key, &self.details, runtime);
        let peer = self.carrier.peer();
        let frames = accounts.allowance(peer);
        let available = runtime.pool.available();
        let lacks_frames = streams.with_stream(self.carrier, |stream, datagram_offset| {
            let budget = FrameBudget { frames, datagram_offset };
            self.phase.confirm(stream);
            if matches!(self.phase, Phase::Open(_) | Phase::InProcess(_))
                && self.details.connecting.take().is_some()
            {
                stream.accept();
            }
            match &mut self.phase {
                Phase::Open(leg) => leg.plan(key, stream, budget, batch, runtime),
                Phase::InProcess(in_process) => in_process.run(stream, budget, runtime),
                _ => {
                    if runtime.now - self.began >= SLOW_TO_CONNECT {
                        stream.spill();
                    }
                    false
                }
            }
        });
        accounts.charge(peer, available.saturating_sub(runtime.pool.available()));
        if lacks_frames == Some(true) && !self.is_starved {
            tracing::trace!("the flow waits for frames");
            self.is_starved = true;
            accounts.wait_for_frames(peer, key);
        }
    }

    /// Also returns whether more bytes could move at once.
    fn settle(&mut self, streams: &mut impl StreamTable, runtime: &Runtime) -> (Verdict, bool) {
        let _in_flow = self.span.enter();
        if self.phase.is_connecting() {
            return (self.settle_dial(streams, runtime), false);
        }
        let settled = streams.with_stream(self.carrier, |stream, _| {
            let verdict = self.phase.settle(Some(stream), runtime);
            (verdict, !self.is_starved && self.phase.can_move(stream))
        });
        settled.unwrap_or_else(|| (self.phase.settle(None, runtime), false))
    }

    /// A dial ends with its stream. Data that came before the reset gets a moment to find its target.
    fn settle_dial(&self, streams: &mut impl StreamTable, runtime: &Runtime) -> Verdict {
        let deadline = self.phase.dial_deadline(&self.details, runtime);
        let grace_ends = self.began + RESET_GRACE;
        match streams.with_stream(self.carrier, |stream, _| (stream.ending(), stream.inbox().is_empty())) {
            Some((Some(Ending::Cut(_)), false)) if runtime.now < grace_ends => {
                Verdict::Continue(earliest([deadline, Some(grace_ends)]))
            }
            Some((Some(Ending::Cut(failure)), _)) => Verdict::Reset(failure),
            _ => Verdict::Continue(deadline),
        }
    }

    fn log_end(&self, failure: Option<Failure>) {
        if !self.is_ended {
            let (_, ByteCounts { sent, received }) = self.phase.summary();
            let failure = failure.map(tracing::field::display);
            tracing::debug!(parent: &self.span, sent, received, failure, "a flow ends");
        }
    }

    fn can_move(&self, stream: &dyn Stream<Frame>) -> bool {
        !self.is_starved && self.phase.can_move(stream)
    }

    fn status(&self, now: Instant) -> FlowStatus {
        let (state, moved) = self.phase.summary();
        FlowStatus {
            id: self.id,
            peer: self.details.peer.clone(),
            target: self.details.target.clone(),
            source: self.details.source,
            label: self.details.label.clone(),
            class: self.details.class.clone(),
            direction: self.details.direction,
            state,
            age: now - self.began,
            bytes_sent: moved.sent,
            bytes_received: moved.received,
        }
    }
}
