//! What a session sends, in order of urgency: control packets, repairs, retransmissions, new data.

use std::ops::Range;
use std::time::Duration;

use super::arrivals::ack_delay;
use super::flight::MAX_SPAN;
use super::{Decoy, LINK_OVERHEAD, Limit, NOMINAL_PACKET, Session};
use crate::tunnel::keys::TAG_LEN;
use crate::tunnel::repair::{self, RepairHeader};
use crate::tunnel::streams::Content;
use crate::tunnel::wire::{Ack, Control, FLAG_REPAIRS, in_kib};
use crate::tunnel::{Router, Survey};
use crate::wire::append_words;
use crate::{Buffer, Instant, Outlet, earliest};

/// A close is never acknowledged.
const CLOSE_COPIES: usize = 3;
/// Each packet has a record until all before it are acknowledged, so a peer that withholds one ACK piles them up.
/// Its lanes may have one for every so many bytes of budget, which is about seven times the frames there are.
const BUDGET_PER_RECORD: usize = 256;
const MIN_SHARED_SPAN: usize = 1 << 16;
/// A lane with fewer records goes on whatever the others have. Otherwise nothing might wake it.
const MIN_SPAN: u64 = 256;

/// A challenge that tests a size carries that size and its time, so that no record of it is needed.
pub(super) struct MtuProbe {
    pub(super) sent_at: Instant,
    pub(super) size: usize,
}

impl MtuProbe {
    /// Tells such a challenge from one that tests an address.
    pub(super) const MARK: u64 = 1 << 63;

    fn number(&self) -> u64 {
        Self::MARK | ((self.sent_at - Instant::ZERO).as_millis() as u64 + 1) << 16 | self.size as u64
    }

    pub(super) fn from_number(number: u64, now: Instant) -> Option<Self> {
        let sent_at = now.min(Instant::ZERO + Duration::from_millis((number & !Self::MARK) >> 16));
        (number & Self::MARK != 0).then_some(Self { sent_at, size: usize::from(number as u16) })
    }
}

impl<B: Buffer> Session<B> {
    pub(in crate::tunnel) fn transmit(&mut self, now: Instant, router: &mut impl Router<B>) {
        self.take_stock(now);
        self.channel.rotate_if_due(now, self.flight.span());
        if let Some((path, number)) = self.migration.take_challenge() {
            self.channel.send_number(Control::Challenge, number, &mut router.outlet(path));
        }
        let outlet = &mut router.outlet(self.path());
        if self.arrivals.ack_at().is_some_and(|at| at <= now) {
            self.send_ack(now, outlet);
        }
        self.streams.tick(now);
        self.decoder.tick(now, self.others.decoders);
        self.protect_tail(now);
        if self.send_at().is_some_and(|at| at <= now) {
            self.send_paced(now, outlet);
        }
        self.limits.enter(now, self.limit(now));
        if self.ping_at() <= now {
            self.channel.send_number(Control::Ping, (now - Instant::ZERO).as_nanos() as u64, outlet);
            self.pings.on_ping_sent(now);
        }
        for size in self.mtu.take_probes(now, &self.rtt) {
            let unpadded = size.saturating_sub(self.path().overhead() + TAG_LEN);
            self.channel.send_control(Control::Challenge, outlet, |packet| {
                packet.append(&MtuProbe { sent_at: now, size }.number().to_be_bytes());
                packet.append(&vec![0; unpadded.saturating_sub(packet.len())]);
            });
        }
    }

    pub(in crate::tunnel) fn deadline(&self) -> Instant {
        let others = [
            self.arrivals.ack_at(),
            self.send_at(),
            self.tail_at(),
            self.mtu.deadline(),
            Some(self.ping_at()),
        ];
        let dead_at = self.pings.dead_at(&self.rtt);
        earliest(others).map_or(dead_at, |at| at.min(dead_at))
    }

    /// Tells the peer that the session is over.
    pub(in crate::tunnel) fn close(mut self: Box<Self>, router: &mut impl Router<B>) {
        self.controller.close();
        let outlet = &mut router.outlet(self.path());
        (0..CLOSE_COPIES).for_each(|_| _ = self.channel.send_number(Control::Close, 0, outlet));
    }

    pub(in crate::tunnel) fn survey(&mut self, survey: Survey, outlet: &mut impl Outlet<B>) {
        self.channel.send_number(Control::Survey, survey as u64, outlet);
    }

