//! The other end of a tunnel, which seals whatever it is told to.
//!
//! It follows `docs/tunnel.md` and uses none of `longhaul_proto`, so it also shows that the two agree.

mod bodies;
mod handshake;
mod session;

pub use bodies::{
    Ack, CLASS_OPTION, Frame, HOPS_OPTION, Kind, OpenOption, emit_class, emit_options, is_reserved,
};
pub use handshake::{
    Hello, TransportParameters, cookie_in, cookie_reply, cookie_request, is_handshake_reply, welcome,
};
pub use session::{Control, Opened, Session};

/// An X25519 key.
pub type Key = [u8; 32];

/// Big-endian words as bytes.
pub fn emit(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

/// The first `N` words of `bytes`.
pub fn words<const N: usize>(bytes: &[u8]) -> Option<[u32; N]> {
    Some(bytes.as_chunks().0.first_chunk::<N>()?.map(u32::from_be_bytes))
}

const HEADER_LEN: usize = 16;
/// H0 of a user packet, less its subtype.
const USER: u32 = 0xFFFF_0000;
