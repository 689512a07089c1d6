//! What a session does with the packets that reach it. Nothing is believed before it has been opened.

use tracing::{debug, trace};

use super::path::BadAck;
use super::promise::Evidence;
use super::{Session, log};
use crate::tunnel::event::{CloseReason, Event, SteeringProbe};
use crate::tunnel::streams::{MIN_WINDOW, Refusal};
use crate::tunnel::wire::{
    Ack, Close, Control, DataHeader, FrameError, Header, PacketNumber, REPAIR_HEADER_LEN, RepairHeader,
    leading_number,
};
use crate::wire::destination;
use crate::{Arrival, Buffer, Discard, Ecn, Instant, Packet, Path, Router};

/// A lane's slack, however small its budget, unless the peer's other lanes have used up that of eight.
const LEAST_SLACK: usize = 256 * 1024;

/// The receive fast path. It takes data packets that come by a session's own path, as
/// [`Endpoint::handle`](crate::tunnel::Endpoint::handle) would. They need no look-up, and cause no events but
/// those about streams.
pub struct FastPath<'a, B>(pub(in crate::tunnel) &'a mut Session<B>);

impl<B: Buffer> FastPath<'_, B> {
    /// Whether the datagram that starts with `bytes` is such a packet.
    #[inline]
    pub fn takes(&self, bytes: &[u8]) -> bool {
        destination(bytes) == Ok(self.0.id) && matches!(Header::parse(bytes), Ok(Header::Data(_)))
    }

    /// Takes one, which came with `ecn`.
    #[inline(always)]
    pub fn handle(
        &mut self,
        now: Instant,
        datagram: Packet<B>,
        ecn: Ecn,
        router: &mut impl Router<B>,
    ) -> Result<(), Discard> {
        let Header::Data(header) = Header::parse(&datagram)? else { return Err(Discard::Unexpected) };
        self.0.on_data(now, header, datagram, ecn)?;
        self.0.ack_if_overdue(now, router);
        Ok(())
    }
}

impl<B: Buffer> Session<B> {
    pub(in crate::tunnel) fn handle(
        &mut self,
        now: Instant,
        arrival: Arrival<B>,
        router: &mut impl Router<B>,
    ) -> Result<(), Discard> {
        let Arrival { path, ecn, mut datagram } = arrival;
        match Header::parse(&datagram)? {
            Header::Data(header) => self.on_data(now, header, datagram, ecn)?,
            Header::Control(header) => {
                self.protection.open_control(header, &mut datagram)?;
                self.on_control(now, header.control, path, datagram, router)?;
                if header.control == Control::SteeringProbe {
                    return Ok(());
                }
            }
        }
        // The peer lags behind when we move to another port, which is no reason to move back.
        if path.local.port() == self.addresses().local.port() {
            self.on_heard_by(now, path);
        }
        self.ack_if_overdue(now, router);
        Ok(())
    }

    #[inline]
    fn ack_if_overdue(&mut self, now: Instant, router: &mut impl Router<B>) {
        if self.path.received.is_overdue() {
            self.send_ack(now, &mut router.sink(self.addresses()));
        }
    }

    #[inline(always)]
    fn on_data(
        &mut self,
        now: Instant,
        header: DataHeader,
        mut packet: Packet<B>,
        ecn: Ecn,
    ) -> Result<(), Discard> {
        let number =
            self.protection.expand(header.seq, self.path.received.frontier()).ok_or(Discard::Unauthentic)?;
        self.path.received.admits(number)?;
        self.protection.open_data(header.epoch, number, &mut packet)?;
        log::payload("received", number, &packet);
        self.on_payload(now, number, packet, header.repairs_may_follow)?;
        self.path.received.count_ecn(ecn);
        Ok(())
    }

    /// A peer that keeps to its budget is within this much of the promise, and so are the overheads of its
    /// full packets.
    fn slack(&self) -> usize {
        self.promised() / 14 + if self.others.excess < 8 * LEAST_SLACK { LEAST_SLACK } else { 0 }
    }

    /// Beyond either limit, only data is taken that lets readers go on, since that is what frees memory.
    #[inline(always)]
    fn has_room_for(&self, payload: &[u8]) -> bool {
        let (held, slack) = (self.streams.held(), self.slack());
        let is_overdrawn = held.bytes > self.promised() + slack + self.streams.len() * MIN_WINDOW as usize;
        (!is_overdrawn && held.overhead <= slack) || self.streams.is_in_order(payload, is_overdrawn)
    }

    #[inline(always)]
    fn on_payload(
        &mut self,
        now: Instant,
        number: PacketNumber,
        payload: Packet<B>,
        repairs_may_follow: bool,
    ) -> Result<(), Discard> {
        let bytes = match self.streams.validate(&payload) {
            Ok(bytes) => bytes,
            Err(refusal) => return self.refuse(number, refusal),
        };
        if bytes > 0 && !self.has_room_for(&payload) {
            return self.refuse(number, Refusal::NoRoom);
        }
        self.promise.on_arrived(bytes);
        self.path.received.record(now, number, self.path.rtt.min());
        if repairs_may_follow {
            self.decoder.keep(now, number, payload.clone());
        }
        self.streams.on_payload(payload);
        Ok(())
    }

