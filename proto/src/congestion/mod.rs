//! Congestion control: what a controller is told, and its two outputs, a pace and a window.

mod census;
mod choice;
mod delivery_rate;
mod fixed;
mod model;
mod native;
mod shared;

use std::time::Duration;

pub(crate) use census::{Census, ClassKey, Group, LEVELS, LOWER_SHARE, Tally};
pub use choice::{Algorithm, Choice, Rate};
pub(crate) use delivery_rate::DeliveryRate;
pub use model::Model;
pub use native::Native;
pub(crate) use shared::Share;
pub use shared::SharedRate;

use crate::Instant;

/// UDT's fixed control interval.
pub(crate) const SYN: Duration = Duration::from_millis(10);

/// A burst that any queue is taken to hold.
const MIN_CATCH_UP: Duration = Duration::from_millis(1);

/// Decides how fast one connection may send. Packets are numbered from zero, and the numbers never wrap.
pub trait Controller: Send {
    /// The connection is established.
    fn init(&mut self, setup: &Setup);

    /// The receiver has reported. This follows the outcomes that the report has settled.
    fn on_ack(&mut self, ack: &Ack);

    /// Packets were reported or judged lost.
    fn on_loss(&mut self, loss: &Loss);

    /// Data has gone unacknowledged for too long.
    fn on_timeout(&mut self, _now: Instant) {}

    /// A data packet has left, for the first time or again.
    fn on_packet_sent(&mut self, _now: Instant, _number: u64, _bytes: usize) {}

    /// A transmission has arrived or is lost. Each has one outcome.
    fn on_outcome(&mut self, _outcome: &Outcome) {}

    /// What a later connection over the same path may start from.
    fn memory(&self) -> Option<Memory> {
        None
    }

    /// What an earlier connection to the same peer has found. This follows [`init`](Self::init).
    fn recall(&mut self, _memory: Option<Memory>) {}

    /// Whether a tunnel that has nothing to send is to send padding, so that the path is measured before it is needed.
    fn wants_padding(&self) -> bool {
        false
    }

    /// The connection has ended.
    fn close(&mut self) {}

    /// Whether, on a plain connection, the window counts from the oldest hole as UDT's does. If not, it counts
    /// only packets that are under way, as it always does in a tunnel.
    fn window_spans_holes(&self) -> bool {
        true
    }

    /// How much sending time a host that wakes late may make up for in one burst.
    fn catch_up(&self) -> Duration {
        MIN_CATCH_UP
    }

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

/// What a connection has found out about its path.
#[derive(Clone, Copy, Debug)]
pub struct Memory {
    /// Bytes per second.
    bandwidth: f64,
    /// Seconds.
    base_rtt: f64,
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
    /// The delays of the newest packet that has arrived, if they can be told.
    pub timing: Option<Timing>,
    /// Packets that have arrived with an ECN mark since the last report.
    pub marked: u32,
}

/// How long one packet took.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// When it left.
    pub sent_at: Instant,
    /// There and back, without the time that the ACK was held.
    pub rtt: Duration,
    /// Seconds one way, plus the unknown offset between the two clocks.
    pub transit: f64,
}

/// The fate of one transmission.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    /// When it left.
    pub sent_at: Instant,
    /// Its size, as it was given to [`Controller::on_packet_sent`].
    pub bytes: usize,
    /// What became of it.
    pub fate: Fate,
}

impl Outcome {
    /// Whether it arrived.
    pub fn has_arrived(&self) -> bool {
        self.fate == Fate::Arrived
    }
}

/// Bursts of loss are told from steady loss by where runs of losses begin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fate {
    /// It arrived.
    #[default]
    Arrived,
    /// It was lost, and the transmission before it was not.
    Lost,
    /// It was lost, and so was the transmission before it.
    LostInRun,
}

impl Fate {
    /// That of a lost transmission which follows one with this fate.
    pub fn then_lost(self) -> Self {
        if self == Self::Arrived { Self::Lost } else { Self::LostInRun }
    }
}

/// One report of loss.
#[derive(Clone, Copy, Debug)]
pub struct Loss {
    /// The lowest packet in the report.
    pub first: u64,
    /// The number that the next new packet will get.
    pub next: u64,
}
