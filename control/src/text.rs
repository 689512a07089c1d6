//! Reads text files however an editor saved them. They may hold a key, so every copy is wiped.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};
use zeroize::Zeroizing;

use crate::Invalid;

const BYTE_ORDER_MARK: char = '\u{feff}';
/// How long a pipe may be without a writer.
const WRITER_TIMEOUT_MS: u16 = 3000;

/// Reads at most `max_len` bytes of UTF-8 or UTF-16, and gives plain text with `\n` line ends.
///
/// Bytes that are neither become U+FFFD, so that a comment in a legacy code page does no harm.
pub(crate) fn read(path: &Path, max_len: usize) -> Result<Zeroizing<String>, Invalid> {
    // Reserved in full, as a buffer that grows leaves unwiped copies behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(max_len + 1));
    let (file, is_readable) = open(path).map_err(unreadable)?;
    file.take(max_len as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.is_empty() && !is_readable {
        return Err(Invalid::new(
            "a pipe that nothing writes to",
            "name a regular file, or start its writer first",
        ));
    }
    if bytes.len() > max_len {
        return Err(Invalid::new(
            format!("larger than {max_len} bytes"),
            "check that this is the right file",
        ));
    }
    let text = decode(&bytes);
    if text.contains('\0') {
        return Err(Invalid::new("not UTF-8 or UTF-16 text", "save the file as UTF-8"));
    }
    Ok(text)
}

/// Also says whether there was something to read in time. A plain `open` would wait for ever for a FIFO's writer.
fn open(path: &Path) -> io::Result<(File, bool)> {
    let flags = OFlag::O_NONBLOCK | OFlag::O_NOCTTY;
    let file = File::options().read(true).custom_flags(flags.bits()).open(path)?;
    let is_readable = loop {
        match poll(&mut [PollFd::new(file.as_fd(), PollFlags::POLLIN)], WRITER_TIMEOUT_MS) {
            Err(Errno::EINTR) => {}
            ready => break ready? > 0,
        }
    };
    // A writer that is there may take its time.
    fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
    Ok((file, is_readable))
}

fn unreadable(error: io::Error) -> Invalid {
    let remedy = match error.kind() {
        io::ErrorKind::PermissionDenied => "let the user that runs the gateway read it",
        _ => "check the path",
    };
    Invalid::new(format!("cannot be read: {error}"), remedy)
}

fn decode(bytes: &[u8]) -> Zeroizing<String> {
    let mut text =
        Zeroizing::new(String::with_capacity(bytes.len() * char::REPLACEMENT_CHARACTER.len_utf8()));
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        char::decode_utf16(bytes.as_chunks().0.iter().copied().map(unit))
            .map(|decoded| decoded.unwrap_or(char::REPLACEMENT_CHARACTER))
    };
    // Our files begin with an ASCII character, so its zero byte tells UTF-16 even without a mark.
    match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => text.extend(tidy(utf16(u16::from_le_bytes))),
        [0xfe, 0xff, ..] | [0, _, ..] => text.extend(tidy(utf16(u16::from_be_bytes))),
        _ => text.extend(tidy(bytes.utf8_chunks().flat_map(|chunk| {
            chunk.valid().chars().chain(chunk.invalid().first().map(|_| char::REPLACEMENT_CHARACTER))
        }))),
    }
    text
}

/// Evens out what cannot be seen: byte-order marks, kinds of line end and kinds of space.
fn tidy(characters: impl Iterator<Item = char>) -> impl Iterator<Item = char> {
    let mut previous = '\n';
    characters.filter_map(move |character| match (std::mem::replace(&mut previous, character), character) {
        (_, BYTE_ORDER_MARK | '\u{200b}') | ('\r', '\n') => None,
        (_, '\r') => Some('\n'),
        (_, space) if space.is_whitespace() && !space.is_ascii() => Some(' '),
        _ => Some(character),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_and_line_end_reads_alike() {
        for saved in ["a é\nb\n", "\u{feff}a é\r\nb\r\n", "a\u{a0}é\rb\r"] {
            let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes(), &little, &big] {
                assert_eq!(*decode(bytes), "a é\nb\n", "{bytes:x?}");
            }
        }
    }

    #[test]
    fn undecodable_bytes_are_marked() {
        assert_eq!(*decode(b"# Z\xfcrich"), "# Z\u{fffd}rich");
    }
}