    /// Why nothing more is sent now.
    fn limit(&self, now: Instant) -> Limit {
        match self.streams.ready_at() {
            Some(Instant::ZERO) if self.send_at().is_some_and(|at| at <= now) => Limit::Cpu,
            Some(Instant::ZERO) if self.controller.period() <= self.capped_period => Limit::Cap,
            Some(Instant::ZERO) => Limit::Path,
            _ if self.streams.lacks_credit() => Limit::Receiver,
            _ => Limit::Application,
        }
    }

    pub(super) fn send_ack(&mut self, now: Instant, outlet: &mut impl Outlet<B>) {
        let (ack, ranges) = self.arrivals.take_ack(now);
        let ack = Ack {
            budget: in_kib(self.budget),
            epoch: self.channel.opener.epoch(),
            is_draining: self.is_draining,
            ..ack
        };
        self.channel.send_control(Control::Ack, outlet, |packet| ack.emit(ranges, packet));
    }

    fn ping_at(&self) -> Instant {
        self.pings.next_at((self.flight.bytes() > 0).then(|| {
            // On a short path the ACK is back by then, and no ping is needed.
            let gap = self.flight.tolerance(&self.rtt) * 9 / 8 + ack_delay(Duration::ZERO) * 2;
            // Nobody waits for credit, so its ACK gets time to come by itself.
            let patience = if self.awaited_until > self.flight.span().start {
                self.rtt.smoothed() / 32
            } else {
                self.rtt.bound() + ack_delay(self.rtt.min())
            };
            gap.max(patience).max(2 * self.controller.period())
        }))
    }

    fn is_window_open(&self) -> bool {
        self.flight.bytes() < self.window_bytes()
    }

    fn may_number_more(&self) -> bool {
        let span = self.flight.span().end - self.flight.span().start;
        let affordable = (self.budget / BUDGET_PER_RECORD).max(MIN_SHARED_SPAN);
        span < MIN_SPAN || (span < MAX_SPAN && span as usize + self.others.span < affordable)
    }

    fn send_at(&self) -> Option<Instant> {
        let ready_at = if !self.repairs.is_empty() || (self.flight.has_lost() && self.is_window_open()) {
            Instant::ZERO
        } else {
            self.streams.ready_at().filter(|_| self.is_window_open() && self.may_number_more())?
        };
        Some(ready_at.max(self.pacer.next_batch(self.controller.period())))
    }

    fn send_paced(&mut self, now: Instant, outlet: &mut impl Outlet<B>) {
        self.controller.begin_batch();
        let (period, catch_up) = (self.controller.period(), self.controller.catch_up());
        let is_repairing = self.planner.is_active(self.rtt.min());
        if !is_repairing {
            self.planner.stand_down();
        }
        let mut total = 0;
        for _ in 0..outlet.room() {
            let bytes = if !self.pacer.allows(now) {
                break;
            } else if let Some((header, shard)) = self.repairs.pop_front() {
                self.send_repair(header, &shard, outlet)
            } else if !self.is_window_open() {
                break;
            } else if let Some(number) = self.flight.next_lost() {
                self.resend(now, number, outlet)
            } else if let Some(bytes) = self.send_new(now, is_repairing.then_some(period), outlet) {
                bytes
            } else {
                break;
            };
            let cost = period.as_nanos() as u64 * bytes as u64 / NOMINAL_PACKET as u64;
            self.pacer.charge(now, Duration::from_nanos(cost), catch_up);
            total += cost;
        }
        self.controller.end_batch(now, Duration::from_nanos(total), &mut self.pacer);
    }

    /// What a datagram of `len` bytes takes on the link.
    fn on_link(&self, len: usize) -> usize {
        len + self.path().overhead() + LINK_OVERHEAD
    }

