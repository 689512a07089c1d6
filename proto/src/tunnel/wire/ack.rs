//! The tunnel's selective acknowledgement.

use std::ops::Range;
use std::time::Duration;

use super::{Epoch, PacketNumber, join, split};
use crate::wire::{append_words, words};
use crate::{Buffer, Discard, Packet};

pub(in crate::tunnel) const MAX_RANGES: usize = 64;
const FIXED_WORDS: usize = 13;
/// Above the epoch, in its word.
const FLAG_DRAINING: u32 = 1 << 16;

/// Everything but the ranges. Counts wrap at 2^32.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::tunnel) struct Ack {
    /// The first packet that has not arrived.
    pub(in crate::tunnel) next: PacketNumber,
    /// One past the highest packet that has arrived.
    pub(in crate::tunnel) frontier: PacketNumber,
    /// When that packet arrived, on the receiver's clock, and how long before this ACK left.
    pub(in crate::tunnel) arrived: Duration,
    pub(in crate::tunnel) delay: Duration,
    /// The highest number that a ping has carried.
    pub(in crate::tunnel) ping: u64,
    /// Data packets that came with an ECN mark.
    pub(in crate::tunnel) marked: u32,
    /// Those that came with ECT(0), and with ECT(1). They follow the ranges, in a session with ECN counts.
    pub(in crate::tunnel) ect: Option<[u32; 2]>,
    /// Data packets that were rebuilt from repairs.
    pub(in crate::tunnel) rebuilt: u32,
    /// KiB that the receiver will hold for its readers.
    pub(in crate::tunnel) budget: u32,
    /// The newest epoch that the receiver has opened.
    pub(in crate::tunnel) epoch: Epoch,
    /// The receiver is about to stop, and refuses new streams.
    pub(in crate::tunnel) is_draining: bool,
}

impl Ack {
    /// Also returns the ranges of packets above `next` that have arrived, in no particular order.
    pub(in crate::tunnel) fn parse(
        body: &[u8],
    ) -> Result<(Self, impl Iterator<Item = Range<PacketNumber>> + Clone), Discard> {
        let [next0, next1, span, at0, at1, delay, ping0, ping1, marked, rebuilt, budget, epoch, count] =
            words::<FIXED_WORDS>(body)?;
        let rest = &body[4 * FIXED_WORDS..];
        let ranges = rest.as_chunks::<8>().0.get(..count as usize);
        let ranges = ranges.filter(|ranges| ranges.len() <= MAX_RANGES).ok_or(Discard::Malformed)?;
        // No packet has so high a number, and the sums below cannot overflow.
        let next = PacketNumber(join(next0, next1).min(u64::MAX / 2));
        let ack = Self {
            next,
            frontier: next + u64::from(span),
            arrived: Duration::from_micros(join(at0, at1)),
            delay: Duration::from_micros(delay.into()),
            ping: join(ping0, ping1),
            marked,
            ect: words(&rest[size_of_val(ranges)..]).ok(),
            rebuilt,
            budget,
            epoch: Epoch(epoch as u16),
            is_draining: epoch & FLAG_DRAINING != 0,
        };
        let ranges = ranges.iter().map(move |&range| {
            let [offset, len] = split(u64::from_be_bytes(range)).map(u64::from);
            next + offset..next + offset + len
        });
        Ok((ack, ranges))
    }

    pub(in crate::tunnel) fn emit<B: Buffer>(&self, ranges: &[Range<PacketNumber>], packet: &mut Packet<B>) {
        let [next0, next1] = split(self.next.0);
        let span = (self.frontier - self.next) as u32;
        let [at0, at1] = split(self.arrived.as_micros() as u64);
        let delay = u32::try_from(self.delay.as_micros()).unwrap_or(u32::MAX);
        let [ping0, ping1] = split(self.ping);
        let epoch = u32::from(self.epoch.0) | if self.is_draining { FLAG_DRAINING } else { 0 };
        append_words(packet, &[next0, next1, span, at0, at1, delay, ping0, ping1]);
        append_words(packet, &[self.marked, self.rebuilt, self.budget, epoch, ranges.len() as u32]);
        for range in ranges {
            append_words(packet, &[(range.start - self.next) as u32, (range.end - range.start) as u32]);
        }
        if let Some(counts) = &self.ect {
            append_words(packet, counts);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::empty_packet;

    #[test]
    fn round_trips_and_refuses_truncation() {
        let (next, arrived, delay) =
            (PacketNumber(1 << 40), Duration::from_secs(1 << 20), Duration::from_micros(3));
        let ack = Ack {
            next,
            frontier: next + 9,
            arrived,
            delay,
            ping: 1 << 33,
            marked: 4,
            ect: None,
            rebuilt: 5,
            budget: 6,
            epoch: Epoch(7),
            is_draining: true,
        };
        let ranges = [next + 7..next + 9, next + 1..next + 2];
        let mut body = empty_packet();
        ack.emit(&ranges, &mut body);
        let (parsed, parsed_ranges) = Ack::parse(&body).unwrap();
        assert!(parsed == ack && parsed_ranges.eq(ranges));
        assert!((0..body.len()).all(|len| Ack::parse(&body[..len]).is_err()));
    }

    #[test]
    fn ect_counts_follow_the_ranges() {
        let ack = Ack { ect: Some([8, 9]), ..Ack::default() };
        let mut body = empty_packet();
        ack.emit(&vec![PacketNumber(1)..PacketNumber(2); 3], &mut body);
        assert!(body.ends_with(&[0, 0, 0, 8, 0, 0, 0, 9]));
        assert_eq!(Ack::parse(&body).unwrap().0, ack);
        assert_eq!(Ack::parse(&body[..body.len() - 1]).unwrap().0.ect, None);
    }

    #[test]
    fn more_ranges_than_specified_are_refused() {
        for count in [MAX_RANGES, MAX_RANGES + 1] {
            let mut body = empty_packet();
            Ack::default().emit(&vec![PacketNumber(1)..PacketNumber(2); count], &mut body);
            assert_eq!(Ack::parse(&body).is_ok(), count == MAX_RANGES);
        }
    }
}
