//! What one direction of the emulated link does to packets.

use std::time::Duration;

/// The conditions of one direction. The default is a perfect wire. Shares run from 0 to 1.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Conditions {
    /// IP packets longer than this vanish, and no ICMP error says so.
    pub mtu: Option<usize>,
    /// What a middlebox ahead of the queue does to the ECN field.
    pub ecn_fault: Option<EcnFault>,
    /// A token bucket ahead of the queue.
    pub policer: Option<Policer>,
    /// The rate of the bottleneck.
    pub rate: Option<Rate>,
    /// A packet that would wait longer than this for the bottleneck is dropped.
    pub queue: Duration,
    /// An ECN-capable packet that waits longer than this is marked.
    pub ecn_threshold: Option<Duration>,
    /// Whether CoDel manages the queue.
    pub codel: Option<CoDel>,
    /// Loss after the bottleneck: a lost packet has used its share of the rate.
    pub loss: Loss,
    /// The one-way delay.
    pub delay: Duration,
    /// The most that is added to the delay at random. Each draw holds for about that long, and order is kept.
    pub jitter: Duration,
    /// A delay that comes and goes, as when routes change. Order is kept.
    pub delay_steps: DelaySteps,
    /// Packets are held, and let go together this often, as Wi-Fi and cable modems do to ACKs.
    pub clumping: Duration,
    /// Packets that arrive late.
    pub reordering: Reordering,
    /// The share of packets that arrive twice.
    pub duplication: f64,
    /// The share of packets that arrive with one bit flipped, anywhere past the Ethernet header.
    pub corruption: f64,
}

impl Conditions {
    /// One direction of a path with this rate and round-trip time, and a queue of half that time.
    pub fn wan(rate: Rate, round_trip: Duration) -> Self {
        Self { rate: Some(rate), delay: round_trip / 2, queue: round_trip / 2, ..Self::default() }
    }

    /// The same, losing this share of packets at random.
    #[must_use]
    pub fn with_loss(self, share: f64) -> Self {
        Self { loss: Loss::Random(share), ..self }
    }
}

/// A bit rate. It counts Ethernet headers, but no preamble or frame check sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    bits_per_second: u64,
}

impl Rate {
    /// A rate in kbit/s.
    ///
    /// # Panics
    /// If it is zero. An outage is [`Loss::OUTAGE`].
    pub const fn kbit(kilobits_per_second: u64) -> Self {
        assert!(kilobits_per_second > 0, "a rate must be positive; for an outage use Loss::OUTAGE");
        Self { bits_per_second: kilobits_per_second * 1000 }
    }

    /// A rate in Mbit/s, which must not be zero either.
    pub const fn mbit(megabits_per_second: u64) -> Self {
        Self::kbit(megabits_per_second * 1000)
    }

    pub(super) fn time_for(self, bytes: usize) -> Duration {
        Duration::from_nanos(bytes as u64 * 8_000_000_000 / self.bits_per_second)
    }
}

/// A token bucket that drops what exceeds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policer {
    /// How fast the bucket fills.
    pub rate: Rate,
    /// How many bytes it holds.
    pub burst: usize,
}

/// How CoDel (RFC 8289), with a target of 5 ms and an interval of 100 ms, signals congestion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CoDel {
    /// It drops packets.
    Dropping,
    /// It marks those that are ECN-capable, and drops others.
    Marking,
}

/// A middlebox that mishandles ECN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EcnFault {
    /// Drops each packet whose ECN field is not zero.
    Drop,
    /// Overwrites the field of every packet with these two bits.
    Overwrite(u8),
}

/// A delay that is added for one period, and taken away for the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DelaySteps {
    /// How much is added.
    pub by: Duration,
    /// The period. Zero means no steps.
    pub every: Duration,
}

/// How packets are lost.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Loss {
    /// Each is lost with this probability, independently of the others.
    Random(f64),
    /// The Gilbert-Elliott model: a good and a bad state, with a chance to change at each packet.
    Bursts {
        /// The chance that a burst begins.
        good_to_bad: f64,
        /// The chance that it ends; the reciprocal of its mean length.
        bad_to_good: f64,
        /// The share lost between bursts.
        when_good: f64,
        /// The share lost during one.
        when_bad: f64,
    },
}

impl Loss {
    /// Nothing is lost.
    pub const NONE: Self = Self::Random(0.0);
    /// Everything is lost.
    pub const OUTAGE: Self = Self::Random(1.0);

    /// Loses `share` of all packets, in unbroken runs of `mean_length` on average.
    pub fn bursts(share: f64, mean_length: f64) -> Self {
        let bad_to_good = mean_length.recip();
        let good_to_bad = bad_to_good * share / (1.0 - share);
        Self::Bursts { good_to_bad, bad_to_good, when_good: 0.0, when_bad: 1.0 }
    }
}

impl Default for Loss {
    fn default() -> Self {
        Self::NONE
    }
}

/// Packets that are overtaken by those behind them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Reordering {
    /// The share of packets that are late.
    pub share: f64,
    /// By how much.
    pub late_by: Duration,
}