    /// `repairing` holds the send period if repairs are being planned.
    fn send_new(
        &mut self,
        now: Instant,
        repairing: Option<Duration>,
        outlet: &mut impl Outlet<B>,
    ) -> Option<usize> {
        let capacity = Some(self.capacity()).filter(|_| self.may_number_more())?;
        let (mut packet, content) = self.streams.assemble(capacity, outlet)?;
        if self.decoy == Decoy::Planned(self.flight.span().end) {
            self.lay_decoy(now, repairing);
        }
        let number = self.flight.span().end;
        if content != Content::Credit {
            self.awaited_until = number + 1;
        }
        self.channel.seal_data(number, if repairing.is_some() { FLAG_REPAIRS } else { 0 }, &mut packet);
        outlet.send(&mut packet);
        let bytes = self.on_link(packet.len());
        self.flight.on_sent(now, packet, bytes);
        self.controller.on_packet_sent(now, number, bytes);
        self.pings.on_data_sent(now);
        repairing.into_iter().for_each(|period| self.plan_repairs(now, number, content, period));
        Some(bytes)
    }

    #[cold]
    fn lay_decoy(&mut self, now: Instant, repairing: Option<Duration>) {
        let number = self.flight.span().end;
        self.decoy = Decoy::Laid(number);
        self.flight.pass_over(now);
        // No run reaches across it, so it ends a sparse one as bulk would.
        repairing.into_iter().for_each(|period| self.plan_repairs(now, number, Content::Bulk, period));
    }

    fn plan_repairs(&mut self, now: Instant, number: u64, content: Content, period: Duration) {
        self.planner.on_new_packet(now, number, content, period);
        if let Some((run, repairs)) = self.planner.take_sparse() {
            self.protect(run, repairs);
        }
    }

    fn resend(&mut self, now: Instant, number: u64, outlet: &mut impl Outlet<B>) -> usize {
        let limit = self.mtu.current() - self.path().overhead();
        let len = match self.flight.datagram(number) {
            Some(datagram) if datagram.len() <= limit => {
                // A buffer that is still shared has not left yet, so sending it again would add nothing.
                if datagram.get_mut().is_some() {
                    outlet.resend(datagram);
                }
                datagram.len()
            }
            // Its nonce cannot seal anything else, so its frames move to new packets and its number is skipped.
            // So is a decoy's, which never had any.
            _ => {
                if let Some(sealed) = self.flight.withdraw(number) {
                    self.streams.salvage(&self.channel.sealer.unseal(number, &sealed));
                }
                self.channel.send_number(Control::Skip, number, outlet)
            }
        };
        let bytes = self.on_link(len);
        self.flight.on_resent(now, number, bytes);
        self.controller.on_packet_sent(now, number, bytes);
        self.pings.on_data_sent(now);
        bytes
    }

    /// The tail is protected only while there is nothing else to send.
    fn tail_at(&self) -> Option<Instant> {
        let is_idle = self.streams.ready_at() != Some(Instant::ZERO) && self.repairs.is_empty();
        self.planner.tail_at(self.rtt.min(), self.controller.period()).filter(|_| is_idle)
    }

    fn protect_tail(&mut self, now: Instant) {
        if self.tail_at().is_none_or(|at| at > now) {
            return;
        }
        let (flight, decoy) = (&mut self.flight, self.decoy.laid());
        let held_from = |tail: Range<u64>| {
            tail.clone()
                .rfind(|&number| flight.datagram(number).is_none() && Some(number) != decoy)
                .map_or(tail.start, |gone| gone + 1)
        };
        if let Some((run, repairs)) = self.planner.take_tail(now, held_from, decoy, self.controller.period())
        {
            self.protect(run, repairs);
        }
    }

    fn protect(&mut self, run: Range<u64>, repairs: usize) {
        let (first, packets, capacity) =
            (self.channel.our_start.of_packet(run.start), (run.end - run.start) as u8, self.capacity());
        let payloads = run.map(|number| {
            let payload = self.channel.sealer.unseal::<B>(number, self.flight.datagram(number)?);
            (payload.len() <= capacity).then(|| payload.to_vec())
        });
        let Some(payloads) = payloads.collect() else { return };
        let shards = repair::encode(payloads, repairs).into_iter().zip(0..);
        self.repairs.extend(
            shards.map(|(shard, index)| {
                (RepairHeader { first, packets, repairs: repairs as u8, index }, shard)
            }),
        );
    }

    fn send_repair(&mut self, header: RepairHeader, shard: &[u8], outlet: &mut impl Outlet<B>) -> usize {
        self.repairs_sent += 1;
        let len = self.channel.send_control(Control::Repair, outlet, |packet| {
            append_words(packet, &header.words());
            packet.append(shard);
        });
        self.on_link(len)
    }
}
