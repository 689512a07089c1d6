//! What only controllers written against UDT's `CCC` class need: events in the wire's own terms, and a say in timers.

mod packets;
mod statistics;

use std::num::NonZeroU32;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

pub use packets::{CustomMessage, DataPacket, LossList};
pub use statistics::{Counts, Gauges, Statistics};

use crate::congestion::Controller;

/// A controller that also takes the callbacks of `CCC`.
pub trait Ccc: Controller {
    /// Something has happened, in the wire's own terms.
    fn on_event(&mut self, _event: Event<'_>) {}

    /// This precedes each event but those for data packets.
    fn on_statistics(&mut self, _statistics: &Statistics) {}

    /// When the connection acknowledges and times out.
    fn timers(&self) -> Timers {
        Timers::default()
    }
}

/// The controller of a plain connection.
pub enum AnyController {
    /// One that a tunnel could have as well.
    Plain(Box<dyn Controller>),
    /// One that was written against `CCC`.
    Ccc(Box<dyn Ccc>),
}

impl AnyController {
    pub(super) fn on_event(&mut self, event: Event<'_>) {
        if let Self::Ccc(controller) = self {
            controller.on_event(event);
        }
    }

    pub(super) fn on_statistics(&mut self, statistics: &Statistics) {
        if let Self::Ccc(controller) = self {
            controller.on_statistics(statistics);
        }
    }

    pub(super) fn timers(&self) -> Timers {
        match self {
            Self::Plain(_) => Timers::default(),
            Self::Ccc(controller) => controller.timers(),
        }
    }
}

impl From<Box<dyn Controller>> for AnyController {
    fn from(controller: Box<dyn Controller>) -> Self {
        Self::Plain(controller)
    }
}

impl Deref for AnyController {
    type Target = dyn Controller;

    fn deref(&self) -> &Self::Target {
        match self {
            Self::Plain(controller) => &**controller,
            Self::Ccc(controller) => &**controller,
        }
    }
}

impl DerefMut for AnyController {
    fn deref_mut(&mut self) -> &mut Self::Target {
        match self {
            Self::Plain(controller) => &mut **controller,
            Self::Ccc(controller) => &mut **controller,
        }
    }
}

/// The callbacks of `CCC`, for controllers that were written against it.
#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    /// Follows [`Controller::init`].
    Opened,
    /// A full ACK has advanced to this sequence number.
    Acknowledged(u32),
    /// A NAK has arrived.
    Lost(LossList<'a>),
    /// The retransmission timer has expired.
    TimedOut,
    /// A data packet has left.
    Sent(DataPacket<'a>),
    /// A data packet has arrived.
    Received(DataPacket<'a>),
    /// A user-defined control packet has arrived.
    Custom(CustomMessage<'a>),
}

/// A controller's say in the protocol's timers. `None` leaves one as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timers {
    /// `setACKTimer`: the longest that arriving data waits for a full ACK, if less than the usual 10 ms.
    pub ack_period: Option<Duration>,
    /// `setACKInterval`: also send a full ACK after every so many packets.
    pub ack_interval: Option<NonZeroU32>,
    /// `setRTO`: the first retransmission timeout, at least 1 ms. It doubles up to 2 s while nothing is acknowledged.
    pub timeout: Option<Duration>,
}
