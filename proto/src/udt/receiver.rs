//! The receiving half: puts packets in order and acknowledges them.

use std::collections::VecDeque;

use super::Terms;
use super::arrivals::{Arrivals, starts_pair};
use super::loss_reports::LossReports;
use crate::congestion::SYN;
use crate::rtt::Rtt;
use crate::wire::{Ack, Report, SeqNo};
use crate::{Buffer, Discard, Inbox, Instant, Outlet, Packet, earliest};

const PACKETS_PER_LIGHT_ACK: u32 = 64;
/// Full ACKs whose ACK2 can still be timed.
const REMEMBERED_ACKS: usize = 1024;
/// A stock sender stalls for good on a smaller window.
const MIN_STOCK_WINDOW: u64 = 2;
const SERIAL_MASK: u32 = (1 << 31) - 1;

pub(super) struct Receiver<B> {
    pub(super) inbox: Inbox<B>,
    /// The first packet that has not arrived.
    next: u64,
    /// The packets from `next` to the highest received.
    ahead: VecDeque<Option<Packet<B>>>,
    /// The most packets to hold, in the inbox and ahead of it.
    limit: u64,
    /// One past the highest packet that has reached us, even if there was no room for it.
    seen: u64,
    losses: LossReports,
    arrivals: Arrivals,

    /// When the next full ACK is due, and when the last one left.
    ack_at: Option<Instant>,
    last_ack: Instant,
    /// The window in the last full ACK.
    advertised: u64,
    packets_since_ack: u32,
    serial: u32,
    /// The serial and departure of each full ACK that no ACK2 has answered yet.
    unconfirmed: VecDeque<(u32, Instant)>,
}

impl<B: Buffer> Receiver<B> {
    pub(super) fn new(terms: &Terms) -> Self {
        Self {
            inbox: Inbox::default(),
            next: 0,
            ahead: VecDeque::new(),
            limit: terms.config.window.into(),
            seen: 0,
            losses: LossReports::default(),
            arrivals: Arrivals::default(),
            ack_at: None,
            last_ack: Instant::ZERO,
            advertised: terms.config.window.into(),
            packets_since_ack: 0,
            serial: 0,
            unconfirmed: VecDeque::new(),
        }
    }

    pub(super) fn next(&self) -> u64 {
        self.next
    }

    /// One past the highest packet received.
    pub(super) fn frontier(&self) -> u64 {
        self.next + self.ahead.len() as u64
    }

    /// Whether the peer is known to have sent something that we lack.
    pub(super) fn has_gaps(&self) -> bool {
        self.next < self.seen
    }

    pub(super) fn held(&self, terms: &Terms) -> usize {
        self.inbox.len() + self.ahead.len() * terms.payload()
    }

    pub(super) fn set_limit(&mut self, packets: u64, terms: &Terms) {
        // Stock sizes its loss table by the handshake, so the window must never exceed that.
        self.limit = packets.min(terms.config.window.into());
    }

    /// Packets that fit from `next` on.
    fn window(&self, terms: &Terms) -> u64 {
        self.limit.saturating_sub(self.inbox.len().div_ceil(terms.payload()) as u64)
    }

    /// Returns the packet's number.
    pub(super) fn on_data(
        &mut self,
        now: Instant,
        seq: SeqNo,
        payload: Packet<B>,
        terms: &Terms,
    ) -> Result<u64, Discard> {
        let number = terms.initial_seq.packet_number(seq, self.next).ok_or(Discard::Unexpected)?;
        if number >= self.next + u64::from(terms.config.window) || payload.len() > terms.payload() {
            return Err(Discard::Unexpected);
        }
        // A short packet ends a write, and a stock sender frees its buffer only on a full ACK.
        let ack_at = if payload.len() < terms.payload() { now } else { self.last_ack + SYN };
        self.ack_at = earliest([self.ack_at, Some(ack_at)]);
        self.packets_since_ack += 1;
        self.seen = self.seen.max(number + 1);
        self.arrivals.record(now, number, starts_pair(seq));

        let offset = number.checked_sub(self.next).ok_or(Discard::Duplicate)? as usize;
        let fits = (offset as u64) < self.window(terms);
        match self.ahead.get_mut(offset) {
            Some(Some(_)) => return Err(Discard::Duplicate),
            Some(gap) => {
                *gap = Some(payload);
                self.losses.on_filled(number);
            }
            None if !fits => return Err(Discard::NoRoom),
            None => {
                if number > self.frontier() {
                    self.losses.on_gap(now, self.frontier()..number);
                    self.ahead.resize(offset, None);
                }
                self.ahead.push_back(Some(payload));
            }
        }
        while let Some(payload) = self.ahead.front_mut().and_then(Option::take) {
            self.ahead.pop_front();
            self.inbox.push(payload);
            self.next += 1;
        }
        Ok(number)
    }

    pub(super) fn on_ack2(&mut self, now: Instant, serial: u32, rtt: &mut Rtt) -> Result<(), Discard> {
        let position = self.unconfirmed.iter().position(|ack| ack.0 == serial).ok_or(Discard::Duplicate)?;
        rtt.sample(now - self.unconfirmed[position].1);
        self.unconfirmed.drain(..=position);
        Ok(())
    }

    fn full_ack_at(&self, terms: &Terms, rtt: &Rtt) -> Option<Instant> {
        // Stock UDT sends no window updates, and leaves the sender to its timeout.
        let window_opened = self.window(terms) > 2 * self.advertised + MIN_STOCK_WINDOW;
        let repeat = (!self.unconfirmed.is_empty()).then(|| self.last_ack + rtt.bound() + 2 * SYN);
        earliest([self.ack_at, window_opened.then_some(self.last_ack), repeat])
    }

    pub(super) fn deadline(&self, terms: &Terms, rtt: &Rtt) -> Option<Instant> {
        earliest([self.full_ack_at(terms, rtt), self.losses.deadline()])
    }

    pub(super) fn transmit(&mut self, now: Instant, terms: &Terms, rtt: &Rtt, outlet: &mut impl Outlet<B>) {
        self.losses.transmit(now, self.frontier(), terms, rtt, outlet);
        let full = self.full_ack_at(terms, rtt).is_some_and(|at| at <= now);
        if full || self.packets_since_ack >= PACKETS_PER_LIGHT_ACK {
            let report = full.then(|| self.report(now, terms, rtt));
            let ack = Ack { next: terms.initial_seq.of_packet(self.next), report };
            let mut packet = ack.emit(terms.peer_id, outlet.allocate());
            outlet.send(&mut packet);
            self.packets_since_ack = 0;
        }
    }

    fn report(&mut self, now: Instant, terms: &Terms, rtt: &Rtt) -> Report {
        self.serial = (self.serial + 1) & SERIAL_MASK;
        if self.unconfirmed.len() == REMEMBERED_ACKS {
            self.unconfirmed.pop_front();
        }
        self.unconfirmed.push_back((self.serial, now));
        (self.ack_at, self.last_ack) = (None, now);
        self.advertised = self.window(terms).max(if terms.extended { 0 } else { MIN_STOCK_WINDOW });
        Report {
            serial: self.serial,
            rtt: rtt.smoothed(),
            rtt_variance: rtt.variance(),
            window: self.advertised as u32,
            arrival_speed: self.arrivals.speed(),
            capacity: self.arrivals.capacity(),
            frontier: terms
                .extended
                .then(|| terms.initial_seq.of_packet(self.losses.accounted_for(self.frontier()))),
        }
    }
}
