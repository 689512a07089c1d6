//! The compressed loss list of a NAK.

use super::{SeqNo, append_words};
use crate::{Buffer, Discard, Packet};

/// Marks a word as the first of a range, which ends at the next word.
const RANGE_START: u32 = 1 << 31;

/// The most bytes that one entry takes.
pub(crate) const MAX_ENTRY_LEN: usize = 8;

/// The first and last sequence number of each entry.
pub(crate) fn entries(body: &[u8]) -> impl Iterator<Item = Result<(SeqNo, SeqNo), Discard>> + '_ {
    let mut words = body.as_chunks().0.iter().map(|&word| u32::from_be_bytes(word));
    std::iter::from_fn(move || {
        let first = words.next()?;
        let last = if first & RANGE_START == 0 { Some(first) } else { words.next() };
        let last = last.filter(|last| last & RANGE_START == 0).ok_or(Discard::Malformed);
        Some(last.map(|last| (SeqNo::new(first), SeqNo::new(last))))
    })
}

pub(crate) fn append_entry<B: Buffer>(packet: &mut Packet<B>, first: SeqNo, last: SeqNo) {
    if first == last {
        append_words(packet, &[first.word()]);
    } else {
        append_words(packet, &[RANGE_START | first.word(), last.word()]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{empty_packet, words};

    #[test]
    fn singles_and_ranges_round_trip() {
        let lost = [(5, 5), (9, 12)].map(|(first, last)| (SeqNo::new(first), SeqNo::new(last)));
        let mut body = empty_packet();
        lost.iter().for_each(|&(first, last)| append_entry(&mut body, first, last));
        assert_eq!(words(&body), Ok([5, 0x8000_0009, 12]));
        assert!(entries(&body).eq(lost.map(Ok)));
        assert_eq!(entries(&body[..8]).last(), Some(Err(Discard::Malformed)));
    }
}
