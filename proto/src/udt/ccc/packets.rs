//! Packets as an application's congestion controller sees them.

use std::ops::RangeInclusive;

use crate::wire::{ControlKind, FINISH, FINISH_SEEN, HEADER_LEN, nak, words};

/// A data packet.
#[derive(Clone, Copy, Debug)]
pub struct DataPacket<'a>(pub(in crate::udt) &'a [u8]);

impl DataPacket<'_> {
    /// The four words of its header: sequence number, message number with its flags, timestamp, destination.
    pub fn header(&self) -> [u32; 4] {
        words(self.0).unwrap_or_default()
    }

    /// Its sequence number.
    pub fn sequence(&self) -> u32 {
        self.header()[0]
    }

    /// When it was sent, in microseconds on its sender's clock, modulo 2^32.
    pub fn timestamp(&self) -> u32 {
        self.header()[2]
    }

    /// Its data.
    pub fn payload(&self) -> &[u8] {
        &self.0[HEADER_LEN..]
    }
}

/// A user-defined control packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CustomMessage<'a> {
    /// Its type, among those of the application.
    pub subtype: u16,
    /// The header's spare word.
    pub info: u32,
    /// As on the wire, where libudt has big-endian words. An empty body arrives as four zeros.
    pub body: &'a [u8],
}

impl CustomMessage<'_> {
    /// Whether its subtype is one that Longhaul uses itself.
    pub fn is_reserved(&self) -> bool {
        matches!(ControlKind::User(self.subtype), FINISH | FINISH_SEEN)
    }
}

/// The packets that a NAK names.
#[derive(Clone, Copy, Debug)]
pub struct LossList<'a>(pub(in crate::udt) &'a [u8]);

impl LossList<'_> {
    /// Their sequence numbers.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<u32>> {
        nak::entries(self.0).flatten().map(|(first, last)| first.word()..=last.word())
    }
}
