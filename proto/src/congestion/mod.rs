//! Congestion control: the callbacks of UDT's `CCC` class, and its two outputs.

mod native;

use std::time::Duration;

pub use native::Native;

use crate::Instant;

/// UDT's fixed control interval.
pub(crate) const SYN: Duration = Duration::from_millis(10);

/// Decides how fast one connection may send. Packets are numbered from zero, and the numbers never wrap.
pub trait Controller {
    /// The connection is established.
    fn init(&mut self, setup: &Setup);

    /// An acknowledgement has covered new packets.
    fn on_ack(&mut self, ack: &Ack);

    /// Packets were reported or judged lost.
    fn on_loss(&mut self, loss: &Loss);

    /// Data has gone unacknowledged for too long.
    fn on_timeout(&mut self, _now: Instant) {}

    /// A data packet has left, for the first time or again.
    fn on_packet_sent(&mut self, _now: Instant, _number: u64) {}

    /// A data packet has arrived.
    fn on_packet_received(&mut self, _now: Instant, _number: u64) {}

    /// A user-defined control packet has arrived.
    fn on_custom_message(&mut self, _subtype: u16, _body: &[u8]) {}

    /// The connection has ended.
    fn close(&mut self) {}

    /// The time between two full packets.
    fn period(&self) -> Duration;

    /// How many packets may be under way.
    fn window(&self) -> u64;
}

/// What is known of a connection when it starts.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// The time.
    pub now: Instant,
    /// Bytes in a full packet, with all headers from IP on.
    pub packet_size: usize,
    /// The most packets that the peer will ever let us have under way.
    pub max_window: u64,
    /// The handshake's round trip, or a guess.
    pub rtt: Duration,
}

/// What an acknowledgement told the sender.
#[derive(Clone, Copy, Debug)]
pub struct Ack {
    /// The time.
    pub now: Instant,
    /// Packets known to have arrived since the connection began.
    pub delivered: u64,
    /// The smoothed round trip.
    pub rtt: Duration,
    /// Packets per second that lately reached the receiver, if known.
    pub arrival_speed: Option<f64>,
    /// Packets per second that the narrowest link can carry, if known.
    pub capacity: Option<f64>,
}

/// One report of loss.
#[derive(Clone, Copy, Debug)]
pub struct Loss {
    /// The lowest packet in the report.
    pub first: u64,
    /// The number that the next new packet will get.
    pub next: u64,
}
