//! The things that a session counts, as types that cannot be mistaken for each other.

use std::fmt;
use std::ops::{Add, AddAssign, Range, Sub};

use crate::wire::SeqNo;

/// Defines a position on a 64-bit scale that never wraps. The distance between two is a plain number.
macro_rules! position {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub(in crate::tunnel) struct $name(pub(in crate::tunnel) u64);

        impl $name {
            pub(in crate::tunnel) const ZERO: Self = Self(0);
        }

        impl Add<u64> for $name {
            type Output = Self;

            #[inline]
            fn add(self, distance: u64) -> Self {
                Self(self.0 + distance)
            }
        }

        impl AddAssign<u64> for $name {
            #[inline]
            fn add_assign(&mut self, distance: u64) {
                self.0 += distance;
            }
        }

        impl Sub<u64> for $name {
            type Output = Self;

            #[inline]
            fn sub(self, distance: u64) -> Self {
                Self(self.0 - distance)
            }
        }

        impl Sub for $name {
            type Output = u64;

            #[inline]
            fn sub(self, earlier: Self) -> u64 {
                self.0 - earlier.0
            }
        }
    };
}

position! {
    /// Counts the data packets of one direction from zero. It is also their nonce, so none is used twice.
    PacketNumber
}

position! {
    /// Counts the bytes of one direction of a stream from zero. The wire has 56 bits for it.
    StreamOffset
}

impl PacketNumber {
    /// The form that the wire has, in a direction that began at `initial`.
    #[inline]
    pub(in crate::tunnel) fn truncate(self, initial: SeqNo) -> SeqNo {
        initial.of_packet(self.0)
    }

    /// Undoes [`truncate`](Self::truncate) by taking the number closest to `near` (RFC 9000, appendix A.3).
    #[inline]
    pub(in crate::tunnel) fn expand(seq: SeqNo, initial: SeqNo, near: Self) -> Option<Self> {
        initial.packet_number(seq, near.0).map(Self)
    }

    pub(in crate::tunnel) fn saturating_sub(self, distance: u64) -> Self {
        Self(self.0.saturating_sub(distance))
    }

    /// The numbers in `range`.
    #[inline]
    pub(in crate::tunnel) fn each(range: &Range<Self>) -> impl DoubleEndedIterator<Item = Self> + use<> {
        (range.start.0..range.end.0).map(Self)
    }
}

/// Counts the keys of one direction, modulo 2^16.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::tunnel) struct Epoch(pub(in crate::tunnel) u16);

impl Epoch {
    pub(in crate::tunnel) fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }
}

/// Names a stream within its session, by the same number at both ends. Those that the dialling side opens are even.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(pub(in crate::tunnel) u64);

impl StreamId {
    /// The first that one side opens.
    pub(in crate::tunnel) fn first(is_dialler: bool) -> Self {
        Self(if is_dialler { 0 } else { 1 })
    }

    /// The next that the same side opens.
    pub(in crate::tunnel) fn next(self) -> Self {
        Self(self.0 + 2)
    }

    /// How many streams the same side has opened before this one.
    pub(in crate::tunnel) fn index(self) -> u64 {
        self.0 / 2
    }

    pub(in crate::tunnel) fn has_same_opener(self, other: Self) -> bool {
        self.0 % 2 == other.0 % 2
    }
}

/// The number that log events have in their `stream` field.
impl fmt::Display for StreamId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
