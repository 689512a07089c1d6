//! Rebuilds lost packets from their neighbours and repairs.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::MAX_REACH;
use crate::tunnel::usage::DecodeBudget;
use crate::tunnel::wire::{PacketNumber, RepairHeader};
use crate::{Buffer, Discard, Instant, Packet};

/// Recent payloads that are kept. The margin covers what is sent while a run's repairs wait their turn.
const KEPT: usize = (MAX_REACH as usize * 4 / 3).next_power_of_two();
/// This many lanes of one peer keep that much each. More of them share the same, as they share its rate.
const FULL_DECODERS: usize = 4;
/// Runs whose repairs are collected at one time.
const OPEN_RUNS: usize = 16;
/// A decode takes a good part of a millisecond however short the run. Beyond this, retransmission must do.
const DECODE_INTERVAL: Duration = Duration::from_millis(4);
const DECODE_BURST: u32 = 64;
/// After this long without a packet, the buffers are given back.
const LINGER: Duration = Duration::from_millis(500);

struct Run<B> {
    numbers: Range<PacketNumber>,
    repairs: u8,
    shards: Vec<(usize, Packet<B>)>,
}

pub(in crate::tunnel::session) struct Decoder<B> {
    /// By packet number modulo their count; empty while the sender plans no repairs. They share their buffers
    /// with the streams, so keeping them copies nothing.
    recent: Vec<Option<(PacketNumber, Packet<B>)>>,
    runs: VecDeque<Run<B>>,
    /// The most payloads to keep, and the most shards. A power of two.
    depth: usize,
    last_used: Instant,
    decodes: DecodeBudget,
}

impl<B: Buffer> Decoder<B> {
    pub(in crate::tunnel::session) fn new(decodes: DecodeBudget) -> Self {
        Self { recent: Vec::new(), runs: VecDeque::new(), depth: KEPT, last_used: Instant::ZERO, decodes }
    }

    pub(in crate::tunnel::session) fn keep(
        &mut self,
        now: Instant,
        number: PacketNumber,
        payload: Packet<B>,
    ) {
        self.recent.resize(self.depth, None);
        let slot = &mut self.recent[number.0 as usize & (self.depth - 1)];
        if slot.as_ref().is_none_or(|(held, _)| *held < number) {
            *slot = Some((number, payload));
        }
        self.last_used = now;
    }

    pub(in crate::tunnel::session) fn is_in_use(&self) -> bool {
        !(self.recent.is_empty() && self.runs.is_empty())
    }

    /// Called at least once a second, for the keepalive. `others` of the peer's decoders are in use.
    pub(in crate::tunnel::session) fn tick(&mut self, now: Instant, others: usize) {
        let depth = KEPT / (others / FULL_DECODERS + 1).next_power_of_two();
        if self.is_in_use() && now >= self.last_used + LINGER {
            self.recent = Vec::new();
            self.runs = VecDeque::new();
        }
        if self.depth != depth {
            self.depth = depth;
            for (number, payload) in std::mem::take(&mut self.recent).into_iter().flatten() {
                self.keep(self.last_used, number, payload);
            }
            self.limit_runs();
        }
    }

    /// Forgets the runs that have waited longest for a shard.
    fn limit_runs(&mut self) {
        while self.runs.len() > OPEN_RUNS
            || self.runs.iter().map(|run| run.shards.len()).sum::<usize>() > self.depth
        {
            self.runs.pop_back();
        }
    }

    fn payload(&self, number: PacketNumber) -> Option<&Packet<B>> {
        self.recent
            .get(number.0 as usize & (self.depth - 1))?
            .as_ref()
            .filter(|(held, _)| *held == number)
            .map(|(_, payload)| payload)
    }

