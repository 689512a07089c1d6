//! The sixteen bytes that start each packet. They have the shape of UDT's header, and fields of their own.

use super::{Epoch, join, split};
use crate::wire::{ControlKind, HEADER_LEN, Handshake, SeqNo, SocketId, append_words, control_packet, words};
use crate::{Buffer, Discard, Packet};

/// A tunnel has as many lanes as the larger of its gateways has workers.
pub const MAX_LANES: usize = 64;

/// The authentication tag that ends a sealed packet.
pub(in crate::tunnel) const TAG_LEN: usize = 16;

/// See [`Hello`].
pub(in crate::tunnel) const HELLO: ControlKind = ControlKind::User(0x4C10);
/// The second Noise message.
pub(in crate::tunnel) const WELCOME: ControlKind = ControlKind::User(0x4C11);
/// The hello was not encrypted to our key. Nothing authenticates this, so it is only good for a log line.
pub(in crate::tunnel) const UNREADABLE: ControlKind = ControlKind::User(0x4C12);

/// Above the epoch, in its word: to UDT, the packet is a whole message that may be delivered out of order.
const WHOLE_MESSAGE: u32 = 0xC000_0000;
const FLAG_REPAIRS: u32 = 1;
const COUNTER_BITS: u32 = 48;

/// The header of a sealed packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel) enum Header {
    Data(DataHeader),
    Control(ControlHeader),
}

impl Header {
    #[inline]
    pub(in crate::tunnel) fn parse(datagram: &[u8]) -> Result<Self, Discard> {
        let [first, second, third, _] = words(datagram)?;
        match ControlKind::of(first) {
            None => Ok(Self::Data(DataHeader {
                seq: SeqNo::new(first),
                epoch: Epoch(second as u16),
                repairs_may_follow: third & FLAG_REPAIRS != 0,
            })),
            Some(ControlKind::User(subtype)) => Ok(Self::Control(ControlHeader {
                control: Control::from_repr(subtype).ok_or(Discard::Unexpected)?,
                epoch: Epoch((second >> 16) as u16),
                counter: join(second, third) % (1 << COUNTER_BITS),
            })),
            // UDT's own control packets are never sealed.
            Some(_) => Err(Discard::Unauthentic),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel) struct DataHeader {
    /// The truncated packet number.
    pub(in crate::tunnel) seq: SeqNo,
    pub(in crate::tunnel) epoch: Epoch,
    /// The receiver should keep the payload, to rebuild its neighbours with.
    pub(in crate::tunnel) repairs_may_follow: bool,
}

impl DataHeader {
    /// Writes the header over the start of `datagram`.
    #[inline]
    pub(in crate::tunnel) fn emit(self, to: SocketId, datagram: &mut [u8]) {
        let flags = if self.repairs_may_follow { FLAG_REPAIRS } else { 0 };
        let words = [self.seq.word(), WHOLE_MESSAGE | u32::from(self.epoch.0), flags, to.0];
        datagram[..HEADER_LEN].copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
    }
}

/// The subtypes of sealed control packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr)]
#[repr(u16)]
pub(in crate::tunnel) enum Control {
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
    SteeringProbe,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel) struct ControlHeader {
    pub(in crate::tunnel) control: Control,
    pub(in crate::tunnel) epoch: Epoch,
    /// Counts the control packets of one direction, and is their nonce.
    pub(in crate::tunnel) counter: u64,
}

impl ControlHeader {
    /// At a million control packets a second, the counter lasts nine years; the session ends before that.
    pub(in crate::tunnel) const LAST_COUNTER: u64 = (1 << COUNTER_BITS) - (1 << 32);

    /// Appends the header to an empty packet.
    pub(in crate::tunnel) fn emit<B: Buffer>(self, to: SocketId, packet: &mut Packet<B>) {
        debug_assert!(self.counter < 1 << COUNTER_BITS, "a nonce would repeat");
        let [high, low] = split(u64::from(self.epoch.0) << COUNTER_BITS | self.counter);
        append_words(packet, &[ControlKind::User(self.control as u16).word(), high, low, to.0]);
    }
}

/// The packet that carries the first Noise message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel) struct Hello<'a> {
    pub(in crate::tunnel) lane: usize,
    pub(in crate::tunnel) cookie: u32,
    /// The socket ID for which the cookie was issued.
    pub(in crate::tunnel) dialler: SocketId,
    pub(in crate::tunnel) message: &'a [u8],
}

impl<'a> Hello<'a> {
    /// Parses a whole datagram whose kind is [`HELLO`].
    pub(in crate::tunnel) fn parse(datagram: &'a [u8]) -> Result<Self, Discard> {
        let [_, lane, _, _, cookie, dialler] = words(datagram)?;
        let message = &datagram[HEADER_LEN + 8..];
        Ok(Self { lane: lane as usize % MAX_LANES, cookie, dialler: SocketId(dialler), message })
    }

    /// Fills an empty packet.
    pub(in crate::tunnel) fn emit<B: Buffer>(&self, packet: Packet<B>) -> Packet<B> {
        let body = [self.cookie, self.dialler.0];
        let mut packet = control_packet(packet, HELLO, self.lane as u32, SocketId::LISTENER, &body);
        packet.append(self.message);
        packet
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::empty_packet;

    #[test]
    fn a_data_header_has_the_specified_layout() {
        let header =
            DataHeader { seq: SeqNo::new(0x1234_5678), epoch: Epoch(0xFFFE), repairs_may_follow: true };
        let mut bytes = [0; HEADER_LEN];
        header.emit(SocketId(7), &mut bytes);
        assert_eq!(words(&bytes), Ok([0x1234_5678, 0xC000_FFFE, 1, 7]));
        assert_eq!(Header::parse(&bytes[..15]), Err(Discard::Malformed));
        bytes[8] = 0xFF;
        assert_eq!(Header::parse(&bytes), Ok(Header::Data(header)), "unknown flags are ignored");
    }

    #[test]
    fn a_control_header_has_the_specified_layout() {
        let header =
            ControlHeader { control: Control::Skip, epoch: Epoch(0xABCD), counter: 0x1122_3344_5566 };
        let mut packet = empty_packet();
        header.emit(SocketId(7), &mut packet);
        assert_eq!(words(&packet), Ok([0xFFFF_4C24, 0xABCD_1122, 0x3344_5566, 7]));
        assert_eq!(Header::parse(&packet), Ok(Header::Control(header)));
    }

    #[test]
    fn a_hello_round_trips_and_names_its_lane() {
        let hello = Hello { lane: 5, cookie: 6, dialler: SocketId(7), message: b"noise" };
        let packet = hello.emit(empty_packet());
        assert_eq!((Hello::parse(&packet), requested_lane(&packet)), (Ok(hello), 5));
        assert_eq!(Hello::parse(&packet[..23]), Err(Discard::Malformed));
    }
}
