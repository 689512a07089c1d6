//! The bodies of control packets, except for the ACK's.

use std::time::Duration;

use super::{FrameError, join};
use crate::wire::{SeqNo, words};
use crate::{Discard, Instant};

pub(in crate::tunnel) const REPAIR_HEADER_LEN: usize = 8;
/// The most repairs for one run of packets.
pub(in crate::tunnel) const MAX_REPAIRS: usize = 127;

/// The number that starts the body of a ping, challenge, response, skip, close or steering probe.
pub(in crate::tunnel) fn leading_number(body: &[u8]) -> Result<u64, Discard> {
    words(body).map(|[high, low]| join(high, low))
}

/// Why the author has closed the session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel) enum Close {
    /// No reason is given. This is the only form in a session without extensible frames.
    Plain,
    /// The author could not take one of the recipient's frames.
    Frame(FrameError),
    /// A reason that a later version has defined.
    Other(u32),
}

impl Close {
    const PLAIN: u32 = 0;
    const UNKNOWN_FRAME: u32 = 1;
    const MALFORMED_FRAME: u32 = 2;

    /// Never fails, since the session is over whatever the body says.
    pub(in crate::tunnel) fn parse(body: &[u8]) -> Self {
        let [reason, detail] = words(body).unwrap_or_default();
        match reason {
            Self::PLAIN => Self::Plain,
            Self::UNKNOWN_FRAME => Self::Frame(FrameError::Unknown(detail as u8)),
            Self::MALFORMED_FRAME => Self::Frame(FrameError::Malformed(detail as u8)),
            other => Self::Other(other),
        }
    }

    pub(in crate::tunnel) fn number(self) -> u64 {
        match self {
            Self::Plain => join(Self::PLAIN, 0),
            Self::Frame(FrameError::Unknown(kind)) => join(Self::UNKNOWN_FRAME, kind.into()),
            Self::Frame(FrameError::Malformed(kind)) => join(Self::MALFORMED_FRAME, kind.into()),
            Self::Other(reason) => join(reason, 0),
        }
    }
}

/// A challenge that tests a size carries that size and its time, so that no record of it is needed.
pub(in crate::tunnel) struct MtuProbe {
    pub(in crate::tunnel) sent_at: Instant,
    pub(in crate::tunnel) size: usize,
}

impl MtuProbe {
    /// Tells such a challenge from one that tests an address.
    pub(in crate::tunnel) const MARK: u64 = 1 << 63;

    /// The time is rounded up, so that a probe never seems older than the suspicion that caused it.
    pub(in crate::tunnel) fn number(&self) -> u64 {
        let millis = (self.sent_at - Instant::ZERO).as_millis() as u64 + 1;
        Self::MARK | millis << 16 | self.size as u64
    }

    pub(in crate::tunnel) fn from_number(number: u64, now: Instant) -> Option<Self> {
        if number & Self::MARK == 0 {
            return None;
        }
        let sent_at = Instant::ZERO + Duration::from_millis((number & !Self::MARK) >> 16);
        Some(Self { sent_at: sent_at.min(now), size: usize::from(number as u16) })
    }
}

/// What precedes the shard in a repair packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel) struct RepairHeader {
    /// The truncated number of the run's first packet.
    pub(in crate::tunnel) first: SeqNo,
    pub(in crate::tunnel) packets: u8,
    pub(in crate::tunnel) repairs: u8,
    pub(in crate::tunnel) index: u8,
}

impl RepairHeader {
    pub(in crate::tunnel) fn parse(body: &[u8]) -> Result<Self, Discard> {
        let [first, counts] = words(body)?;
        let [packets, repairs, index, _] = counts.to_be_bytes();
        if packets == 0 || index >= repairs || usize::from(repairs) > MAX_REPAIRS {
            return Err(Discard::Malformed);
        }
        Ok(Self { first: SeqNo::new(first), packets, repairs, index })
    }

    pub(in crate::tunnel) fn words(&self) -> [u32; 2] {
        [self.first.word(), u32::from_be_bytes([self.packets, self.repairs, self.index, 0])]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_close_round_trips_and_one_without_a_reason_is_all_zeros() {
        let errors = [FrameError::Unknown(0x7A), FrameError::Malformed(1)].map(Close::Frame);
        for close in errors.into_iter().chain([Close::Plain, Close::Other(99)]) {
            assert_eq!(Close::parse(&close.number().to_be_bytes()), close);
        }
        assert_eq!((Close::Plain.number(), Close::parse(&[1])), (0, Close::Plain));
    }
}
