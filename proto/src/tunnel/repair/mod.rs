//! Repair packets: erasure coding over runs of data packets, for when a retransmission would come too late.
//!
//! A run is protected if an application is waiting for it and nothing follows to hide the wait: the packets
//! of sparse streams, and the last round trip's worth before the sender falls idle. On a clean path, none is.

mod decoder;
mod planner;

pub(super) use decoder::{Decoder, Decodes};
pub(super) use planner::Planner;

use crate::Discard;
use crate::wire::{SeqNo, words};

pub(super) const REPAIR_HEADER_LEN: usize = 8;
/// The most data packets in one run, and the most repairs for it.
const MAX_RUN: u64 = 255;
const MAX_REPAIRS: usize = 127;
/// How far behind the newest packet a run may start. The receiver keeps somewhat more.
const MAX_REACH: u64 = 1536;

/// What precedes the shard in a repair packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct RepairHeader {
    pub(super) first: SeqNo,
    pub(super) packets: u8,
    pub(super) repairs: u8,
    pub(super) index: u8,
}

impl RepairHeader {
    pub(super) fn parse(body: &[u8]) -> Result<Self, Discard> {
        let [first, counts] = words(body)?;
        let [packets, repairs, index, _] = counts.to_be_bytes();
        let is_valid = packets > 0 && index < repairs && usize::from(repairs) <= MAX_REPAIRS;
        is_valid
            .then_some(Self { first: SeqNo::new(first), packets, repairs, index })
            .ok_or(Discard::Malformed)
    }

    pub(super) fn words(&self) -> [u32; 2] {
        [self.first.word(), u32::from_be_bytes([self.packets, self.repairs, self.index, 0])]
    }
}

/// The repair shards for a run of payloads, which are padded with zeros to one even length.
pub(super) fn encode(mut payloads: Vec<Vec<u8>>, repairs: usize) -> Vec<Vec<u8>> {
    let len = payloads.iter().map(Vec::len).max().unwrap_or(0).next_multiple_of(2);
    payloads.iter_mut().for_each(|payload| payload.resize(len, 0));
    match &payloads[..] {
        // Copies do the same at a fraction of the decoder's fixed cost.
        [only] => vec![only.clone(); repairs],
        _ => reed_solomon_simd::encode(payloads.len(), repairs, &payloads).unwrap_or_default(),
    }
}
