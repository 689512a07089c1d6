//! One socket's connection, from its handshake to its last shutdown packet.

use std::net::SocketAddr;

use longhaul_proto::udt::{Dialer, Negotiated, Rendezvous};
use longhaul_proto::wire::SocketId;
use longhaul_proto::{Discard, Failure, Instant, earliest};

use super::established::Established;
use crate::net::{Received, Route};
use crate::socket::{Endpoint, Profile, Status};
use crate::transport::Context;

pub(super) enum Handshake {
    Client(Dialer),
    Rendezvous(Rendezvous),
}

impl Handshake {
    /// The outcome, or when to call again.
    fn transmit(
        &mut self,
        route: &Route,
        context: &mut Context,
    ) -> Result<Result<Negotiated, Failure>, Instant> {
        let now = context.now();
        let sink = &mut context.network.io.sink(route.clone());
        match self {
            Self::Client(dialer) => dialer.transmit(now, sink).ok_or(dialer.deadline()),
            Self::Rendezvous(rendezvous) => rendezvous.transmit(now, sink).ok_or(rendezvous.deadline()),
        }
    }
}

#[expect(clippy::large_enum_variant, reason = "the whole `Session` is boxed, and nearly all are established")]
enum Stage {
    Connecting(Handshake, Profile),
    Established(Established),
    Failed,
}

pub(super) struct Session {
    stage: Stage,
    pub(super) endpoint: Endpoint,
    /// The address that its port is bound to.
    pub(super) port: SocketAddr,
    pub(super) route: Route,
    /// The client's socket ID, if we are the listener.
    pub(super) client: Option<SocketId>,
    /// When lingering ends, once the application has closed the socket.
    pub(super) close_by: Option<Instant>,
    pub(super) is_touched: bool,
}

impl Session {
    pub(super) fn connecting(
        endpoint: Endpoint,
        port: SocketAddr,
        route: Route,
        handshake: Handshake,
        profile: Profile,
    ) -> Self {
        let stage = Stage::Connecting(handshake, profile);
        Self { stage, endpoint, port, route, client: None, close_by: None, is_touched: false }
    }

    pub(super) fn accepted(
        endpoint: Endpoint,
        port: SocketAddr,
        route: Route,
        negotiated: &Negotiated,
        profile: &Profile,
        client: SocketId,
        context: &Context,
    ) -> Self {
        let stage =
            Stage::Established(Established::new(context.now(), &endpoint, route.path, negotiated, profile));
        Self { stage, endpoint, port, route, client: Some(client), close_by: None, is_touched: false }
    }

    pub(super) fn is_connecting(&self) -> bool {
        matches!(self.stage, Stage::Connecting(..))
    }

    pub(super) fn accept_again(&mut self) {
        if let Stage::Established(established) = &mut self.stage {
            established.connection.accept_again();
        }
    }

    pub(super) fn abort(&mut self, now: Instant) {
        match &mut self.stage {
            Stage::Established(established) => established.connection.abort(now),
            stage => *stage = Stage::Failed,
        }
    }

    pub(super) fn handle(&mut self, received: Received, context: &mut Context) -> Result<(), Discard> {
        if received.path != self.route.path {
            return Err(Discard::UnknownConnection);
        }
        match &mut self.stage {
            Stage::Established(established) => {
                return established.connection.handle(context.now(), received.datagram);
            }
            Stage::Connecting(Handshake::Client(dialer), _) => {
                dialer.handle(context.now(), &received.datagram)?
            }
            Stage::Connecting(Handshake::Rendezvous(rendezvous), _) => {
                rendezvous.handle(context.now(), &received.datagram)?
            }
            Stage::Failed => return Err(Discard::UnknownConnection),
        }
        // Data may be right behind the last handshake, in the same batch.
        self.advance_handshake(context);
        Ok(())
    }

    /// Returns when to call again, if the handshake goes on.
    fn advance_handshake(&mut self, context: &mut Context) -> Option<Instant> {
        let Stage::Connecting(handshake, profile) = &mut self.stage else { return None };
        self.stage = match handshake.transmit(&self.route, context) {
            Err(deadline) => return Some(deadline),
            Ok(Ok(negotiated)) => Stage::Established(Established::new(
                context.now(),
                &self.endpoint,
                self.route.path,
                &negotiated,
                profile,
            )),
            Ok(Err(failure)) => {
                self.endpoint.update(|state| {
                    state.connect_failure = Some(failure);
                    state.move_to(Status::Opened);
                });
                Stage::Failed
            }
        };
        None
    }

    /// Moves data both ways and sends what is due. Returns when to call again; `None` means never.
    pub(super) fn drive(&mut self, context: &mut Context) -> Option<Instant> {
        if self.close_by.is_some() && self.is_connecting() {
            self.abort(context.now());
        }
        if let Some(deadline) = self.advance_handshake(context) {
            return Some(deadline);
        }
        let Stage::Established(established) = &mut self.stage else { return None };
        let deadline = established.drive(&self.endpoint, &self.route, self.close_by, context);
        if !established.connection.has_ended() {
            return earliest([deadline, self.close_by]);
        }
        if self.close_by.is_some() {
            // The application may exit as soon as it hears, so the shutdown must have left.
            context.network.io.flush();
            self.confirm_close();
        }
        deadline
    }

    pub(super) fn confirm_close(&self) {
        if self.close_by.is_some() {
            self.endpoint.update(|state| state.status = Status::Closed);
        }
    }
}
