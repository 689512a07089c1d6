//! What a session does with the packets that reach it. Nothing is believed before it has been opened.

use super::mtu::Mtu;
use super::transmit::MtuProbe;
use super::{Decoy, LINK_OVERHEAD, NOMINAL_PACKET, Session};
use crate::congestion;
use crate::tunnel::keys::Slot;
use crate::tunnel::repair::{REPAIR_HEADER_LEN, RepairHeader};
use crate::tunnel::wire::{Ack, Control, FLAG_REPAIRS, leading_number};
use crate::tunnel::{Arrival, Event, Loss, Router, Survey};
use crate::wire::{ControlKind, DataHeader, Header};
use crate::{Buffer, Discard, Instant, Packet, Path};

/// A lane's slack, however small its budget, unless the peer's other lanes have used up that of eight.
const LEAST_SLACK: usize = 256 * 1024;

impl<B: Buffer> Session<B> {
    pub(in crate::tunnel) fn handle(
        &mut self,
        now: Instant,
        arrival: Arrival<B>,
        router: &mut impl Router<B>,
    ) -> Result<(), Discard> {
        let Arrival { path, congested, mut datagram } = arrival;
        match Header::parse(&datagram)? {
            Header::Data(header) => self.on_data(now, header, datagram, congested)?,
            Header::Control { kind: ControlKind::User(subtype), .. } => {
                let control = Control::from_repr(subtype).ok_or(Discard::Unexpected)?;
                self.channel.open_control(&mut datagram)?;
                self.on_control(now, control, path, datagram, router)?;
                if control == Control::Survey {
                    return Ok(());
                }
            }
            Header::Control { .. } => return Err(Discard::Unauthentic),
        }
        // The peer lags behind when we move to another port, which is no reason to move back.
        if path.local.port() == self.path().local.port() {
            self.consider(now, path);
        }
        self.ack_if_overdue(now, router);
        Ok(())
    }

    #[inline]
    pub(super) fn ack_if_overdue(&mut self, now: Instant, router: &mut impl Router<B>) {
        if self.arrivals.is_overdue() {
            self.send_ack(now, &mut router.outlet(self.path()));
        }
    }

    #[inline(always)]
    pub(super) fn on_data(
        &mut self,
        now: Instant,
        header: DataHeader,
        mut packet: Packet<B>,
        congested: bool,
    ) -> Result<(), Discard> {
        let number = self
            .channel
            .their_start
            .packet_number(header.seq, self.arrivals.frontier())
            .ok_or(Discard::Unauthentic)?;
        self.arrivals.admits(number)?;
        self.channel.opener.open(header.message as u16, Slot::Data(number), &mut packet)?;
        self.accept(now, number, packet, header.timestamp & FLAG_REPAIRS != 0)?;
        self.arrivals.marked = self.arrivals.marked.wrapping_add(congested.into());
        Ok(())
    }

    /// Held beyond the budget before data is refused. The sender's accounts lag ours, and omit overheads.
    fn slack(&self) -> usize {
        self.budget / 8 + if self.others.excess < 8 * LEAST_SLACK { LEAST_SLACK } else { 0 }
    }