    /// Takes a shard for the run `numbers`, and returns the packets that can now be rebuilt, padded with zeros.
    pub(in crate::tunnel::session) fn on_repair(
        &mut self,
        now: Instant,
        numbers: Range<PacketNumber>,
        header: RepairHeader,
        shard: Packet<B>,
    ) -> Result<Vec<(PacketNumber, Packet<B>)>, Discard> {
        if header.packets == 1 {
            return Ok(vec![(numbers.start, shard)]);
        }
        self.last_used = now;
        let position =
            self.runs.iter().position(|run| run.numbers == numbers && run.repairs == header.repairs);
        let mut run = position.and_then(|at| self.runs.remove(at)).unwrap_or(Run {
            numbers,
            repairs: header.repairs,
            shards: Vec::new(),
        });
        run.shards.retain(|(index, _)| *index != usize::from(header.index));
        run.shards.push((header.index.into(), shard));

        if PacketNumber::each(&run.numbers).filter(|&number| self.payload(number).is_none()).count()
            <= run.shards.len()
        {
            let may_decode = self.decodes.borrow_mut().take(now, DECODE_INTERVAL, DECODE_BURST);
            return if may_decode { self.decode(&run) } else { Err(Discard::NoRoom) };
        }
        self.runs.push_front(run);
        self.limit_runs();
        Ok(Vec::new())
    }

    fn decode(&self, run: &Run<B>) -> Result<Vec<(PacketNumber, Packet<B>)>, Discard> {
        let len = run.shards[0].1.len();
        let present = PacketNumber::each(&run.numbers).enumerate().filter_map(|(index, number)| {
            let mut padded = self.payload(number)?.to_vec();
            padded.resize(len, 0);
            Some((index, padded))
        });
        let shards = run.shards.iter().map(|(index, shard)| (*index, &shard[..]));
        let count = (run.numbers.end - run.numbers.start) as usize;
        let rebuilt = reed_solomon_simd::decode(count, run.repairs.into(), present, shards)
            .map_err(|_| Discard::Malformed)?;
        Ok(rebuilt
            .into_iter()
            .map(|(index, payload)| (run.numbers.start + index as u64, Packet::on_heap(&payload)))
            .collect())
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;
    use crate::tunnel::session::fec::encoder::encode;
    use crate::wire::SeqNo;

    #[test]
    fn any_two_repairs_rebuild_any_two_packets() {
        let payloads: Vec<Vec<u8>> = (1..=5).map(|n| vec![n; 100 * usize::from(n) + 1]).collect();
        let shards = encode(payloads.clone(), 3);
        let mut decoder = Decoder::<Rc<[u8]>>::new(DecodeBudget::default());
        for index in [0, 2, 3] {
            decoder.keep(Instant::ZERO, PacketNumber(10 + index as u64), Packet::on_heap(&payloads[index]));
        }
        let mut repair = |index: u8| {
            let header = RepairHeader { first: SeqNo::new(0), packets: 5, repairs: 3, index };
            decoder
                .on_repair(
                    Instant::ZERO,
                    PacketNumber(10)..PacketNumber(15),
                    header,
                    Packet::on_heap(&shards[usize::from(index)]),
                )
                .unwrap()
        };
        assert!(repair(2).is_empty());
        let rebuilt = repair(0);
        assert_eq!(rebuilt.iter().map(|(number, _)| number.0).collect::<Vec<_>>(), [11, 14]);
        assert!(rebuilt[0].1.starts_with(&payloads[1]) && rebuilt[0].1[201..].iter().all(|&byte| byte == 0));
        assert!(rebuilt[1].1.starts_with(&payloads[4]));
    }

    #[test]
    fn many_lanes_keep_no_more_than_a_few() {
        let (buffer, mut decoder) = (Rc::<[u8]>::from([0; 2]), Decoder::new(DecodeBudget::default()));
        let (packet, now) = (Packet::new(buffer.clone(), 0..2), Instant::ZERO);
        for number in 0..KEPT as u64 {
            decoder.keep(now, PacketNumber(number), packet.clone());
            let header = RepairHeader {
                first: SeqNo::new(0),
                packets: 255,
                repairs: 127,
                index: (number % 127) as u8,
            };
            let first = PacketNumber(KEPT as u64 + number / 127);
            decoder.on_repair(now, first..first + 255, header, packet.clone()).unwrap();
        }
        assert!(Rc::strong_count(&buffer) > KEPT * 3 / 2);
        decoder.tick(now, 63);
        assert!(64 * (Rc::strong_count(&buffer) - 2) <= 2 * FULL_DECODERS * KEPT);
        assert!(decoder.payload(PacketNumber(KEPT as u64 - 1)).is_some());
    }
}
