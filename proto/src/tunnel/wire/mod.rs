//! The tunnel's packet formats, on top of UDT's.

mod ack;
mod frame;

pub(super) use ack::{Ack, MAX_RANGES};
pub(super) use frame::{FRAME_HEADER_LEN, Frame, Kind, frames};

use super::MAX_LANES;
use crate::wire::{ControlKind, Handshake, SocketId, append_words, words};
use crate::{Buffer, Discard, Packet};

/// The first Noise message, after the cookie and the client's socket ID.
pub(super) const HELLO: ControlKind = ControlKind::User(0x4C10);
/// The second Noise message.
pub(super) const WELCOME: ControlKind = ControlKind::User(0x4C11);
/// The hello was not encrypted to our key. Nothing authenticates this, so it is only good for a log line.
pub(super) const UNREADABLE: ControlKind = ControlKind::User(0x4C12);

/// In a data header's third word: the receiver should keep recent packets, since repairs may follow.
pub(super) const FLAG_REPAIRS: u32 = 1;

/// The subtypes of sealed control packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr)]
#[repr(u16)]
pub(super) enum Control {
    Ack = 0x4C20,
    /// Asks for an ACK at once.
    Ping,
    /// Tests an address or a packet size.
    Challenge,
    Response,
    /// UDT's drop request: this packet will never be sent again, and is to count as received.
    Skip,
    Repair,
    Close,
    /// Asks or tells which worker a path leads to.
    Survey,
}

const COUNTER_BITS: u32 = 48;

/// The header of a sealed control packet. Its second and third words hold the epoch and the counter.
pub(super) struct ControlHeader {
    pub(super) epoch: u16,
    pub(super) counter: u64,
}

impl ControlHeader {
    pub(super) fn parse(datagram: &[u8]) -> Result<Self, Discard> {
        let [_, high, low] = words(datagram)?;
        let both = join(high, low);
        Ok(Self { epoch: (both >> COUNTER_BITS) as u16, counter: both & ((1 << COUNTER_BITS) - 1) })
    }

    /// At a million control packets a second, the counter lasts nine years; the session ends before that.
    pub(super) const LAST_COUNTER: u64 = (1 << COUNTER_BITS) - (1 << 32);

    pub(super) fn emit<B: Buffer>(&self, control: Control, to: SocketId, packet: &mut Packet<B>) {
        let [high, low] = split(u64::from(self.epoch) << COUNTER_BITS | self.counter);
        append_words(packet, &[ControlKind::User(control as u16).word(), high, low, to.0]);
    }
}

/// The lane that a datagram without a socket ID asks for, which decides the worker that must answer it.
pub fn requested_lane(datagram: &[u8]) -> usize {
    let number = match words(datagram) {
        Ok([kind, lane]) if kind == HELLO.word() => lane,
        _ => Handshake::parse(datagram).map_or(0, |request| request.window),
    };
    number as usize % MAX_LANES
}

/// A budget as the wire has it.
pub(super) fn in_kib(bytes: usize) -> u32 {
    u32::try_from(bytes / 1024).unwrap_or(u32::MAX)
}

pub(super) fn join(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

pub(super) fn split(value: u64) -> [u32; 2] {
    [(value >> 32) as u32, value as u32]
}

/// The number that starts the body of a ping, challenge, response, skip or survey.
pub(super) fn leading_number(body: &[u8]) -> Result<u64, Discard> {
    words(body).map(|[high, low]| join(high, low))
}
