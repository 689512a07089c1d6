//! The receiver of libudt 4.11, as far as a sender can tell it from ours.
//!
//! It reports each gap once, says nothing while its ACK point stands still, and looks at its timers only after a
//! packet or after 100 ms without one. Its reader keeps up, and it reports no rates.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use longhaul_proto::{Ecn, Instant};

use super::{FULL, is_control, path, word};
use crate::link::{Link, reversed};

const HEADER: usize = 16;
const ACK: u32 = 2;
const NAK: u32 = 3;
const ACK2: u32 = 6;
const ACK_PERIOD: Duration = Duration::from_millis(10);
const QUIET_PERIOD: Duration = Duration::from_millis(100);
const PACKETS_PER_LIGHT_ACK: u32 = 64;

/// It expects a stream whose sequence numbers start at zero.
pub(super) struct StockReceiver {
    /// Packets that fit from the ACK point on.
    window: u32,
    /// One past the highest packet received.
    frontier: u32,
    missing: BTreeSet<u32>,
    /// Payload bytes, without duplicates.
    pub(super) received: usize,
    timers_checked: Instant,
    ack_due: Instant,
    packets_since_ack: u32,
    serial: u32,
    /// The number in the last full ACK, and when it left.
    last_ack: (u32, Instant),
    /// The same for each full ACK that no ACK2 has answered, by serial.
    unconfirmed: BTreeMap<u32, (u32, Instant)>,
    /// The highest number that an ACK2 has confirmed.
    confirmed: u32,
    rtt: Duration,
    rtt_variance: Duration,
}

impl StockReceiver {
    pub(super) fn new(now: Instant, window: u32) -> Self {
        Self {
            window,
            frontier: 0,
            missing: BTreeSet::new(),
            received: 0,
            timers_checked: now,
            ack_due: now,
            packets_since_ack: 0,
            serial: 0,
            last_ack: (0, now),
            unconfirmed: BTreeMap::new(),
            confirmed: 0,
            rtt: Duration::from_millis(100),
            rtt_variance: Duration::from_millis(50),
        }
    }

    pub(super) fn deadline(&self) -> Instant {
        self.timers_checked + QUIET_PERIOD
    }

    pub(super) fn run_timers(&mut self, now: Instant, link: &mut Link) {
        if self.deadline() <= now {
            self.acknowledge(now, link);
        }
    }

    pub(super) fn handle(&mut self, now: Instant, datagram: &[u8], link: &mut Link) {
        if word(datagram, 0) >> 31 == 0 {
            self.on_data(now, word(datagram, 0), datagram.len() - HEADER, link);
        } else if is_control(datagram, ACK2)
            && let Some((number, sent_at)) = self.unconfirmed.remove(&word(datagram, 1))
        {
            self.confirmed = self.confirmed.max(number);
            self.rtt_variance = (3 * self.rtt_variance + self.rtt.abs_diff(now - sent_at)) / 4;
            self.rtt = (7 * self.rtt + (now - sent_at)) / 8;
        }
        self.acknowledge(now, link);
    }

    fn on_data(&mut self, now: Instant, number: u32, len: usize, link: &mut Link) {
        self.packets_since_ack += 1;
        if number < self.frontier && !self.missing.remove(&number) {
            return;
        }
        if number == self.frontier + 1 {
            send(now, NAK, 0, &[self.frontier], link);
        } else if number > self.frontier {
            send(now, NAK, 0, &[self.frontier | 1 << 31, number - 1], link);
        }
        self.missing.extend(self.frontier..number);
        self.frontier = self.frontier.max(number + 1);
        self.received += len;
        if len < FULL {
            self.ack_due = now;
        }
    }

    fn acknowledge(&mut self, now: Instant, link: &mut Link) {
        self.timers_checked = now;
        let number = self.missing.first().copied().unwrap_or(self.frontier);
        if self.ack_due <= now {
            self.ack_due = now + ACK_PERIOD;
            self.packets_since_ack = 0;
            let (last_number, last_sent) = self.last_ack;
            let is_due = number > last_number || now - last_sent >= self.rtt + 4 * self.rtt_variance;
            if number > self.confirmed && is_due {
                self.serial += 1;
                self.last_ack = (number, now);
                self.unconfirmed.insert(self.serial, self.last_ack);
                let [rtt, variance] = [self.rtt, self.rtt_variance].map(|time| time.as_micros() as u32);
                send(now, ACK, self.serial, &[number, rtt, variance, self.window - 1], link);
            }
        } else if self.packets_since_ack >= PACKETS_PER_LIGHT_ACK {
            self.packets_since_ack = 0;
            if number > self.confirmed {
                send(now, ACK, 0, &[number], link);
            }
        }
    }
}

fn send(now: Instant, kind: u32, info: u32, body: &[u32], link: &mut Link) {
    let header = [(0x8000 | kind) << 16, info, 0, 1];
    link.push(
        now,
        reversed(path()),
        Ecn::NotEct,
        header.iter().chain(body).flat_map(|word| word.to_be_bytes()).collect(),
    );
}
