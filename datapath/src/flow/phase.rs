//! The phases in the life of one flow.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;

use longhaul_proto::{Ending, Failure, Instant, Stream};
use socket2::Socket;

use super::Details;
use super::dial_queue::Ticket;
use super::in_process::InProcess;
use crate::buffer::Frame;
use crate::command::{FlowRef, Lookup};
use crate::counters::Counter;
use crate::flow::tcp::{ByteCounts, Dial, Leg, Verdict};
use crate::flow::{Runtime, Token};
use crate::request::{Reply, Services, Target};
use crate::status::FlowState;

/// A name may have thousands of addresses, and a flow keeps them while it waits.
const MAX_ADDRESSES: usize = 32;

pub(super) enum Phase {
    /// The control plane is looking up its target's name, or its service.
    Resolving,
    /// It waits for its turn to dial these addresses.
    Queued(Vec<SocketAddr>, Ticket),
    Dialing(Dial, Ticket),
    /// Its client waits to hear whether the far side has connected.
    Confirming(Leg, Reply),
    Open(Leg),
    InProcess(InProcess),
    /// It will be removed on the next turn.
    Failed(Failure),
}

impl Phase {
    /// The first phase of a flow to the target in `details`.
    pub(super) fn dial(
        flow: FlowRef,
        details: &Details,
        services: Option<&dyn Services>,
        runtime: &mut Runtime,
    ) -> Self {
        match (&details.target, details.target.service()) {
            (_, Some(name)) => Self::open_service(flow, name, details, services, runtime),
            (Target::Address(address), _) => Self::connecting(flow, details, Ok(vec![*address]), runtime),
            (Target::Name(name), _) if !details.permits_lookup(name) => {
                Self::denied(&details.target, runtime)
            }
            (Target::Name(name), _) => {
                runtime.lookups.resolve(name.clone(), details.peer.as_deref(), Lookup::Flow(flow));
                Self::Resolving
            }
        }
    }

    fn open_service(
        flow: FlowRef,
        name: &str,
        details: &Details,
        services: Option<&dyn Services>,
        runtime: &mut Runtime,
    ) -> Self {
        if !details.permits_service(name) {
            return Self::denied(&details.target, runtime);
        }
        let (Some(services), Some(peer)) = (services, &details.peer) else {
            return Self::Failed(Failure::Refused);
        };
        if let Some(application) = services.application(name) {
            return Self::InProcess(InProcess::new(application));
        }
        if !details.may_take_descriptor(runtime.dials.dialing(&details.peer)) {
            return Self::Failed(Failure::Overloaded);
        }
        runtime.lookups.connect(services, peer, name, flow);
        Self::Resolving
    }

    pub(super) fn connecting(
        flow: FlowRef,
        details: &Details,
        addresses: io::Result<Vec<SocketAddr>>,
        runtime: &mut Runtime,
    ) -> Self {
        let mut addresses = match addresses {
            Ok(addresses) => addresses,
            Err(error) => return Self::refused(&details.target, error, runtime),
        };
        addresses.retain(|&address| details.permits(address));
        addresses.truncate(MAX_ADDRESSES);
        addresses.shrink_to_fit();
        for address in &mut addresses {
            address.set_ip(address.ip().to_canonical());
        }
        let Some(&first) = addresses.first() else {
            let denied = Self::denied(&details.target, runtime);
            return match details.target {
                Target::Address(_) => denied,
                // As for a name that does not exist, or the peer could list the names that do.
                Target::Name(_) => Self::Failed(Failure::Refused),
            };
        };
        match runtime.dials.join(details.peer.clone(), first, flow, runtime.now.max(details.not_before())) {
            Some(ticket) => Self::Queued(addresses, ticket),
            None => Self::Failed(Failure::Overloaded),
        }
    }

    pub(super) fn advance_dial(&mut self, key: usize, details: &Details, runtime: &mut Runtime) {
        if let Self::Queued(_, ticket) = self {
            match runtime.dials.waits_until(ticket) {
                Some(give_up) if give_up <= runtime.now => {
                    let why = "it has answered none of the flows ahead of this one";
                    self.replace(Self::refused(&details.target, why, runtime), runtime);
                }
                None if details.not_before() <= runtime.now => self.take_turn(details, runtime),
                _ => {}
            }
        }
        if let Self::Dialing(dial, _) = self {
            match dial.advance(Token::Flow(key), runtime) {
                Ok(None) => {}
                Ok(Some(leg)) => self.on_connected(leg, runtime),
                Err(error) => self.replace(Self::refused(&details.target, error, runtime), runtime),
            }
        }
    }

    fn take_turn(&mut self, details: &Details, runtime: &mut Runtime) {
        if !details.may_take_descriptor(runtime.dials.dialing(&details.peer)) {
            self.replace(Self::Failed(Failure::Overloaded), runtime);
        } else if let Self::Queued(addresses, ticket) = std::mem::replace(self, Self::Resolving) {
            *self = Self::Dialing(Dial::new(addresses, details.hops), ticket);
        }
    }

