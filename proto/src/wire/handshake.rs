//! The 48-byte handshake.

use std::net::IpAddr;

use super::{ControlKind, HEADER_LEN, Header, SeqNo, SocketId, control_packet, words};
use crate::{Buffer, Discard, Packet};

/// The handshake's request type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr)]
#[repr(i32)]
pub(crate) enum Step {
    /// Asks for a cookie, or carries one back.
    Cookie = 1,
    /// Presents the cookie, or accepts the connection.
    Confirm = -1,
    /// Opens a rendezvous.
    Meet = 0,
    /// Says that the author's side of a rendezvous is complete.
    Met = -2,
    Refused = 1002,
}

/// What the author speaks beyond UDT4. It travels in the header's spare word.
///
/// Stock UDT ignores that word or echoes it, so an offer and its answer have different values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr)]
#[repr(u32)]
pub(crate) enum Dialect {
    Stock = 0,
    HalfCloseOffer = u32::from_be_bytes(*b"LHb?"),
    HalfCloseAnswer = u32::from_be_bytes(*b"LHb!"),
    TunnelOffer = u32::from_be_bytes(*b"LHt?"),
    TunnelAnswer = u32::from_be_bytes(*b"LHt!"),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Handshake {
    pub(crate) dialect: Dialect,
    pub(crate) version: u32,
    pub(crate) socket_type: u32,
    pub(crate) initial_seq: SeqNo,
    /// The largest packet, counting 28 bytes for IP and UDP whatever the family.
    pub(crate) mss: u32,
    /// Packets that the author can receive.
    pub(crate) window: u32,
    pub(crate) step: Step,
    pub(crate) socket_id: SocketId,
    pub(crate) cookie: u32,
    /// The recipient's address as the author sees it, from [`Handshake::encode_address`].
    pub(crate) address: [u32; 4],
}

/// Whether `datagram` is a well-formed handshake, and so may have to be answered.
pub fn is_handshake(datagram: &[u8]) -> bool {
    Handshake::parse(datagram).is_ok()
}

impl Handshake {
    pub(crate) const VERSION: u32 = 4;
    pub(crate) const STREAM: u32 = 1;
    pub(crate) const MESSAGES: u32 = 2;

    /// Parses a whole datagram. Surplus bytes are ignored.
    pub(crate) fn parse(datagram: &[u8]) -> Result<Self, Discard> {
        let Header::Control { kind: ControlKind::Handshake, info } = Header::parse(datagram)? else {
            return Err(Discard::Unexpected);
        };
        let [version, socket_type, seq, mss, window, step, socket_id, cookie, address @ ..] =
            words::<12>(&datagram[HEADER_LEN..])?;

        Ok(Self {
            dialect: Dialect::from_repr(info).unwrap_or(Dialect::Stock),
            version,
            socket_type,
            initial_seq: SeqNo::new(seq),
            mss,
            window,
            step: Step::from_repr(step.cast_signed()).ok_or(Discard::Unexpected)?,
            socket_id: Some(SocketId(socket_id)).filter(|id| id.is_valid()).ok_or(Discard::Malformed)?,
            cookie,
            address,
        })
    }

    pub(crate) fn emit<B: Buffer>(&self, to: SocketId, packet: Packet<B>) -> Packet<B> {
        let [a, b, c, d] = self.address;
        let (seq, step, id) = (self.initial_seq.word(), self.step as u32, self.socket_id.0);
        let body =
            [self.version, self.socket_type, seq, self.mss, self.window, step, id, self.cookie, a, b, c, d];
        control_packet(packet, ControlKind::Handshake, self.dialect as u32, to, &body)
    }

    /// Stock UDT byte-swaps the address along with the other words, so each group of four is reversed.
    pub(crate) fn encode_address(address: IpAddr) -> [u32; 4] {
        match address {
            IpAddr::V4(v4) => [u32::from_le_bytes(v4.octets()), 0, 0, 0],
            IpAddr::V6(v6) => std::array::from_fn(|i| u32::from_le_bytes(v6.octets().as_chunks().0[i])),
        }
    }

    /// `None` if the field is empty or is not of that family.
    pub(crate) fn decode_address(field: [u32; 4], is_ipv4: bool) -> Option<IpAddr> {
        let groups = field.map(u32::to_le_bytes);
        let address = match field {
            [_, 0, 0, 0] if is_ipv4 => IpAddr::from(groups[0]),
            _ => IpAddr::from(*groups.as_flattened().first_chunk::<16>()?).to_canonical(),
        };
        (address.is_ipv4() == is_ipv4 && !address.is_unspecified()).then_some(address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::empty_packet;

    #[test]
    fn first_request_has_the_stock_layout() {
        let request = Handshake {
            dialect: Dialect::Stock,
            version: Handshake::VERSION,
            socket_type: Handshake::STREAM,
            initial_seq: SeqNo::new(0x1234_5678),
            mss: 1500,
            window: 8192,
            step: Step::Cookie,
            socket_id: SocketId(0x0A0B_0C0D),
            cookie: 0,
            address: Handshake::encode_address("192.0.2.1".parse().unwrap()),
        };
        let packet = request.emit(SocketId::LISTENER, empty_packet());
        let expected =
            [1 << 31, 0, 0, 0, 4, 1, 0x1234_5678, 1500, 8192, 1, 0x0A0B_0C0D, 0, 0x0102_00C0, 0, 0, 0];
        assert_eq!((words(&packet), packet.len()), (Ok(expected), 64));
        assert_eq!(Handshake::parse(&packet), Ok(request));
        assert_eq!(Handshake::parse(&packet[..63]), Err(Discard::Malformed));
    }

    #[test]
    fn ipv6_groups_are_reversed() {
        assert_eq!(
            Handshake::encode_address("2001:db8::1".parse().unwrap()),
            [0xB80D_0120, 0, 0, 0x0100_0000]
        );
    }
}
