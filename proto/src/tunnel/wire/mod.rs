//! The tunnel's packet formats, on top of UDT's. Parsers check lengths and never panic.

mod ack;
mod class;
mod control;
mod frame;
mod header;
mod numbers;
mod open;

pub(super) use ack::{Ack, MAX_RANGES};
pub(super) use class::{emit_class, parse_class};
pub(super) use control::{Close, MAX_REPAIRS, MtuProbe, REPAIR_HEADER_LEN, RepairHeader, leading_number};
pub(super) use frame::{
    FRAME_HEADER_LEN, FrameError, FrameHeader, FrameKind, frames, reset_code, reset_reason,
};
pub(super) use header::{
    Control, ControlHeader, DataHeader, HELLO, Header, Hello, TAG_LEN, UNREADABLE, WELCOME,
};
pub use header::{MAX_LANES, requested_lane};
pub use numbers::StreamId;
pub(super) use numbers::{Epoch, PacketNumber, StreamOffset};
pub(super) use open::{MAX_TARGET_LEN, Open, OpenOption};

/// One of the sixteen frame kinds and option types that never get a meaning, chosen by the low four bits of
/// `index`. They are sent so that a peer's handling of the unknown stays in working order (RFC 8701).
pub(super) fn reserved_code(index: u8) -> u8 {
    index << 4 | 0x0A
}

/// A budget as the wire has it.
pub(super) fn in_kib(bytes: usize) -> u32 {
    u32::try_from(bytes / 1024).unwrap_or(u32::MAX)
}

fn join(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

fn split(value: u64) -> [u32; 2] {
    [(value >> 32) as u32, value as u32]
}