    /// A refused payload is not acknowledged, so it comes again. That cures a lack of room but never a frame
    /// that we cannot take, so such a frame ends the session (as in RFC 9000, section 12.4).
    #[cold]
    fn refuse(&mut self, number: PacketNumber, refusal: Refusal) -> Result<(), Discard> {
        debug!(
            packet = number.0,
            ?refusal,
            held = self.streams.held().total(),
            promised = self.promised(),
            "packet refused"
        );
        let reason = match refusal {
            Refusal::NoRoom => return Err(Discard::NoRoom),
            Refusal::Frame(_) if !self.negotiated.has_extensible_frames() => return Err(Discard::Malformed),
            Refusal::Frame(FrameError::Unknown(kind)) => CloseReason::UnknownFrame(kind),
            Refusal::Frame(FrameError::Malformed(kind)) => CloseReason::MalformedFrame(kind),
        };
        // No error is returned: the host transmits, and so closes, only on a lane that has taken a packet.
        self.close_reason.get_or_insert(reason);
        Ok(())
    }

    #[inline(never)]
    fn on_control(
        &mut self,
        now: Instant,
        control: Control,
        path: Path,
        body: Packet<B>,
        router: &mut impl Router<B>,
    ) -> Result<(), Discard> {
        match control {
            Control::Ack => self.on_ack(now, &body)?,
            Control::Ping => self.path.received.on_ping(now, leading_number(&body)?),
            Control::Challenge => {
                // The response takes the path that the challenge came by (RFC 9000, section 8.2.2).
                let number = leading_number(&body)?;
                self.protection.send_number(Control::Response, number, &mut router.sink(path));
            }
            Control::Response => {
                self.path.on_response(now, path, leading_number(&body)?, || router.mtu(path));
                self.update_stream_limits(now);
            }
            Control::Skip => {
                let number = PacketNumber(leading_number(&body)?);
                self.path.received.admits(number)?;
                self.path.received.record(now, number, self.path.rtt.min());
            }
            Control::Repair => self.on_repair(now, body)?,
            Control::Close => self.on_close(&body),
            Control::SteeringProbe => {
                let probe = SteeringProbe::from_repr(leading_number(&body)?).ok_or(Discard::Unexpected)?;
                self.steering_probe = Some(Event::SteeringProbe(path, probe));
            }
        }
        Ok(())
    }

    fn on_close(&mut self, body: &[u8]) {
        let close = if self.negotiated.has_extensible_frames() { Close::parse(body) } else { Close::Plain };
        self.close_reason.get_or_insert(match close {
            Close::Plain => CloseReason::Closed,
            Close::Frame(FrameError::Unknown(kind)) => CloseReason::FrameUnknownToPeer(kind),
            Close::Frame(FrameError::Malformed(kind)) => CloseReason::FrameMalformedToPeer(kind),
            Close::Other(reason) => CloseReason::PeerError(reason),
        });
    }

    fn on_repair(&mut self, now: Instant, mut body: Packet<B>) -> Result<(), Discard> {
        let header = RepairHeader::parse(&body)?;
        body.advance(REPAIR_HEADER_LEN);
        let first =
            self.protection.expand(header.first, self.path.received.frontier()).ok_or(Discard::Malformed)?;
        let run = first..first + u64::from(header.packets);
        trace!(first = first.0, packets = header.packets, index = header.index, "repair received");
        if PacketNumber::each(&run).all(|number| self.path.received.has(number)) {
            return Ok(());
        }
        for (number, payload) in self.decoder.on_repair(now, run, header, body)? {
            if self.path.received.admits(number).is_ok() {
                log::payload("rebuilt from repairs", number, &payload);
                self.on_payload(now, number, payload, true)?;
                self.path.received.on_rebuilt();
                self.packets_rebuilt += 1;
            }
        }
        Ok(())
    }

    fn on_ack(&mut self, now: Instant, body: &[u8]) -> Result<(), Discard> {
        let (mut ack, ranges) = Ack::parse(body)?;
        // Without the feature, these are surplus bytes. With it, a peer that leaves them out has counted nothing.
        ack.ect = self.negotiated.has_ecn_counts().then(|| ack.ect.unwrap_or_default());
        let on_lost = |number, datagram: &Packet<B>| log::sealed("lost", number, datagram, &self.protection);
        let fates = match self.path.on_ack(now, &ack, ranges, &mut self.random, on_lost) {
            Ok(fates) => fates,
            Err(BadAck::Impossible) => return Err(Discard::Unexpected),
            Err(BadAck::Optimistic) => {
                self.close_reason = Some(CloseReason::FalseAck);
                return Ok(());
            }
        };
        self.peer_budget = u64::from(ack.budget) * 1024;
        self.is_peer_draining |= ack.is_draining;
        self.protection.on_epoch_acknowledged(ack.epoch);
        self.encoder.planner.observe(fates.arrived, fates.lost);
        self.update_stream_limits(now);

        let span = self.path.sent.span();
        let ready_at = self.streams.ready_at(self.busy_at());
        self.progress.on_ack(now, span.start, !span.is_empty() || ready_at.is_some_and(|at| at <= now));
        let evidence = Evidence {
            delivered: self.path.sent.latest_delivered(),
            first_missing: self.path.received.next(),
            frontier: self.path.received.frontier(),
            held: self.streams.held().bytes,
            streams: self.streams.len(),
            per_packet: self.per_packet(),
        };
        if self.promise.on_ack(now, &evidence) {
            self.path.received.ack_now(now);
        }
        Ok(())
    }
}
