//! The sixteen bytes that start every UDT packet.

use rand::{Rng, RngExt};

use super::{SeqNo, append_words, words};
use crate::{Buffer, Discard, Packet};

pub(crate) const HEADER_LEN: usize = 16;

const CONTROL: u32 = 1 << 31;
const USER_DEFINED: u16 = 0x7FFF;
/// The first and last bits together: the packet is a whole message.
const WHOLE_MESSAGE: u32 = 0b11 << 30;
const MESSAGE_NUMBER: u32 = (1 << 29) - 1;

/// Half-close between two Longhaul ends. The header holds the sequence number after the author's last packet.
pub(crate) const FINISH: ControlKind = ControlKind::User(0x4C01);
pub(crate) const FINISH_SEEN: ControlKind = ControlKind::User(0x4C02);

/// Names one end of a connection among those that share a UDP port. Valid IDs are below 2^31.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SocketId(pub u32);

impl SocketId {
    /// The destination of connection requests.
    pub const LISTENER: Self = Self(0);
    const SHARDS: u32 = 64;

    /// A valid ID that is hard to guess, is not taken, and belongs to `shard`.
    pub fn random(random: &mut impl Rng, shard: usize, is_taken: impl Fn(Self) -> bool) -> Self {
        loop {
            let id = Self(random.random_range(1..(1 << 31) / Self::SHARDS) * Self::SHARDS + shard as u32);
            if !is_taken(id) {
                return id;
            }
        }
    }

    /// The part of the host, such as a thread, that issued the ID.
    pub fn shard(self) -> usize {
        (self.0 % Self::SHARDS) as usize
    }

    pub(crate) fn is_valid(self) -> bool {
        (1..1 << 31).contains(&self.0)
    }
}

/// The socket to which a datagram is addressed.
#[inline]
pub fn destination(datagram: &[u8]) -> Result<SocketId, Discard> {
    words::<4>(datagram).map(|header| SocketId(header[3]))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Header {
    Data(DataHeader),
    /// What `info` holds depends on `kind`.
    Control {
        kind: ControlKind,
        info: u32,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DataHeader {
    pub(crate) seq: SeqNo,
    /// The low 29 bits are sent.
    pub(crate) message: u32,
    /// Microseconds since the connection began, modulo 2^32.
    pub(crate) timestamp: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ControlKind {
    Handshake,
    Keepalive,
    Ack,
    Nak,
    Shutdown,
    Ack2,
    DropRequest,
    PeerError,
    User(u16),
    /// A type that has no meaning to us.
    Other(u16),
}

impl Header {
    #[inline]
    pub(crate) fn parse(datagram: &[u8]) -> Result<Self, Discard> {
        let [first, info, timestamp, _] = words(datagram)?;
        Ok(match ControlKind::of(first) {
            None => {
                Self::Data(DataHeader { seq: SeqNo::new(first), message: info & MESSAGE_NUMBER, timestamp })
            }
            Some(kind) => Self::Control { kind, info },
        })
    }
}

impl DataHeader {
    /// Writes the header over the start of `datagram`.
    #[inline]
    pub(crate) fn emit(self, to: SocketId, datagram: &mut [u8]) {
        let words = [self.seq.word(), WHOLE_MESSAGE | self.message & MESSAGE_NUMBER, self.timestamp, to.0];
        datagram[..HEADER_LEN].copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
    }
}

impl ControlKind {
    /// The kind in the first word of a header. `None` for a data packet.
    #[inline]
    pub(crate) fn of(word: u32) -> Option<Self> {
        if word & CONTROL == 0 { None } else { Some(Self::parse(word)) }
    }

    #[inline]
    fn parse(word: u32) -> Self {
        match ((word & !CONTROL) >> 16) as u16 {
            0 => Self::Handshake,
            1 => Self::Keepalive,
            2 => Self::Ack,
            3 => Self::Nak,
            5 => Self::Shutdown,
            6 => Self::Ack2,
            7 => Self::DropRequest,
            8 => Self::PeerError,
            USER_DEFINED => Self::User(word as u16),
            other => Self::Other(other),
        }
    }

    pub(crate) fn word(self) -> u32 {
        let (kind, subtype) = match self {
            Self::Handshake => (0, 0),
            Self::Keepalive => (1, 0),
            Self::Ack => (2, 0),
            Self::Nak => (3, 0),
            Self::Shutdown => (5, 0),
            Self::Ack2 => (6, 0),
            Self::DropRequest => (7, 0),
            Self::PeerError => (8, 0),
            Self::User(subtype) => (USER_DEFINED, subtype),
            Self::Other(other) => (other, 0),
        };
        CONTROL | u32::from(kind) << 16 | u32::from(subtype)
    }
}

/// Fills an empty packet with a control header and `body`.
pub(crate) fn control_packet<B: Buffer>(
    mut packet: Packet<B>,
    kind: ControlKind,
    info: u32,
    to: SocketId,
    body: &[u32],
) -> Packet<B> {
    append_words(&mut packet, &[kind.word(), info, 0, to.0]);
    append_words(&mut packet, body);
    packet
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::empty_packet;

    #[test]
    fn data_header_has_the_udt_layout() {
        let header = DataHeader { seq: SeqNo::new(0x1234_5678), message: 9, timestamp: 5 };
        let mut bytes = [0; HEADER_LEN];
        header.emit(SocketId(7), &mut bytes);
        assert_eq!(words(&bytes), Ok([0x1234_5678, 0xC000_0009, 5, 7]));
        assert_eq!(Header::parse(&bytes), Ok(Header::Data(header)));
        assert_eq!(Header::parse(&bytes[..15]), Err(Discard::Malformed));
    }

    #[test]
    fn control_types_round_trip() {
        for word in (0..12).map(|kind| CONTROL | kind << 16).chain([0xFFFF_0123]) {
            let kind = ControlKind::parse(word);
            let packet = control_packet(empty_packet(), kind, 3, SocketId(7), &[]);
            assert_eq!(words(&packet), Ok([word, 3, 0, 7]));
            assert_eq!(Header::parse(&packet), Ok(Header::Control { kind, info: 3 }));
        }
    }
}
