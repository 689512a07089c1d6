//! The open frame: a target, and the options that follow it in a session with extensible frames.
//!
//! The header's offset holds the length of the options, so a frame without any is the same in every session.

use super::{FrameError, FrameHeader, FrameKind, StreamId, StreamOffset, reserved_code};

pub(in crate::tunnel) const MAX_TARGET_LEN: usize = 300;
/// With the longest target, the frame then fits any packet. Unlike data, it cannot be sent in pieces.
const MAX_OPTIONS_LEN: usize = 800;

/// On the wire: one byte each for the type and the value's length, and then the value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel) struct OpenOption<'a> {
    pub(in crate::tunnel) kind: u8,
    pub(in crate::tunnel) value: &'a [u8],
}

impl<'a> OpenOption<'a> {
    /// The stream's class.
    pub(in crate::tunnel) const CLASS: u8 = 1;
    /// One byte: how many tunnels the flow has crossed before this one.
    pub(in crate::tunnel) const HOPS: u8 = 2;

    /// An option of one of the types that never get a meaning.
    pub(in crate::tunnel) fn reserved(index: u8, value: &'a [u8]) -> Self {
        Self { kind: reserved_code(index), value }
    }

    /// The first option in `bytes`, and what follows it.
    fn split_first(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (&[kind, len], rest) = bytes.split_first_chunk()?;
        let (value, rest) = rest.split_at_checked(len.into())?;
        Some((Self { kind, value }, rest))
    }
}

/// A checked view of an open frame's body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel) struct Open<'a> {
    target: &'a [u8],
    options: &'a [u8],
}

impl<'a> Open<'a> {
    /// In a session without extensible frames, the whole body is the target whatever the offset says.
    pub(in crate::tunnel) fn parse(
        header: &FrameHeader,
        body: &'a [u8],
        is_extensible: bool,
    ) -> Result<Self, FrameError> {
        let malformed = FrameError::Malformed(header.kind.code());
        let options_len = if is_extensible { header.offset.0 } else { 0 };
        let target_len = (body.len() as u64).checked_sub(options_len).ok_or(malformed)?;
        let (target, options) = body.split_at(target_len as usize);
        let mut rest = options;
        while !rest.is_empty() {
            (_, rest) = OpenOption::split_first(rest).ok_or(malformed)?;
        }
        Ok(Self { target, options })
    }

    /// The header and the body of the frame that opens `stream`.
    pub(in crate::tunnel) fn emit(
        stream: StreamId,
        target: &str,
        options: &[OpenOption<'_>],
    ) -> (FrameHeader, Vec<u8>) {
        let mut body = target.as_bytes().to_vec();
        for option in options {
            body.push(option.kind);
            body.push(option.value.len().try_into().expect("our own options are short"));
            body.extend_from_slice(option.value);
        }
        let options_len = body.len() - target.len();
        debug_assert!(target.len() <= MAX_TARGET_LEN && options_len <= MAX_OPTIONS_LEN);
        (FrameHeader { kind: FrameKind::Open, stream, offset: StreamOffset(options_len as u64) }, body)
    }

    /// The peer's text, cut to the longest that is allowed.
    pub(in crate::tunnel) fn target(&self) -> String {
        String::from_utf8_lossy(&self.target[..self.target.len().min(MAX_TARGET_LEN)]).into()
    }

    pub(in crate::tunnel) fn options(&self) -> impl Iterator<Item = OpenOption<'a>> + use<'a> {
        let mut rest = self.options;
        std::iter::from_fn(move || {
            let (option, after) = OpenOption::split_first(rest)?;
            rest = after;
            Some(option)
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn options_follow_the_target_and_the_offset_is_their_length() {
        let options = [OpenOption { kind: 3, value: b"ab" }, OpenOption::reserved(1, b"")];
        let (header, body) = Open::emit(StreamId(4), "db:5432", &options);
        assert_eq!((header.offset, &body[..]), (StreamOffset(6), &b"db:5432\x03\x02ab\x1A\x00"[..]));
        let open = Open::parse(&header, &body, true).unwrap();
        assert!(open.target() == "db:5432" && open.options().eq(options));
        assert_eq!(Open::parse(&header, &body, false), Ok(Open { target: &body, options: &[] }));
    }

    proptest! {
        #[test]
        fn whatever_parses_is_accounted_for_to_the_byte(body in prop::collection::vec(0..4u8, 0..12), offset in 0..14u64) {
            let header = FrameHeader { kind: FrameKind::Open, stream: StreamId(0), offset: StreamOffset(offset) };
            match Open::parse(&header, &body, true) {
                Ok(open) => {
                    let options: Vec<_> = open.options().collect();
                    prop_assert_eq!(Open::emit(header.stream, &open.target(), &options), (header, body.clone()));
                }
                Err(error) => prop_assert!(error == FrameError::Malformed(1) && offset > 0),
            }
        }
    }
}
