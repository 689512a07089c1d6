//! One attempt to reach a peer: UDT's cookie exchange, and then the Noise handshake.

use std::time::Duration;

use super::noise::{Established, Identity, Initiator, Prologue};
use super::parameters::{TransportParameters, Verdict};
use crate::tunnel::config::PublicKey;
use crate::tunnel::event::DialError;
use crate::tunnel::wire::{Hello, UNREADABLE, WELCOME};
use crate::wire::{ControlKind, Dialect, HEADER_LEN, Handshake, Header, SocketId, Step};
use crate::{Buffer, Discard, Instant, PacketSink, Path};

/// The gap between two tries starts here, and doubles.
const FIRST_GAP: Duration = Duration::from_millis(150);
const LONGEST_GAP: Duration = Duration::from_millis(600);
/// How long one step may take.
const STEP_TIMEOUT: Duration = Duration::from_millis(1500);

/// How the peer answered our hello.
pub(in crate::tunnel) enum Answer {
    Accepted { handshake: Established, rtt: Duration },
    StillUp,
    Refused(DialError),
}

pub(in crate::tunnel) struct Dialer {
    pub(in crate::tunnel) id: SocketId,
    pub(in crate::tunnel) path: Path,
    request: Handshake,
    peer: PublicKey,
    lane: usize,
    ours: TransportParameters,
    /// The cookie and the handshake that it has started.
    hello: Option<(u32, Initiator)>,
    step_began: Instant,
    /// The cookie exchange's round trip.
    rtt: Duration,
    next_try: Instant,
    gap: Duration,
    /// What to report if the attempt fails. Unauthenticated packets can change this, and nothing else.
    pub(in crate::tunnel) likely_error: DialError,
}

impl Dialer {
    pub(in crate::tunnel) fn new(
        now: Instant,
        peer: PublicKey,
        lane: usize,
        ours: TransportParameters,
        path: Path,
        mtu: usize,
    ) -> Self {
        let request = Handshake {
            dialect: Dialect::TunnelOffer,
            version: Handshake::VERSION,
            socket_type: Handshake::MESSAGES,
            initial_seq: ours.initial_seq,
            mss: mtu as u32,
            window: lane as u32,
            step: Step::Cookie,
            socket_id: ours.socket_id,
            cookie: 0,
            address: Handshake::encode_address(path.remote.ip()),
        };
        Self {
            id: ours.socket_id,
            path,
            request,
            peer,
            lane,
            ours,
            hello: None,
            step_began: now,
            rtt: Duration::ZERO,
            next_try: now,
            gap: FIRST_GAP,
            likely_error: DialError::Unanswered,
        }
    }

    pub(in crate::tunnel) fn handle(
        &mut self,
        now: Instant,
        identity: &Identity,
        datagram: &[u8],
    ) -> Result<Option<Answer>, Discard> {
        let Header::Control { kind, .. } = Header::parse(datagram)? else { return Err(Discard::Unexpected) };
        match kind {
            ControlKind::Handshake => self.on_cookie(now, identity, &Handshake::parse(datagram)?),
            UNREADABLE => self.likely_error = DialError::WrongKey,
            WELCOME => {
                let (_, initiator) = self.hello.as_mut().ok_or(Discard::Unexpected)?;
                let handshake = initiator.finish(&datagram[HEADER_LEN..])?;
                return Ok(Some(match handshake.theirs.verdict {
                    Verdict::Accepted => {
                        Answer::Accepted { handshake, rtt: self.rtt.min(now - self.step_began) }
                    }
                    Verdict::StillUp => Answer::StillUp,
                    Verdict::UnknownKey => Answer::Refused(DialError::UnknownToPeer),
                    Verdict::Incompatible => Answer::Refused(DialError::Incompatible),
                }));
            }
            _ => return Err(Discard::Unexpected),
        }
        Ok(None)
    }

    fn on_cookie(&mut self, now: Instant, identity: &Identity, reply: &Handshake) {
        if reply.dialect != Dialect::TunnelAnswer {
            self.likely_error = DialError::NotATunnel;
        } else if self.hello.is_none()
            && let Ok(initiator) = Initiator::new(
                identity,
                &self.peer,
                &Prologue::new(reply.cookie, self.id, self.lane),
                self.ours,
            )
        {
            self.hello = Some((reply.cookie, initiator));
            self.rtt = now - self.step_began;
            self.step_began = now;
            self.next_try = now;
            self.gap = FIRST_GAP;
        }
    }

    pub(in crate::tunnel) fn give_up_at(&self) -> Instant {
        self.step_began + STEP_TIMEOUT + self.rtt
    }

    pub(in crate::tunnel) fn deadline(&self) -> Instant {
        self.next_try.min(self.give_up_at())
    }

    pub(in crate::tunnel) fn transmit<B: Buffer>(&mut self, now: Instant, sink: &mut impl PacketSink<B>) {
        if now < self.next_try {
            return;
        }
        let mut packet = match &self.hello {
            None => self.request.emit(SocketId::LISTENER, sink.allocate()),
            Some((cookie, initiator)) => {
                Hello { lane: self.lane, cookie: *cookie, dialler: self.id, message: initiator.message() }
                    .emit(sink.allocate())
            }
        };
        sink.send(&mut packet);
        self.next_try = now + self.gap;
        self.gap = (2 * self.gap).min(LONGEST_GAP);
    }
}
