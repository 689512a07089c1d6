//! What a connection offers the socket library beyond a byte stream.

use std::collections::VecDeque;

use super::{Connection, Phase};
use crate::congestion::{Event, Rate};
use crate::udt::{Counts, CustomMessage, Delivery, Gauges, Statistics};
use crate::wire::{ControlKind, control_packet};
use crate::{Buffer, Ending, Failure, Instant, Outlet, Packet};

/// The only code that stock puts into a peer-error packet.
const FILE_ERROR: u32 = 4000;

impl<B: Buffer> Connection<B> {
    /// Like [`write`](crate::Stream::write), for the next packet of a message.
    pub fn write_message_part(&mut self, payload: Packet<B>, delivery: Delivery, is_last: bool) {
        if !self.has_ended() {
            self.sender.write_message_part(payload, delivery, is_last);
        }
    }

    /// The packets of the next message that may be read.
    pub fn take_message(&mut self) -> Option<VecDeque<Packet<B>>> {
        self.receiver.assembly.pop()
    }

    /// Ends both directions once the peer has all that was written, whatever it has yet to send.
    pub fn close(&mut self) {
        self.closing.close();
    }

    /// Resets the connection without waiting for anything.
    pub fn abort(&mut self, now: Instant) {
        if !self.has_ended() {
            self.end(now, Some(Failure::Reset));
        }
    }

    /// Whether it is over in both directions.
    pub fn has_ended(&self) -> bool {
        matches!(self.phase, Phase::Ended { .. })
    }

    /// Why the peer's data may be incomplete. A peer that closes with only our data outstanding is no reason.
    pub fn receive_failure(&self) -> Option<Failure> {
        match self.phase {
            Phase::Ended { ending: Ending::Cut(Failure::Truncated), .. } if !self.receiver.has_gaps() => None,
            _ if self.closing.peer_end == Some(self.receiver.next()) => None,
            Phase::Ended { ending: Ending::Cut(failure), .. } => Some(failure),
            _ => None,
        }
    }

    /// Bytes written that the peer has not acknowledged.
    pub fn unacknowledged(&self) -> usize {
        self.sender.unacknowledged()
    }

    /// Whether the peer's application can read all that was written, and knows of a finish that it can be told.
    pub fn is_delivered(&self) -> bool {
        match self.phase {
            Phase::Ended { ending, .. } => ending == Ending::Finished || self.unacknowledged() == 0,
            _ => self.sender.is_readable_by_peer() && self.closing.notice_at().is_none(),
        }
    }

    /// Limits the sending rate, whatever the controller says.
    pub fn set_cap(&mut self, cap: Option<Rate>) {
        self.sender.min_period = cap.map(|cap| cap.time_for(self.terms.mss as usize)).unwrap_or_default();
    }

    /// Whether the peer has said, since the last call, that it could not store what we sent.
    pub fn take_peer_error(&mut self) -> bool {
        std::mem::take(&mut self.has_peer_error)
    }

    /// Whether packets other than handshakes may be sent.
    pub fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Open)
    }

    /// Tells the peer, once, that we could not store what it sent.
    pub fn send_peer_error(&self, outlet: &mut impl Outlet<B>) {
        self.send_control(ControlKind::PeerError, FILE_ERROR, 0, outlet);
    }

    /// Sends a user-defined control packet, if it fits one.
    pub fn send_custom(&self, message: &CustomMessage<'_>, outlet: &mut impl Outlet<B>) {
        if message.body.len() <= self.terms.payload() {
            let (kind, pad) =
                (ControlKind::User(message.subtype), if message.body.is_empty() { &[0][..] } else { &[] });
            let mut packet = control_packet(outlet.allocate(), kind, message.info, self.terms.peer_id, pad);
            packet.append(message.body);
            outlet.send(&mut packet);
        }
    }

    /// What it has done and measured.
    pub fn statistics(&self) -> Statistics {
        let theirs = &self.receiver.counts;
        Statistics {
            counts: Counts {
                received: theirs.received,
                receive_losses: theirs.receive_losses,
                acks_sent: theirs.acks_sent,
                naks_sent: theirs.naks_sent,
                ..self.sender.counts
            },
            gauges: Gauges { rtt: self.rtt.smoothed(), ..self.sender.gauges(&self.terms) },
        }
    }

    /// Tells the controller of `event`, and first of the state that it led to.
    pub(super) fn announce(&mut self, event: Event<'_>) {
        let statistics = self.statistics();
        self.sender.controller.on_statistics(&statistics);
        self.sender.controller.on_event(event);
    }
}
