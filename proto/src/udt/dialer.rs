//! The client's side of the cookie handshake.

use std::time::Duration;

use super::attempt::Attempt;
use super::{Config, Negotiated};
use crate::wire::{Dialect, Handshake, SeqNo, SocketId, Step};
use crate::{Buffer, Discard, Failure, Instant, PacketSink, Path};

const GIVE_UP: Duration = Duration::from_secs(5);
/// A stock listener's cookies all die when its minute turns, so after this many tries we ask for another.
const TRIES_PER_COOKIE: u32 = 6;

/// A connection attempt.
#[derive(Debug)]
pub struct Dialer {
    config: Config,
    request: Handshake,
    /// How often `request` has been sent, and when it was first.
    tries: u32,
    first_try: Instant,
    attempt: Attempt,
}

impl Dialer {
    /// Starts dialling. `id` and `initial_seq` should be hard to guess.
    pub fn new(now: Instant, config: Config, path: Path, id: SocketId, initial_seq: SeqNo) -> Self {
        let request = config.offer(path, id, initial_seq);
        Self { config, request, tries: 0, first_try: now, attempt: Attempt::new(now, GIVE_UP) }
    }

    /// Takes a datagram that the listener addressed to us.
    pub fn handle(&mut self, now: Instant, datagram: &[u8]) -> Result<(), Discard> {
        let reply = Handshake::parse(datagram)?;
        if reply.initial_seq != self.request.initial_seq {
            return Err(Discard::Unexpected);
        }
        match reply.step {
            Step::Cookie if self.request.step == Step::Confirm && reply.cookie == self.request.cookie => {}
            Step::Cookie => {
                self.move_to(now, Step::Confirm, reply.cookie);
                self.attempt.retry_now(now);
            }
            Step::Meet | Step::Met => return Err(Discard::Unexpected),
            Step::Refused => self.attempt.outcome = Some(Err(Failure::Refused)),
            Step::Confirm => {
                self.attempt.outcome = Some(Ok(Negotiated {
                    extended: reply.dialect == Dialect::HalfCloseAnswer,
                    // After a repeat this overestimates, which is the safe side for a first guess.
                    rtt: (self.request.step == Step::Confirm).then(|| now - self.first_try),
                    ..Negotiated::agree(self.config, &self.request, &reply)?
                }));
            }
        }
        Ok(())
    }

    fn move_to(&mut self, now: Instant, step: Step, cookie: u32) {
        self.request.step = step;
        self.request.cookie = cookie;
        self.tries = 0;
        self.first_try = now;
    }

    /// Sends the current request if it is due, and returns the outcome once there is one.
    pub fn transmit<B: Buffer>(
        &mut self,
        now: Instant,
        sink: &mut impl PacketSink<B>,
    ) -> Option<Result<Negotiated, Failure>> {
        if self.attempt.tick(now) {
            if self.tries == TRIES_PER_COOKIE {
                self.move_to(now, Step::Cookie, 0);
            }
            let mut request = self.request.emit(SocketId::LISTENER, sink.allocate());
            sink.send(&mut request);
            self.tries += 1;
        }
        self.attempt.outcome
    }

    /// When [`transmit`](Self::transmit) must next be called.
    pub fn deadline(&self) -> Instant {
        self.attempt.deadline()
    }
}
