//! The frames that fill a data packet.

use std::ops::Range;

use super::{StreamId, StreamOffset, reserved_code};
use crate::Failure;

pub(in crate::tunnel) const FRAME_HEADER_LEN: usize = 16;

/// In place of a kind, this ends the packet; the rest is padding.
const PADDING: u8 = 0;
/// A kind with this bit may be ignored by a receiver that does not know it.
const IGNORABLE: u8 = 0x80;

/// A reset's reasons, in the order of their codes.
const RESET_REASONS: [Failure; 4] =
    [Failure::Reset, Failure::Refused, Failure::NotAllowed, Failure::Overloaded];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel) enum FrameKind {
    /// See [`Open`](super::Open).
    Open,
    /// The body belongs at `offset`.
    Data,
    /// The stream ends at `offset`.
    Finish,
    /// The stream breaks at `offset`. The body is one byte, the reason.
    Reset,
    /// The author's reader has taken everything before `offset`.
    Credit,
    /// The target has taken the stream.
    Accept,
    /// The body is the stream's class from now on, unless one with a higher `offset` has come. It is ignorable.
    Class,
    /// It has no meaning to us, and neither have the header's stream and offset.
    Unknown(u8),
}

impl FrameKind {
    /// One of the kinds that a receiver ignores and that never get a meaning.
    pub(in crate::tunnel) fn reserved(index: u8) -> Self {
        Self::Unknown(IGNORABLE | reserved_code(index))
    }

    #[inline]
    fn from_code(code: u8) -> Self {
        match code {
            1 => Self::Open,
            2 => Self::Data,
            3 => Self::Finish,
            4 => Self::Reset,
            5 => Self::Credit,
            6 => Self::Accept,
            0x81 => Self::Class,
            other => Self::Unknown(other),
        }
    }

    #[inline]
    pub(in crate::tunnel) fn code(self) -> u8 {
        match self {
            Self::Open => 1,
            Self::Data => 2,
            Self::Finish => 3,
            Self::Reset => 4,
            Self::Credit => 5,
            Self::Accept => 6,
            Self::Class => 0x81,
            Self::Unknown(code) => code,
        }
    }

    pub(in crate::tunnel) fn is_known(self) -> bool {
        !matches!(self, Self::Unknown(_))
    }

    pub(in crate::tunnel) fn is_ignorable(self) -> bool {
        self.code() & IGNORABLE != 0
    }
}

/// Why a frame cannot be taken, with the code of its kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel) enum FrameError {
    /// We do not know the kind, and may not ignore it.
    Unknown(u8),
    /// A length in it reaches beyond the frame or the packet.
    Malformed(u8),
}

/// On the wire: 8 bits of kind, 48 of stream, 56 of offset and 16 of body length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel) struct FrameHeader {
    pub(in crate::tunnel) kind: FrameKind,
    pub(in crate::tunnel) stream: StreamId,
    pub(in crate::tunnel) offset: StreamOffset,
}

impl FrameHeader {
    /// Also returns the length of the body.
    #[inline]
    fn parse(bytes: [u8; FRAME_HEADER_LEN]) -> (Self, usize) {
        let fields = u128::from_be_bytes(bytes);
        let header = Self {
            kind: FrameKind::from_code(bytes[0]),
            stream: StreamId((fields >> 72) as u64 % (1 << 48)),
            offset: StreamOffset((fields >> 16) as u64 % (1 << 56)),
        };
        (header, usize::from(fields as u16))
    }

    #[inline]
    pub(in crate::tunnel) fn emit(&self, body_len: usize) -> [u8; FRAME_HEADER_LEN] {
        debug_assert!(self.stream.0 < 1 << 48 && self.offset.0 < 1 << 56 && body_len < 1 << 16);
        let fields = u128::from(self.kind.code()) << 120
            | u128::from(self.stream.0) << 72
            | u128::from(self.offset.0) << 16
            | body_len as u128;
        fields.to_be_bytes()
    }
}

/// Each frame of a payload, and where its body lies. Ends after the first error.
#[inline]
pub(in crate::tunnel) fn frames(
    payload: &[u8],
) -> impl Iterator<Item = Result<(FrameHeader, Range<usize>), FrameError>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let code = *payload.get(at).filter(|&&code| code != PADDING)?;
        if let Some(&bytes) = payload[at..].first_chunk() {
            let (header, body_len) = FrameHeader::parse(bytes);
            let start = at + FRAME_HEADER_LEN;
            at = start + body_len;
            if at <= payload.len() {
                return Some(Ok((header, start..at)));
            }
        }
        at = payload.len();
        Some(Err(FrameError::Malformed(code)))
    })
}

/// The body of a reset frame.
pub(in crate::tunnel) fn reset_code(failure: Failure) -> u8 {
    RESET_REASONS.iter().position(|&reason| reason == failure).unwrap_or(0) as u8
}

/// A code that we do not know is a plain reset.
pub(in crate::tunnel) fn reset_reason(body: &[u8]) -> Failure {
    let known = body.first().and_then(|&code| RESET_REASONS.get(usize::from(code)));
    known.copied().unwrap_or(Failure::Reset)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn header(kind: FrameKind, stream: u64, offset: u64) -> FrameHeader {
        FrameHeader { kind, stream: StreamId(stream), offset: StreamOffset(offset) }
    }

    #[test]
    fn frames_follow_each_other_until_the_padding() {
        let data = header(FrameKind::Data, (1 << 48) - 1, (1 << 56) - 1);
        let unknown = header(FrameKind::Unknown(9), 1, 2);
        let payload = [&data.emit(3)[..], b"abc", &unknown.emit(0), &[0; 5]].concat();
        assert!(frames(&payload).eq([Ok((data, 16..19)), Ok((unknown, 35..35))]));
        assert!(frames(&payload[..18]).eq([Err(FrameError::Malformed(2))]));
        assert!(frames(&payload[..34]).eq([Ok((data, 16..19)), Err(FrameError::Malformed(9))]));
    }

    #[test]
    fn kinds_round_trip_and_reserved_ones_stay_unknown() {
        for code in 1..=u8::MAX {
            assert_eq!(FrameKind::from_code(code).code(), code);
            let reserved = FrameKind::from_code(FrameKind::reserved(code).code());
            assert!(reserved.is_ignorable() && !reserved.is_known());
        }
    }
}
