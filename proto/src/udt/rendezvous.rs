//! The handshake of two ends that dial each other, which opens a way through the NATs of both.

use std::time::Duration;

use super::attempt::Attempt;
use super::terms::Role;
use super::{Config, Terms};
use crate::wire::{ControlKind, Dialect, Handshake, Header, SeqNo, SocketId, Step};
use crate::{Buffer, Discard, Failure, Instant, Outlet, Path};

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
    terms: Option<Terms>,
    attempt: Attempt,
    /// A peer of the other kind gets one more opener, so that it gives up as well.
    owes_last_word: bool,
}

impl Rendezvous {
    /// Starts calling. `id` and `initial_seq` should be hard to guess.
    pub fn new(now: Instant, config: Config, path: Path, id: SocketId, initial_seq: SeqNo) -> Self {
        let opener = Handshake { step: Step::Meet, ..config.offer(path, id, initial_seq) };
        Self { config, opener, terms: None, attempt: Attempt::new(now, GIVE_UP), owes_last_word: false }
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
                self.attempt.outcome = Some(Ok(self.terms.ok_or(Discard::Unexpected)?));
                Ok(())
            }
            Header::Control { .. } => Err(Discard::Unexpected),
        }
    }

    fn on_handshake(&mut self, now: Instant, theirs: Handshake) -> Result<(), Discard> {
        if matches!(theirs.step, Step::Cookie | Step::Refused) {
            return Err(Discard::Unexpected);
        }
        let known = self.terms.filter(|terms| terms.peer_id == theirs.socket_id);
        // Once connected, stock answers in a short form, without its kind and with a wrong window.
        if theirs.socket_type != self.opener.socket_type && theirs.socket_type != 0 {
            self.attempt.outcome = Some(Err(Failure::Refused));
            self.owes_last_word = true;
            return Ok(());
        }
        let terms = known.map_or_else(|| self.agree(&theirs), Ok)?;
        self.terms = Some(terms);
        if known.is_none() || theirs.step == Step::Meet {
            self.attempt.retry_now(now);
        } else {
            self.attempt.outcome = Some(Ok(terms));
        }
        Ok(())
    }

    fn agree(&self, theirs: &Handshake) -> Result<Terms, Discard> {
        let terms = Terms::agree(self.config, &self.opener, theirs)?;
        Ok(Terms {
            peer_seq: theirs.initial_seq,
            // Stock adopts whatever MSS it last heard, which may be that of our opener.
            max_mss: self.opener.mss,
            // Nothing is echoed here, so the offer is its own answer.
            extended: theirs.dialect == Dialect::HalfCloseOffer,
            role: Role::Peer(Handshake { step: Step::Met, mss: terms.mss, ..self.opener }),
            ..terms
        })
    }

    /// Sends our handshake if it is due, and returns the outcome once there is one.
    pub fn transmit<B: Buffer>(
        &mut self,
        now: Instant,
        outlet: &mut impl Outlet<B>,
    ) -> Option<Result<Terms, Failure>> {
        if self.attempt.tick(now) || std::mem::take(&mut self.owes_last_word) {
            let (handshake, to) = match self.terms {
                Some(terms) => {
                    (Handshake { step: Step::Confirm, mss: terms.mss, ..self.opener }, terms.peer_id)
                }
                None => (self.opener, SocketId::LISTENER),
            };
            let mut packet = handshake.emit(to, outlet.allocate());
            outlet.send(&mut packet);
        }
        self.attempt.outcome
    }

    /// When [`transmit`](Self::transmit) must next be called.
    pub fn deadline(&self) -> Instant {
        self.attempt.deadline()
    }
}
