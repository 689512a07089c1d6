//! What only controllers written against UDT's `CCC` class need: events in the wire's own terms, and a say in timers.
//!
//! A tunnel uses none of it. It lies below `udt` because the methods of [`Controller`] name these types.

mod packets;
mod statistics;

use std::num::NonZeroU32;
use std::time::Duration;

pub use packets::{CustomMessage, DataPacket, LossList};
pub use statistics::{Counts, Gauges, Statistics};

#[cfg(doc)]
use super::Controller;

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
