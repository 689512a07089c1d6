//! Why a packet had no effect.

use strum::{EnumCount, EnumIter, IntoStaticStr};

/// The reason for which a received packet was dropped. The snake-case names label the drop counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Discard {
    /// Too short, or its lengths or fields make no sense.
    Malformed,
    /// The IP or UDP checksum is wrong.
    BadChecksum,
    /// The source is an address that no sender can have.
    BadSource,
    /// No connection has this socket ID and source address.
    UnknownConnection,
    /// Well formed, but impossible in the connection's state.
    Unexpected,
    /// A handshake whose cookie is wrong or has expired.
    BadCookie,
    /// A handshake from outside the listener's allowed networks.
    SourceNotAllowed,
    /// Its data has arrived before.
    Duplicate,
    /// Its seal does not verify: it was forged, altered, or made for another key.
    Unauthentic,
    /// An authentic control packet or handshake that has been seen before.
    Replayed,
    /// A handshake from a key that no peer has.
    UnknownKey,
    /// A buffer or table is full.
    NoRoom,
}

impl Discard {
    /// Every reason, in the order of their discriminants.
    pub fn all() -> impl Iterator<Item = Self> {
        <Self as strum::IntoEnumIterator>::iter()
    }

    /// How many reasons there are.
    pub const COUNT: usize = <Self as EnumCount>::COUNT;
}
