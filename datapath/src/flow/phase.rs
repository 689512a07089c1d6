//! The phases in the life of one flow.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;

use longhaul_proto::{Ending, Failure, Stream};
use socket2::Socket;

use super::Details;
use super::in_process::InProcess;
use crate::buffer::Frame;
use crate::command::{FlowRef, Lookup};
use crate::counters::Counter;
use crate::flow::tcp::{ByteCounts, Dial, Leg, Progress, Verdict};
use crate::flow::{Runtime, Token};
use crate::request::{Reply, Services, Target};
use crate::status::FlowState;

pub(super) enum Phase {
    /// The control plane is looking up its target's name, or its service.
    Resolving,
    Dialing(Dial),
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
            (Target::Address(address), _) => Self::connecting(flow.key, details, Ok(vec![*address]), runtime),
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
        runtime.lookups.connect(services, peer, name, flow);
        Self::Resolving
    }

    pub(super) fn connecting(
        key: usize,
        details: &Details,
        addresses: io::Result<Vec<SocketAddr>>,
        runtime: &mut Runtime,
    ) -> Self {
        let mut addresses = match addresses {
            Ok(addresses) => addresses,
            Err(error) => return Self::refused(&details.target, error, runtime),
        };
        addresses.retain(|&address| details.permits(address));
        if addresses.is_empty() {
            return Self::denied(&details.target, runtime);
        }
        Self::after(Dial::start(addresses, Token::Flow(key), runtime), details, runtime)
    }

    pub(super) fn advance_dial(&mut self, key: usize, details: &Details, runtime: &mut Runtime) {
        if matches!(self, Self::Dialing(_))
            && let Self::Dialing(dial) = std::mem::replace(self, Self::Resolving)
        {
            *self = Self::after(dial.advance(Token::Flow(key), runtime), details, runtime);
        }
    }

    fn after(progress: Progress, details: &Details, runtime: &mut Runtime) -> Self {
        match progress {
            Progress::Pending(dial) => Self::Dialing(dial),
            Progress::Connected(leg) => {
                tracing::debug!(
                    address = leg.dialled.map(tracing::field::display),
                    "connected to the target"
                );
                Self::Open(leg)
            }
            Progress::Failed(error) => Self::refused(&details.target, error, runtime),
        }
    }

    fn denied(target: &Target, runtime: &mut Runtime) -> Self {
        runtime.counters.add(Counter::FlowsDenied, 1);
        if runtime.may_log() {
            tracing::warn!(%target, "denied a peer's flow: its target is not in that peer's `allow` list");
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

    pub(super) fn settle(&mut self, stream: Option<&mut dyn Stream<Frame>>, runtime: &Runtime) -> Verdict {
        match (self, stream) {
            (Self::Failed(failure), _) => Verdict::Reset(*failure),
            (Self::Dialing(dial), _) => Verdict::Continue(Some(dial.deadline())),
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
            Self::Dialing(dial) => Some(dial.leg_mut()),
            _ => None,
        }
    }

    pub(super) fn summary(&self) -> (FlowState, ByteCounts) {
        match self {
            Self::Resolving | Self::Dialing(_) | Self::Confirming(..) => {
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
            Self::Dialing(dial) => dial.cancel(runtime),
            Self::Confirming(leg, reply) => {
                leg.reject(&reply(Err(failure.unwrap_or(Failure::Reset))), runtime)
            }
            Self::InProcess(in_process) => in_process.close(failure),
            Self::Resolving | Self::Failed(_) => {}
        }
    }
}
