//! The life of one flow.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;

use longhaul_proto::{Ending, Failure, Stream};

use super::Details;
use super::resident::Resident;
use crate::counters::Counter;
use crate::frame::Frame;
use crate::tcp::{Dial, Leg, Moved, Progress, Verdict};
use crate::worker::{Context, Token};
use crate::{FlowState, Reply, Target};

pub(super) enum State {
    /// The control plane is looking up its target's name, or its service.
    Resolving,
    Dialing(Dial),
    /// Its client waits to hear whether the far side has connected.
    Confirming(Leg, Reply),
    Open(Leg),
    Resident(Resident),
    /// It will be removed on the next turn.
    Failed(Failure),
}

impl State {
    pub(super) fn connecting(
        key: usize,
        details: &Details,
        addresses: io::Result<Vec<SocketAddr>>,
        context: &mut Context,
    ) -> Self {
        let mut addresses = match addresses {
            Ok(addresses) => addresses,
            Err(error) => return Self::refused(&details.target, error, context),
        };
        addresses.retain(|&address| details.permits(address));
        if addresses.is_empty() {
            return Self::denied(&details.target, context);
        }
        Self::after(Dial::start(addresses, Token::Flow(key), context), details, context)
    }

    pub(super) fn after(progress: Progress, details: &Details, context: &mut Context) -> Self {
        match progress {
            Progress::Pending(dial) => Self::Dialing(dial),
            Progress::Connected(leg) => Self::Open(leg),
            Progress::Failed(error) => Self::refused(&details.target, error, context),
        }
    }

    pub(super) fn denied(target: &Target, context: &mut Context) -> Self {
        context.counters.add(Counter::FlowsDenied, 1);
        if context.may_log() {
            tracing::warn!(%target, "denied a peer's flow: its target is not in that peer's `allow` list");
        }
        Self::Failed(Failure::NotAllowed)
    }

    fn refused(target: &Target, error: impl Display, context: &mut Context) -> Self {
        if context.may_log() {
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
            leg.say(&reply(Ok(())));
            *self = Self::Open(leg);
        }
    }

    pub(super) fn settle(&mut self, stream: Option<&mut dyn Stream<Frame>>, context: &Context) -> Verdict {
        match (self, stream) {
            (Self::Failed(failure), _) => Verdict::Reset(*failure),
            (Self::Dialing(dial), _) => Verdict::Continue(Some(dial.deadline())),
            (Self::Open(leg), Some(stream)) => leg.settle(context.now, stream),
            (Self::Resident(resident), Some(stream)) => resident.settle(stream, context),
            (Self::Confirming(leg, _), Some(stream)) => match stream.ending() {
                Some(Ending::Cut(failure)) => Verdict::Reset(failure),
                _ if leg.is_broken() => Verdict::Reset(Failure::Reset),
                _ => Verdict::Continue(None),
            },
            _ => Verdict::Continue(None),
        }
    }

    pub(super) fn leg(&mut self) -> Option<&mut Leg> {
        match self {
            Self::Open(leg) | Self::Confirming(leg, _) => Some(leg),
            Self::Dialing(dial) => Some(dial.leg_mut()),
            _ => None,
        }
    }

    pub(super) fn summary(&self) -> (FlowState, Moved) {
        match self {
            Self::Resolving | Self::Dialing(_) | Self::Confirming(..) => {
                (FlowState::Connecting, Moved::default())
            }
            Self::Open(leg) if leg.is_closing() => (FlowState::Closing, leg.moved),
            Self::Open(leg) => (FlowState::Open, leg.moved),
            Self::Resident(resident) => (FlowState::Open, resident.moved),
            Self::Failed(_) => (FlowState::Closing, Moved::default()),
        }
    }

    pub(super) fn close(self, failure: Option<Failure>, context: &mut Context) {
        match self {
            Self::Open(leg) => leg.close(context),
            Self::Dialing(dial) => dial.cancel(context),
            Self::Confirming(leg, reply) => {
                leg.turn_away(&reply(Err(failure.unwrap_or(Failure::Reset))), context)
            }
            Self::Resident(resident) => resident.close(failure),
            Self::Resolving | Self::Failed(_) => {}
        }
    }
}
