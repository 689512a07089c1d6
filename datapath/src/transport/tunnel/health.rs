//! Tells the balancer and the log how a lane is.

use std::net::SocketAddr;

use longhaul_proto::tunnel::{CloseReason, EcnState, LaneState};
use tracing::field::display;

use crate::command::{LaneEvent, LaneName};
use crate::counters::Gauge;
use crate::flow::Runtime;
use crate::request::Target;
use crate::sys::mailbox::Address;

pub(super) struct Health {
    pub(super) name: LaneName,
    /// What the balancer was last told.
    pub(super) state: LaneState,
    /// The lane's flows, in both directions.
    pub(super) load: Gauge,
    /// Why the last attempt to dial failed.
    pub(super) dial_error: Option<String>,
    /// Whether the peer answers but does not take our data.
    is_stuck: bool,
    ecn: Option<EcnState>,
    balancer: Address<LaneEvent>,
}

impl Health {
    pub(super) fn new(name: LaneName, balancer: Address<LaneEvent>) -> Self {
        Self {
            name,
            state: LaneState::Down,
            load: Gauge::default(),
            dial_error: None,
            is_stuck: false,
            ecn: None,
            balancer,
        }
    }

    /// The first lane speaks for the tunnel in the log.
    fn may_speak(&self, runtime: &mut Runtime) -> bool {
        self.name.number == 0 && runtime.may_log()
    }

    /// Any lane speaks of this, because it befalls one alone.
    pub(super) fn set_stuck(&mut self, is_stuck: bool, runtime: &mut Runtime) {
        let was_stuck = std::mem::replace(&mut self.is_stuck, is_stuck);
        let (peer, lane) = (&*self.name.peer, self.name.number);
        if is_stuck && !was_stuck && runtime.may_log() {
            tracing::warn!(peer, lane, "the peer answers, but takes none of a lane's data; its flows wait");
        } else if was_stuck && !is_stuck && runtime.may_log() {
            tracing::info!(peer, lane, "the lane's data gets through again");
        }
    }

    /// Any lane speaks of this too, because only those that carry data find out.
    pub(super) fn set_ecn(&mut self, ecn: Option<EcnState>, runtime: &mut Runtime) {
        let before = std::mem::replace(&mut self.ecn, ecn);
        let (peer, lane) = (&*self.name.peer, self.name.number);
        match (before, ecn) {
            (_, Some(EcnState::Failed(failure))) if before != ecn && runtime.may_log() => {
                tracing::info!(peer, lane, "sending without ECN: {failure}");
            }
            (Some(EcnState::Failed(_)), Some(EcnState::Capable)) if runtime.may_log() => {
                tracing::info!(peer, lane, "the path carries ECN again");
            }
            _ => {}
        }
    }

    pub(super) fn set_state(&mut self, state: LaneState, runtime: &mut Runtime) {
        let before = std::mem::replace(&mut self.state, state);
        if before == state {
            return;
        }
        tracing::debug!(from = ?before, to = ?state, "the lane's state has changed");
        self.balancer.post(LaneEvent::Changed { lane: self.name.clone(), state, load: self.load.clone() });
        let peer = &*self.name.peer;
        match (before, state) {
            (LaneState::Up, LaneState::Stalled) if !self.is_stuck && self.may_speak(runtime) => {
                tracing::warn!(peer, "the peer does not answer; its flows wait");
            }
            (LaneState::Up, LaneState::Draining) if self.may_speak(runtime) => {
                tracing::info!(peer, "the peer is draining, and takes no new flows");
            }
            (LaneState::Stalled, LaneState::Up) if self.may_speak(runtime) => {
                tracing::info!(peer, "the peer answers again")
            }
            _ => {}
        }
    }

    /// A new session has begun.
    pub(super) fn on_up(&mut self, address: Option<SocketAddr>, runtime: &mut Runtime) {
        self.dial_error = None;
        if self.state != LaneState::Up {
            // Its session has ended, though the balancer may not have been told so.
            self.state = LaneState::Down;
            self.set_state(LaneState::Up, runtime);
        }
        if self.may_speak(runtime) {
            tracing::info!(peer = &*self.name.peer, address = address.map(display), "the tunnel is up");
        }
    }

    /// The session has ended, and so many `flows` with it.
    pub(super) fn on_down(&mut self, reason: CloseReason, flows: usize, runtime: &mut Runtime) {
        self.is_stuck = false;
        let peer = &*self.name.peer;
        if self.may_speak(runtime) {
            tracing::warn!(peer, flows, "the tunnel is down and its flows are reset: {reason}");
        } else if (flows > 0 || reason.is_protocol_error()) && runtime.may_log() {
            tracing::warn!(peer, flows, "a lane is down and its flows are reset: {reason}");
        }
    }

    pub(super) fn on_moved(&self, address: SocketAddr, runtime: &mut Runtime) {
        if self.may_speak(runtime) {
            tracing::info!(peer = &*self.name.peer, %address, "the tunnel has moved");
        }
    }

    pub(super) fn on_dial_error(&mut self, error: String, address: Option<&Target>) {
        if self.name.number == 0 && self.dial_error.as_ref() != Some(&error) {
            let address = address.map(display);
            tracing::warn!(
                peer = &*self.name.peer,
                address,
                "cannot reach the peer, and will keep trying: {error}"
            );
        }
        self.dial_error = Some(error);
    }
}
