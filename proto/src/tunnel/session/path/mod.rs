//! One network path: a pair of addresses and ports, with its own packet numbers and all that is known about it.
//!
//! A path knows neither keys nor streams. It says when a packet may leave and how large it may be, keeps the
//! packet until it has arrived, and learns from the ACKs.

mod ack_tracker;
mod congestion;
mod ecn;
mod liveness;
mod mtu;
mod recovery;
mod skipped;
mod validation;

use std::ops::Range;
use std::time::Duration;

use ack_tracker::{AckTracker, ack_delay};
use congestion::{Congestion, NOMINAL_PACKET};
use ecn::{EcnCounts, EcnValidation};
pub use ecn::{EcnFailure, EcnState};
use liveness::Liveness;
use mtu::MtuDiscovery;
use rand::RngExt;
use rand::rngs::StdRng;
use recovery::SentPackets;
use skipped::SkippedNumber;
use tracing::{debug, trace};
use validation::PathValidation;

use crate::congestion::{Choice, Outcome, Setup, SharedRate};
use crate::rtt::Rtt;
use crate::tunnel::wire::{Ack, MtuProbe, PacketNumber};
use crate::{Buffer, Instant, Packet, Path, earliest};

/// The most packets from the oldest unacknowledged to the newest: five round trips at 100 Gbit/s and 100 ms.
pub(super) const MAX_SPAN: u64 = 1 << 22;
/// Ethernet's header and checksum, which a link's rate has to cover too.
const LINK_OVERHEAD: usize = 18;

/// Why an ACK was not applied.
pub(super) enum BadAck {
    /// It names a packet or a ping that has yet to leave.
    Impossible,
    /// It names a number that was skipped.
    Optimistic,
}

/// The packets whose first fate an ACK has told. One that the peer rebuilt from repairs counts as lost.
pub(super) struct Fates {
    pub(super) arrived: u64,
    pub(super) lost: u64,
}

pub(super) struct PathState<B> {
    addresses: Path,
    pub(super) rtt: Rtt,
    pub(super) mtu: MtuDiscovery,
    pub(super) liveness: Liveness,
    pub(super) validation: PathValidation,
    pub(super) ecn: EcnValidation,
    /// The peer's packets.
    pub(super) received: AckTracker,
    /// Our packets.
    pub(super) sent: SentPackets<B>,
    pub(super) congestion: Congestion,
    pub(super) skipped: SkippedNumber,
    /// One past the last packet that an application may be waiting for.
    awaited_until: PacketNumber,
    /// Of our packets, as of the peer's last ACK.
    marked: ReportedCount,
    ect0: ReportedCount,
    ect1: ReportedCount,
    rebuilt: ReportedCount,
}

impl<B: Buffer> PathState<B> {
    pub(super) fn new(
        now: Instant,
        addresses: Path,
        interface_mtu: usize,
        rtt: Rtt,
        congestion: Choice,
        outage_timeout: Duration,
        random: &mut StdRng,
    ) -> Self {
        Self {
            addresses,
            rtt,
            mtu: MtuDiscovery::new(now, interface_mtu),
            liveness: Liveness::new(now, outage_timeout),
            validation: PathValidation::default(),
            ecn: EcnValidation::default(),
            received: AckTracker::default(),
            sent: SentPackets::default(),
            congestion: Congestion::new(congestion, &setup(now, &rtt)),
            skipped: SkippedNumber::first(random),
            awaited_until: PacketNumber::ZERO,
            marked: ReportedCount::default(),
            ect0: ReportedCount::default(),
            ect1: ReportedCount::default(),
            rebuilt: ReportedCount::default(),
        }
    }

    #[inline]
    pub(super) fn addresses(&self) -> Path {
        self.addresses
    }

    /// Starts the controller afresh, or joins the one that the peer's other lanes have.
    pub(super) fn set_rate(&mut self, now: Instant, rate: &SharedRate, is_shared: bool) {
        self.congestion.restart(rate, is_shared, &setup(now, &self.rtt));
    }

    /// The longest UDP payload that the path is known to carry.
    #[inline]
    pub(super) fn max_datagram(&self) -> usize {
        self.mtu.current() - self.addresses.overhead()
    }