    /// A refused payload is not acknowledged, so it will come again.
    #[inline(always)]
    fn accept(
        &mut self,
        now: Instant,
        number: u64,
        payload: Packet<B>,
        is_protected: bool,
    ) -> Result<(), Discard> {
        let bytes = self.streams.vet(&payload)?;
        // Filling a hole is what frees memory, so that gets twice the slack.
        let allowance = self.slack() << u8::from(number < self.arrivals.frontier());
        if bytes > 0 && self.streams.held() > self.budget + allowance {
            return Err(Discard::NoRoom);
        }
        self.arrivals.record(now, number, self.rtt.min());
        if is_protected {
            self.decoder.keep(now, number, payload.clone());
        }
        self.streams.on_payload(payload);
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
            Control::Ping => self.arrivals.on_ping(now, leading_number(&body)?),
            Control::Challenge => {
                _ = self.channel.send_number(
                    Control::Response,
                    leading_number(&body)?,
                    &mut router.outlet(path),
                )
            }
            Control::Response => self.on_response(now, path, leading_number(&body)?, router),
            Control::Skip => {
                let number = leading_number(&body)?;
                self.arrivals.admits(number)?;
                self.arrivals.record(now, number, self.rtt.min());
            }
            Control::Repair => self.on_repair(now, body)?,
            Control::Close => self.loss = self.loss.or(Some(Loss::Closed)),
            Control::Survey => {
                let survey = Survey::from_repr(leading_number(&body)?).ok_or(Discard::Unexpected)?;
                self.survey = Some(Event::Survey(path, survey));
            }
        }
        Ok(())
    }

    fn on_response(&mut self, now: Instant, path: Path, number: u64, router: &mut impl Router<B>) {
        let old = self.path();
        if let Some(probe) = MtuProbe::from_number(number, now) {
            self.mtu.on_answer(now, probe.sent_at, probe.size);
        } else if self.migration.on_response(path, number) && path.local != old.local {
            self.mtu = Mtu::new(now, router.mtu(path));
        }
        self.update_limits();
    }

    fn on_repair(&mut self, now: Instant, mut body: Packet<B>) -> Result<(), Discard> {
        let header = RepairHeader::parse(&body)?;
        body.advance(REPAIR_HEADER_LEN);
        let first = self
            .channel
            .their_start
            .packet_number(header.first, self.arrivals.frontier())
            .ok_or(Discard::Malformed)?;
        let run = first..first + u64::from(header.packets);
        if run.clone().all(|number| self.arrivals.has(number)) {
            return Ok(());
        }
        for (number, payload) in self.decoder.on_repair(now, run, header, body)? {
            if self.arrivals.admits(number).is_ok() {
                self.accept(now, number, payload, true)?;
                self.arrivals.rebuilt = self.arrivals.rebuilt.wrapping_add(1);
                self.packets_rebuilt += 1;
            }
        }
        Ok(())
    }

    fn on_ack(&mut self, now: Instant, body: &[u8]) -> Result<(), Discard> {
        let (ack, ranges) = Ack::parse(body)?;
        if !self.flight.is_possible(now, &ack, ranges.clone()) {
            return Err(Discard::Unexpected);
        }
        if self.decoy.is_claimed(&ack, ranges.clone()) {
            self.loss = Some(Loss::FalseAck);
            return Ok(());
        }
        // ACKs can overtake each other, so a count may seem to go back.
        let [marked, rebuilt] = [(ack.marked, 0), (ack.rebuilt, 1)]
            .map(|(count, at)| count.wrapping_sub(self.peer_counts[at]).cast_signed().max(0).cast_unsigned());
        let mut bytes_arrived = 0;
        let news = self.flight.on_ack(now, (&ack, ranges), rebuilt == 0, &self.rtt, |outcome| {
            bytes_arrived += if outcome.arrived { outcome.bytes } else { 0 };
            self.mtu.on_outcome(now, outcome.sent_at, outcome.bytes - LINK_OVERHEAD, outcome.arrived);
            self.controller.on_outcome(&outcome);
        });
        if news.is_decoy_lost {
            self.decoy = Decoy::after(self.flight.span(), &mut self.random);
        }
        self.peer_counts =
            [self.peer_counts[0].wrapping_add(marked), self.peer_counts[1].wrapping_add(rebuilt)];
        self.peer_budget = u64::from(ack.budget) * 1024;
        if ack.epoch == self.channel.sealer.epoch() {
            self.channel.peer_epoch = ack.epoch;
        }
        self.is_peer_draining |= ack.is_draining;
        self.pings.on_ack(now);
        news.timing.iter().for_each(|timing| self.rtt.sample(timing.rtt));
        let rebuilt = u64::from(rebuilt).min(news.arrived);
        self.planner.observe(news.arrived - rebuilt, news.lost + rebuilt);

        if news.arrived + news.lost > 0 {
            self.delivery.record(now, bytes_arrived as f64 / NOMINAL_PACKET as f64);
            self.controller.on_ack(&congestion::Ack {
                now,
                delivered: self.delivery.total(),
                rtt: self.rtt.smoothed(),
                arrival_speed: self.delivery.speed(),
                capacity: self.delivery.peak(),
                timing: news.timing,
                marked,
            });
        }
        if let Some(first) = news.first_lost {
            self.controller.on_loss(&congestion::Loss { first, next: self.flight.span().end });
        }
        self.update_limits();
        Ok(())
    }
}
