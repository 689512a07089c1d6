//! The stream frames that fill a data packet.

use std::ops::Range;

use crate::Discard;
use crate::tunnel::StreamId;

pub(in crate::tunnel) const FRAME_HEADER_LEN: usize = 16;

/// A zero in its place ends the packet; the rest is padding.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr)]
#[repr(u8)]
pub(in crate::tunnel) enum Kind {
    /// The body is the target, `host:port`.
    Open = 1,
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
}

/// A frame's header: 8 bits of kind, 48 of stream, 56 of offset and 16 of body length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel) struct Frame {
    pub(in crate::tunnel) kind: Kind,
    pub(in crate::tunnel) stream: StreamId,
    pub(in crate::tunnel) offset: u64,
}

impl Frame {
    pub(in crate::tunnel) fn emit(&self, body_len: usize) -> [u8; FRAME_HEADER_LEN] {
        let fields =
            (self.kind as u128) << 120 | u128::from(self.stream.0) << 72 | u128::from(self.offset) << 16;
        (fields | body_len as u128).to_be_bytes()
    }
}

/// Each frame of a payload, and where its body lies. Ends after the first error.
#[inline]
pub(in crate::tunnel) fn frames(
    payload: &[u8],
) -> impl Iterator<Item = Result<(Frame, Range<usize>), Discard>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let rest = payload.get(at..).filter(|rest| rest.first().is_some_and(|&kind| kind != 0))?;
        let frame = rest.first_chunk().and_then(|&header| {
            let fields = u128::from_be_bytes(header);
            let (stream, offset) =
                (StreamId((fields >> 72) as u64 % (1 << 48)), (fields >> 16) as u64 % (1 << 56));
            let start = at + FRAME_HEADER_LEN;
            let body =
                Some(start..start + usize::from(fields as u16)).filter(|body| body.end <= payload.len())?;
            Some((Frame { kind: Kind::from_repr(header[0])?, stream, offset }, body))
        });
        at = frame.as_ref().map_or(usize::MAX, |(_, body)| body.end);
        Some(frame.ok_or(Discard::Malformed))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_follow_each_other_until_the_padding() {
        let data = Frame { kind: Kind::Data, stream: StreamId((1 << 48) - 1), offset: (1 << 56) - 1 };
        let credit = Frame { kind: Kind::Credit, stream: StreamId(1), offset: 2 };
        let payload = [&data.emit(3)[..], b"abc", &credit.emit(0), &[0; 5]].concat();
        assert!(frames(&payload).eq([Ok((data, 16..19)), Ok((credit, 35..35))]));
        assert!(frames(&payload[..18]).eq([Err(Discard::Malformed)]));
        assert!(frames(&[9; 16]).eq([Err(Discard::Malformed)]));
    }
}