    /// What a datagram of `len` bytes takes on the link.
    #[inline]
    pub(super) fn link_bytes(&self, len: usize) -> usize {
        len + self.addresses.overhead() + LINK_OVERHEAD
    }

    #[inline]
    pub(super) fn is_window_open(&self) -> bool {
        self.sent.bytes_in_flight() < self.congestion.window_bytes()
    }

    /// Comes before a batch of data, since ECN's timers matter only when there is some.
    pub(super) fn check_ecn_timers(&mut self, now: Instant) {
        self.ecn.check_timers(now, self.liveness.silence(now), &self.rtt);
    }

    /// Skips the next packet number if that is planned, and returns it if so.
    #[inline]
    pub(super) fn skip_number_if_due(&mut self, now: Instant) -> Option<PacketNumber> {
        let number = self.sent.next_number();
        if self.skipped != SkippedNumber::Planned(number) {
            return None;
        }
        self.skipped = SkippedNumber::Outstanding(number);
        self.sent.on_skipped(now);
        Some(number)
    }

    /// The packet with the next number has left. Returns what it takes on the link.
    #[inline(always)]
    pub(super) fn on_sent(
        &mut self,
        now: Instant,
        datagram: Packet<B>,
        is_ect: bool,
        is_awaited: bool,
    ) -> usize {
        let number = self.sent.next_number();
        if is_awaited {
            self.awaited_until = number + 1;
        }
        let bytes = self.link_bytes(datagram.len());
        self.sent.on_sent(now, datagram, bytes, is_ect);
        self.congestion.on_packet_sent(now, number, bytes);
        self.liveness.on_data_sent(now);
        bytes
    }

    /// A lost packet has left again, or a skip in its place. Returns what that takes on the link.
    pub(super) fn on_resent(&mut self, now: Instant, number: PacketNumber, len: usize) -> usize {
        let bytes = self.link_bytes(len);
        self.sent.on_resent(now, number, bytes);
        self.congestion.on_packet_sent(now, number, bytes);
        self.liveness.on_data_sent(now);
        bytes
    }

    /// Learns from an ACK. `on_lost` sees each sealed packet that now counts as lost.
    pub(super) fn on_ack(
        &mut self,
        now: Instant,
        ack: &Ack,
        ranges: impl Iterator<Item = Range<PacketNumber>> + Clone,
        random: &mut StdRng,
        on_lost: impl FnMut(PacketNumber, &Packet<B>),
    ) -> Result<Fates, BadAck> {
        if !self.sent.is_possible(now, ack, ranges.clone()) {
            return Err(BadAck::Impossible);
        }
        if self.skipped.is_acknowledged(ack, ranges.clone()) {
            return Err(BadAck::Optimistic);
        }
        let marked = self.marked.advance_to(ack.marked);
        let ect = ack.ect.map(|[ect0, ect1]| [self.ect0.advance_to(ect0), self.ect1.advance_to(ect1)]);
        let rebuilt = self.rebuilt.advance_to(ack.rebuilt);
        let mut bytes_arrived = 0;
        let on_outcome = |outcome: Outcome, transmission| {
            if outcome.has_arrived() {
                bytes_arrived += outcome.bytes;
            }
            self.mtu.on_outcome(now, outcome.sent_at, outcome.bytes - LINK_OVERHEAD, outcome.has_arrived());
            self.ecn.on_outcome(transmission, outcome.has_arrived());
            self.congestion.on_outcome(&outcome);
        };
        // A packet that was rebuilt is late without having been overtaken.
        let shows_reordering = rebuilt == 0;
        let result = self.sent.on_ack(now, (ack, ranges), shows_reordering, &self.rtt, on_outcome, on_lost);

        if result.is_skipped_number_lost {
            self.skipped = SkippedNumber::after(self.sent.span(), random);
        }
        self.liveness.on_ack(now);
        if let Some(timing) = &result.timing {
            self.rtt.sample(timing.rtt);
        }
        let valid_marks = self.ecn.on_ack(now, EcnCounts { marked, ect, rebuilt }, &self.rtt);
        if result.arrived + result.lost > 0 {
            self.congestion.on_ack(now, bytes_arrived, valid_marks, result.timing, &self.rtt);
        }
        if let Some(first) = result.first_lost {
            self.congestion.on_loss(first, self.sent.next_number());
        }
        trace!(
            next = ack.next.0,
            arrived = result.arrived,
            lost = result.lost,
            rebuilt,
            marked,
            rtt = ?self.rtt.smoothed(),
            in_flight = self.sent.bytes_in_flight(),
            window = self.congestion.window_bytes(),
            "ACK received"
        );
        let rebuilt = u64::from(rebuilt).min(result.arrived);
        Ok(Fates { arrived: result.arrived - rebuilt, lost: result.lost + rebuilt })
    }

