//! UDT4's packet formats, which plain connections speak and the tunnel builds on.
//!
//! Parsers check lengths and never panic; what the fields mean is left to their users.

mod ack;
mod handshake;
mod header;
mod label;
pub(crate) mod nak;
mod sequence;

pub(crate) use ack::{Ack, Report};
pub use handshake::is_handshake;
pub(crate) use handshake::{Dialect, Handshake, Step};
pub(crate) use header::{ControlKind, DataHeader, FINISH, FINISH_SEEN, HEADER_LEN, Header, control_packet};
pub use header::{SocketId, destination};
pub(crate) use label::Label;
pub use sequence::SeqNo;

use crate::{Buffer, Discard, Packet};

/// The first `N` big-endian words of `bytes`.
pub(crate) fn words<const N: usize>(bytes: &[u8]) -> Result<[u32; N], Discard> {
    let words = bytes.as_chunks().0.first_chunk::<N>().ok_or(Discard::Malformed)?;
    Ok(words.map(u32::from_be_bytes))
}

pub(crate) fn append_words<B: Buffer>(packet: &mut Packet<B>, words: &[u32]) {
    for word in words {
        packet.append(&word.to_be_bytes());
    }
}

#[cfg(test)]
pub(crate) fn empty_packet() -> Packet<std::rc::Rc<[u8]>> {
    Packet::new([0; 2048].into(), 0..0)
}
