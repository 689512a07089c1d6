//! One attempt to reach a peer: UDT's cookie exchange, and then the Noise handshake.

use std::time::Duration;

use super::noise::{Agreement, Greeting, Identity, Initiator, Prologue, Verdict};
use super::wire::{HELLO, UNREADABLE, WELCOME};
use super::{PublicKey, Trouble};
use crate::wire::{ControlKind, Dialect, HEADER_LEN, Handshake, Header, SocketId, Step, control_packet};
use crate::{Buffer, Discard, Instant, Outlet, Path};

/// The gap between two tries starts here, and doubles.
const FIRST_GAP: Duration = Duration::from_millis(150);
const LONGEST_GAP: Duration = Duration::from_millis(600);
/// How long one step may take.
const PATIENCE: Duration = Duration::from_millis(1500);

/// How the peer answered our hello.
pub(super) enum Answer {
    Session(Agreement, Duration),
    StillUp,
    Refused(Trouble),
}

pub(super) struct Dialer {
    pub(super) id: SocketId,
    pub(super) path: Path,
    request: Handshake,
    peer: PublicKey,
    lane: usize,
    greeting: Greeting,
    /// The cookie and the handshake that it has started.
    hello: Option<(u32, Initiator)>,
    step_began: Instant,
    /// The cookie exchange's round trip.
    rtt: Duration,
    next_try: Instant,
    gap: Duration,
    /// What to report if the attempt fails. Unauthenticated packets can change this, and nothing else.
    pub(super) suspicion: Trouble,
}

impl Dialer {
    pub(super) fn new(
        now: Instant,
        peer: PublicKey,
        lane: usize,
        greeting: Greeting,
        path: Path,
        mtu: usize,
    ) -> Self {
        let request = Handshake {
            dialect: Dialect::TunnelOffer,
            version: Handshake::VERSION,
            socket_type: Handshake::MESSAGES,
            initial_seq: greeting.initial_seq,
            mss: mtu as u32,
            window: lane as u32,
            step: Step::Cookie,
            socket_id: greeting.socket_id,
            cookie: 0,
            address: Handshake::encode_address(path.remote.ip()),
        };
        Self {
            id: greeting.socket_id,
            path,
            request,
            peer,
            lane,
            greeting,
            hello: None,
            step_began: now,
            rtt: Duration::ZERO,
            next_try: now,
            gap: FIRST_GAP,
            suspicion: Trouble::Unanswered,
        }
    }

    pub(super) fn handle(
        &mut self,
        now: Instant,
        identity: &Identity,
        datagram: &[u8],
    ) -> Result<Option<Answer>, Discard> {
        let Header::Control { kind, .. } = Header::parse(datagram)? else { return Err(Discard::Unexpected) };
        match kind {
            ControlKind::Handshake => self.on_cookie(now, identity, &Handshake::parse(datagram)?),
            UNREADABLE => self.suspicion = Trouble::WrongKey,
            WELCOME => {
                let (_, initiator) = self.hello.as_mut().ok_or(Discard::Unexpected)?;
                let agreement = initiator.finish(&datagram[HEADER_LEN..])?;
                return Ok(Some(match agreement.theirs.verdict {
                    Verdict::Accepted => Answer::Session(agreement, self.rtt.min(now - self.step_began)),
                    Verdict::StillUp => Answer::StillUp,
                    Verdict::UnknownKey => Answer::Refused(Trouble::UnknownToPeer),
                    Verdict::Incompatible => Answer::Refused(Trouble::Incompatible),
                }));
            }
            _ => return Err(Discard::Unexpected),
        }
        Ok(None)
    }

    fn on_cookie(&mut self, now: Instant, identity: &Identity, reply: &Handshake) {
        if reply.dialect != Dialect::TunnelAnswer {
            self.suspicion = Trouble::NotATunnel;
        } else if self.hello.is_none()
            && let Ok(initiator) = Initiator::new(
                identity,
                &self.peer,
                &Prologue::new(reply.cookie, self.id, self.lane),
                self.greeting,
            )
        {
            (self.hello, self.rtt) = (Some((reply.cookie, initiator)), now - self.step_began);
            (self.step_began, self.next_try, self.gap) = (now, now, FIRST_GAP);
        }
    }

    pub(super) fn give_up_at(&self) -> Instant {
        self.step_began + PATIENCE + self.rtt
    }

    pub(super) fn deadline(&self) -> Instant {
        self.next_try.min(self.give_up_at())
    }

    pub(super) fn transmit<B: Buffer>(&mut self, now: Instant, outlet: &mut impl Outlet<B>) {
        if now < self.next_try {
            return;
        }
        let mut packet = match &self.hello {
            None => self.request.emit(SocketId::LISTENER, outlet.allocate()),
            Some((cookie, initiator)) => {
                let mut hello = control_packet(
                    outlet.allocate(),
                    HELLO,
                    self.lane as u32,
                    SocketId::LISTENER,
                    &[*cookie, self.id.0],
                );
                initiator.append_message(&mut hello);
                hello
            }
        };
        outlet.send(&mut packet);
        self.next_try = now + self.gap;
        self.gap = (2 * self.gap).min(LONGEST_GAP);
    }
}