    /// The peer has been heard by `addresses`, which are followed if they pass validation.
    pub(super) fn on_heard_by(&mut self, now: Instant, addresses: Path, random: &mut StdRng) {
        // Buffers are laid out for one IP version, so a session does not move to the other.
        if addresses != self.addresses && addresses.remote.is_ipv4() == self.addresses.remote.is_ipv4() {
            self.validation.start(now, addresses, || random.random::<u64>() & !MtuProbe::MARK);
        }
    }

    /// Takes the answer to a challenge. `interface_mtu` is asked if the path moves to another local address.
    pub(super) fn on_response(
        &mut self,
        now: Instant,
        addresses: Path,
        number: u64,
        interface_mtu: impl FnOnce() -> usize,
    ) {
        if let Some(probe) = MtuProbe::from_number(number, now) {
            self.mtu.on_probe_answered(now, probe.sent_at, probe.size);
        } else if self.validation.on_response(addresses, number) {
            debug!(local = %addresses.local, remote = %addresses.remote, "path validated, and now in use");
            if addresses.local != self.addresses.local {
                self.mtu = MtuDiscovery::new(now, interface_mtu());
            }
            self.addresses = addresses;
            self.ecn.on_new_path();
        }
    }

    pub(super) fn move_to_port(&mut self, port: u16) {
        debug!(port, "path moved to another local port");
        self.addresses.local.set_port(port);
        self.validation = PathValidation::default();
        self.ecn.on_new_path();
    }

    /// When to ask for an ACK: as a keepalive, or as a probe for a lost tail (RFC 8985, section 7).
    pub(super) fn ping_at(&self) -> Instant {
        let is_in_flight = self.sent.bytes_in_flight() > 0;
        if !is_in_flight {
            return self.liveness.idle_ping_at();
        }
        self.liveness.ping_at(self.probe_timeout(), self.congestion.period(), &self.rtt)
    }

    /// How long after the last data packet a ping can expose its loss.
    fn probe_timeout(&self) -> Duration {
        // On a short path the ACK is back by then, and no ping is needed.
        let reordering = self.sent.reordering_window(&self.rtt) * 9 / 8 + ack_delay(Duration::ZERO) * 2;
        // Nobody waits for credit, so its ACK gets time to come by itself.
        let wait = if self.awaited_until > self.sent.span().start {
            self.rtt.smoothed() / 32
        } else {
            self.rtt.bound() + ack_delay(self.rtt.min())
        };
        reordering.max(wait).max(2 * self.congestion.period())
    }

    /// From then on, the peer may have restarted or the path may be down.
    pub(super) fn suspect_at(&self) -> Option<Instant> {
        self.liveness.suspect_at(&self.rtt)
    }

    pub(super) fn dead_at(&self) -> Instant {
        self.liveness.dead_at(&self.rtt)
    }

    /// The first of the path's own timers.
    pub(super) fn deadline(&self) -> Instant {
        let liveness = self.ping_at().min(self.dead_at());
        earliest([self.received.ack_at(), self.mtu.deadline()]).map_or(liveness, |at| at.min(liveness))
    }
}

fn setup(now: Instant, rtt: &Rtt) -> Setup {
    Setup { now, packet_size: NOMINAL_PACKET, max_window: MAX_SPAN, rtt: rtt.smoothed() }
}

/// A running total that ACKs report modulo 2^32.
#[derive(Default)]
struct ReportedCount(u32);

impl ReportedCount {
    /// Returns the increase. ACKs can overtake each other, so a count may seem to go back; that is none.
    fn advance_to(&mut self, reported: u32) -> u32 {
        let increase = reported.wrapping_sub(self.0);
        if increase.cast_signed() < 0 {
            return 0;
        }
        self.0 = reported;
        increase
    }
}
