//! The listener's side of the cookie handshake. It keeps no state.

use super::negotiation::Role;
use super::{Config, Negotiated};
use crate::wire::{Dialect, Handshake, SocketId, Step};
use crate::{Buffer, CookieJar, Discard, Instant, PacketSink, Path};

/// A client that has proved its address and asks for a connection.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    path: Path,
    handshake: Handshake,
}

/// Takes a datagram addressed to a listener. Cookie requests, and requests for anything but UDT4,
/// are answered here; no answer is longer than its question.
pub fn screen<B: Buffer>(
    now: Instant,
    cookies: &CookieJar,
    path: Path,
    datagram: &[u8],
    sink: &mut impl PacketSink<B>,
) -> Result<Option<Request>, Discard> {
    let handshake = Handshake::parse(datagram)?;
    let client = handshake.socket_id;
    match handshake.step {
        Step::Cookie => {
            let cookie = cookies.issue(now, path.remote, client);
            let mut reply = Handshake { cookie, ..handshake }.emit(client, sink.allocate());
            sink.send(&mut reply);
            Ok(None)
        }
        Step::Refused | Step::Meet | Step::Met => Err(Discard::Unexpected),
        Step::Confirm if !cookies.accepts(now, path.remote, client, handshake.cookie) => {
            Err(Discard::BadCookie)
        }
        Step::Confirm => {
            let request = Request { path, handshake };
            if handshake.version != Handshake::VERSION {
                request.refuse(sink);
                return Err(Discard::Unexpected);
            }
            Ok(Some(request))
        }
    }
}

impl Request {
    /// The client's socket ID. With its address, this tells a repeated request from a new one.
    pub fn client(&self) -> SocketId {
        self.handshake.socket_id
    }

    /// Tells the client no.
    pub fn refuse<B: Buffer>(&self, sink: &mut impl PacketSink<B>) {
        let mut refusal =
            Handshake { step: Step::Refused, ..self.handshake }.emit(self.client(), sink.allocate());
        sink.send(&mut refusal);
    }

    /// The terms for a connection with socket ID `id`, which will itself tell the client yes. After an
    /// error, [`refuse`](Self::refuse).
    pub fn accept(&self, config: Config, id: SocketId) -> Result<Negotiated, Discard> {
        let ours = config.offer(self.path, id, self.handshake.initial_seq);
        if ours.socket_type != self.handshake.socket_type {
            return Err(Discard::Unexpected);
        }
        let negotiated = Negotiated::agree(config, &ours, &self.handshake)?;
        let extended = self.handshake.dialect == Dialect::HalfCloseOffer;
        let acceptance = Handshake {
            dialect: if extended { Dialect::HalfCloseAnswer } else { Dialect::Stock },
            mss: negotiated.mss,
            step: Step::Confirm,
            cookie: self.handshake.cookie,
            ..ours
        };
        Ok(Negotiated { extended, role: Role::Listener(acceptance), ..negotiated })
    }
}
