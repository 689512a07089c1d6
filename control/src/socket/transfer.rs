//! Sending and receiving, of streams and of messages.

use std::io;
use std::time::{Duration, Instant};

use longhaul_datapath::socket::{Readiness, Refusal};
use longhaul_proto::udt;

use super::wait::{deadline, wait_for};
use super::{Error, ErrorCode, Kind, Result, Socket};

/// How a message is delivered. By default it is reliable, and may overtake earlier ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delivery {
    /// For how long after its first packet has left its losses are repaired. Each packet is sent at least once.
    pub ttl: Option<Duration>,
    /// Whether it waits until all earlier messages have been delivered or given up.
    pub in_order: bool,
}

/// How long a call may wait.
#[derive(Clone, Copy)]
pub(super) enum Patience {
    None,
    Until(Instant),
    Endless,
}

impl Patience {
    fn new(blocks: bool, timeout: Option<Duration>) -> Self {
        if blocks { deadline(timeout).map_or(Self::Endless, Self::Until) } else { Self::None }
    }
}

impl Socket {
    /// Queues as much of `bytes` as fits the send buffer, and returns how much that was.
    pub fn send(&self, bytes: &[u8]) -> Result<usize> {
        self.send_within(self.send_patience(Kind::Stream)?, bytes, None)
    }

    /// Takes what has arrived, as far as it fits. Returns 0 once the peer has closed or finished and all that it
    /// sent has been read; any other end is [`ErrorCode::ConnectionLost`].
    pub fn recv(&self, buffer: &mut [u8]) -> Result<usize> {
        self.receive_within(self.receive_patience(Kind::Stream)?, buffer)
    }

    /// Queues `message` whole or not at all. An empty one is not sent.
    pub fn send_message(&self, message: &[u8], delivery: Delivery) -> Result<()> {
        self.send_within(self.send_patience(Kind::Messages)?, message, Some(delivery)).map(drop)
    }

    /// Takes one message, discards what of it does not fit, and returns the length kept. The end is as for
    /// [`recv`](Self::recv).
    pub fn recv_message(&self, buffer: &mut [u8]) -> Result<usize> {
        self.receive_within(self.receive_patience(Kind::Messages)?, buffer)
    }

    /// Ends our direction after what was sent, and goes on receiving.
    ///
    /// Only Longhaul understands a half-close. With any other peer the whole connection is closed instead, once
    /// that peer has had nothing to send for 5 s.
    pub fn finish(&self) -> Result<()> {
        drop(self.begin()?);
        self.endpoint.finish().map_err(|refusal| Error::refused(refusal, ErrorCode::SendWouldBlock))
    }

    /// Succeeds once the peer has acknowledged everything, and fails if the connection ends first. It blocks as
    /// sending does.
    pub fn wait_delivered(&self) -> Result<()> {
        let (patience, interest) =
            (self.send_patience(self.kind())?, Readiness::DELIVERED | Readiness::ERROR);
        self.persist(patience, interest, ErrorCode::SendWouldBlock, || self.endpoint.check_delivered())
    }

    /// `UDT_SNDDATA`: bytes that were sent and are not yet acknowledged.
    pub fn unacknowledged(&self) -> usize {
        self.endpoint.unacknowledged()
    }

    /// `UDT_RCVDATA`: bytes that can be received now.
    pub fn unread(&self) -> usize {
        self.endpoint.unread()
    }

    fn require(&self, kind: Kind) -> Result<()> {
        match self.kind() {
            own if own == kind => Ok(()),
            Kind::Stream => Err(ErrorCode::IsStream.into()),
            Kind::Messages => Err(ErrorCode::IsMessages.into()),
        }
    }

    pub(super) fn send_patience(&self, kind: Kind) -> Result<Patience> {
        let (options, _) = self.begin()?;
        self.require(kind).map(|()| Patience::new(options.blocking_send, options.send_timeout))
    }

    pub(super) fn receive_patience(&self, kind: Kind) -> Result<Patience> {
        let (options, _) = self.begin()?;
        self.require(kind).map(|()| Patience::new(options.blocking_receive, options.receive_timeout))
    }

    pub(super) fn send_within(
        &self,
        patience: Patience,
        bytes: &[u8],
        message: Option<Delivery>,
    ) -> Result<usize> {
        let message = message.map(|Delivery { ttl, in_order }| udt::Delivery { ttl, in_order });
        self.persist(patience, Readiness::WRITE, ErrorCode::SendWouldBlock, || {
            self.endpoint.send(bytes, message)
        })
    }

    pub(super) fn receive_within(&self, patience: Patience, buffer: &mut [u8]) -> Result<usize> {
        self.persist(patience, Readiness::READ, ErrorCode::ReceiveWouldBlock, || {
            self.endpoint.receive(buffer)
        })
    }

    fn persist<T>(
        &self,
        patience: Patience,
        interest: Readiness,
        would_block: ErrorCode,
        mut attempt: impl FnMut() -> Result<T, Refusal>,
    ) -> Result<T> {
        loop {
            let deadline = match (attempt(), patience) {
                (Err(Refusal::WouldBlock), Patience::Until(deadline)) => Some(deadline),
                (Err(Refusal::WouldBlock), Patience::Endless) => None,
                (outcome, _) => return outcome.map_err(|refusal| Error::refused(refusal, would_block)),
            };
            if !wait_for(&self.endpoint, interest, deadline) {
                return Err(ErrorCode::TimedOut.into());
            }
        }
    }
}

impl io::Read for &Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(self.recv(buffer)?)
    }
}

impl io::Write for &Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(self.send(bytes)?)
    }

    /// Nothing is held back, so there is nothing to do. It is [`Socket::close`] that waits for delivery.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl io::Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self).read(buffer)
    }
}

impl io::Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&*self).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        (&*self).flush()
    }
}
