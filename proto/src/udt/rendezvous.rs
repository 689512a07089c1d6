//! The handshake of two ends that dial each other, which opens a way through the NATs of both.

use std::time::Duration;

use super::attempt::Attempt;
use super::negotiation::Role;
use super::{Config, Negotiated};
use crate::wire::{ControlKind, Dialect, Handshake, Header, SeqNo, SocketId, Step};
use crate::{Buffer, Discard, Failure, Instant, PacketSink, Path};

const GIVE_UP: Duration = Duration::from_secs(30);

/// Whether a datagram that names no socket is for a [`Rendezvous`] rather than for a listener.
pub fn is_rendezvous(datagram: &[u8]) -> bool {
    Handshake::parse(datagram).is_ok_and(|handshake| handshake.step == Step::Meet)
}

/// An attempt to meet a peer.
#[derive(Debug)]
pub struct Rendezvous {
    config: Config,
    /// As we first sent it.
    opener: Handshake,
    /// What is known once the peer has been heard.
    negotiated: Option<Negotiated>,
    attempt: Attempt,
    /// A peer of the other kind gets one more opener, so that it gives up as well.
    owes_last_word: bool,
}

impl Rendezvous {
    /// Starts calling. `id` and `initial_seq` should be hard to guess.
    pub fn new(now: Instant, config: Config, path: Path, id: SocketId, initial_seq: SeqNo) -> Self {
        let opener = Handshake { step: Step::Meet, ..config.offer(path, id, initial_seq) };
        Self { config, opener, negotiated: None, attempt: Attempt::new(now, GIVE_UP), owes_last_word: false }
    }

    /// Takes a datagram from the peer's address, addressed to us or to nobody.
    pub fn handle(&mut self, now: Instant, datagram: &[u8]) -> Result<(), Discard> {
        if self.attempt.outcome.is_some() {
            return Ok(());
        }
        match Header::parse(datagram)? {
            Header::Control { kind: ControlKind::Handshake, .. } => {
                self.on_handshake(now, Handshake::parse(datagram)?)
            }
            // The peer is connected already, and its last handshake was lost.
            Header::Data(_) | Header::Control { kind: ControlKind::Keepalive, .. } => {
                self.attempt.outcome = Some(Ok(self.negotiated.ok_or(Discard::Unexpected)?));
                Ok(())
            }
            Header::Control { .. } => Err(Discard::Unexpected),
        }
    }

    fn on_handshake(&mut self, now: Instant, theirs: Handshake) -> Result<(), Discard> {
        if matches!(theirs.step, Step::Cookie | Step::Refused) {
            return Err(Discard::Unexpected);
        }
        let known = self.negotiated.filter(|negotiated| negotiated.peer_id == theirs.socket_id);
        // Once connected, stock answers in a short form, without its kind and with a wrong window.
        if theirs.socket_type != self.opener.socket_type && theirs.socket_type != 0 {
            self.attempt.outcome = Some(Err(Failure::Refused));
            self.owes_last_word = true;
            return Ok(());
        }
        let negotiated = known.map_or_else(|| self.agree(&theirs), Ok)?;
        self.negotiated = Some(negotiated);
        if known.is_none() || theirs.step == Step::Meet {
            self.attempt.retry_now(now);
        } else {
            self.attempt.outcome = Some(Ok(negotiated));
        }
        Ok(())
    }

    fn agree(&self, theirs: &Handshake) -> Result<Negotiated, Discard> {
        let negotiated = Negotiated::agree(self.config, &self.opener, theirs)?;
        Ok(Negotiated {
            peer_seq: theirs.initial_seq,
            // Stock adopts whatever MSS it last heard, which may be that of our opener.
            max_mss: self.opener.mss,
            // Nothing is echoed here, so the offer is its own answer.
            extended: theirs.dialect == Dialect::HalfCloseOffer,
            role: Role::Peer(Handshake { step: Step::Met, mss: negotiated.mss, ..self.opener }),
            ..negotiated
        })
    }

    /// Sends our handshake if it is due, and returns the outcome once there is one.
    pub fn transmit<B: Buffer>(
        &mut self,
        now: Instant,
        sink: &mut impl PacketSink<B>,
    ) -> Option<Result<Negotiated, Failure>> {
        if self.attempt.tick(now) || std::mem::take(&mut self.owes_last_word) {
            let (handshake, to) = match self.negotiated {
                Some(negotiated) => (
                    Handshake { step: Step::Confirm, mss: negotiated.mss, ..self.opener },
                    negotiated.peer_id,
                ),
                None => (self.opener, SocketId::LISTENER),
            };
            let mut packet = handshake.emit(to, sink.allocate());
            sink.send(&mut packet);
        }
        self.attempt.outcome
    }

    /// When [`transmit`](Self::transmit) must next be called.
    pub fn deadline(&self) -> Instant {
        self.attempt.deadline()
    }
}