    fn on_connected(&mut self, leg: Leg, runtime: &mut Runtime) {
        tracing::debug!(address = leg.dialled.map(tracing::field::display), "connected to the target");
        if let Self::Dialing(losers, ticket) = std::mem::replace(self, Self::Open(leg)) {
            losers.cancel(runtime);
            runtime.dials.leave(ticket, Some(runtime.now));
        }
    }

    fn replace(&mut self, next: Self, runtime: &mut Runtime) {
        std::mem::replace(self, next).close(None, runtime);
    }

    fn denied(target: &Target, runtime: &mut Runtime) -> Self {
        runtime.counters.add(Counter::FlowsDenied, 1);
        if runtime.may_log() {
            tracing::warn!(%target, "denied a peer's flow: that peer's `allow` and `deny` lists do not permit its target");
        }
        Self::Failed(Failure::NotAllowed)
    }

    fn refused(target: &Target, error: impl Display, runtime: &mut Runtime) -> Self {
        if runtime.may_log() {
            tracing::warn!(%target, %error, "cannot connect to a flow's target");
        }
        Self::Failed(Failure::Refused)
    }

    /// Gives a waiting client its answer, once the far side has accepted.
    pub(super) fn confirm(&mut self, stream: &dyn Stream<Frame>) {
        if matches!(self, Self::Confirming(..))
            && stream.is_accepted()
            && let Self::Confirming(mut leg, reply) = std::mem::replace(self, Self::Resolving)
        {
            tracing::debug!("the far side has connected");
            leg.write_reply(&reply(Ok(())));
            *self = Self::Open(leg);
        }
    }

    /// Whether it has yet to reach its target.
    pub(super) fn is_connecting(&self) -> bool {
        matches!(self, Self::Resolving | Self::Queued(..) | Self::Dialing(..))
    }

    /// When [`advance_dial`](Self::advance_dial) is next due.
    pub(super) fn dial_deadline(&self, details: &Details, runtime: &Runtime) -> Option<Instant> {
        match self {
            Self::Queued(_, ticket) => {
                Some(runtime.dials.waits_until(ticket).unwrap_or(details.not_before()))
            }
            Self::Dialing(dial, _) => dial.deadline(),
            _ => None,
        }
    }

    pub(super) fn settle(&mut self, stream: Option<&mut dyn Stream<Frame>>, runtime: &Runtime) -> Verdict {
        match (self, stream) {
            (Self::Failed(failure), _) => Verdict::Reset(*failure),
            (Self::Open(leg), Some(stream)) => leg.settle(runtime.now, stream),
            (Self::InProcess(in_process), Some(stream)) => in_process.settle(stream, runtime),
            (Self::Confirming(leg, _), Some(stream)) => match stream.ending() {
                Some(Ending::Cut(failure)) => Verdict::Reset(failure),
                _ if leg.is_broken() => Verdict::Reset(Failure::Reset),
                _ => Verdict::Continue(None),
            },
            _ => Verdict::Continue(None),
        }
    }

    pub(super) fn can_move(&self, stream: &dyn Stream<Frame>) -> bool {
        matches!(self, Self::Open(leg) if leg.can_move(stream))
    }

    /// The socket and its client's pending reply, if they could begin another stream. Otherwise it is reset.
    pub(super) fn into_untouched_socket(self, runtime: &mut Runtime) -> Option<(Socket, Option<Reply>)> {
        match self {
            Self::Confirming(leg, reply) if leg.is_untouched() => {
                Some((leg.into_socket(runtime), Some(reply)))
            }
            Self::Open(leg) if leg.is_untouched() => Some((leg.into_socket(runtime), None)),
            phase => {
                phase.close(Some(Failure::TimedOut), runtime);
                None
            }
        }
    }

    pub(super) fn leg(&mut self) -> Option<&mut Leg> {
        match self {
            Self::Open(leg) | Self::Confirming(leg, _) => Some(leg),
            _ => None,
        }
    }

    pub(super) fn summary(&self) -> (FlowState, ByteCounts) {
        match self {
            Self::Resolving | Self::Queued(..) | Self::Dialing(..) | Self::Confirming(..) => {
                (FlowState::Connecting, ByteCounts::default())
            }
            Self::Open(leg) if leg.is_closing() => (FlowState::Closing, leg.moved),
            Self::Open(leg) => (FlowState::Open, leg.moved),
            Self::InProcess(in_process) => (FlowState::Open, in_process.moved),
            Self::Failed(_) => (FlowState::Closing, ByteCounts::default()),
        }
    }

    pub(super) fn close(self, failure: Option<Failure>, runtime: &mut Runtime) {
        match self {
            Self::Open(leg) => leg.close(runtime),
            Self::Queued(_, ticket) => runtime.dials.leave(ticket, None),
            Self::Dialing(dial, ticket) => {
                dial.cancel(runtime);
                runtime.dials.leave(ticket, None);
            }
            Self::Confirming(leg, reply) => {
                leg.reject(&reply(Err(failure.unwrap_or(Failure::Reset))), runtime)
            }
            Self::InProcess(in_process) => in_process.close(failure),
            Self::Resolving | Self::Failed(_) => {}
        }
    }
}
