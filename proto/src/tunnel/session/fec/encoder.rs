//! Makes repair packets, and keeps them until the pacer lets them go.

use std::collections::VecDeque;

use super::MAX_RUN;
use super::planner::Planner;
use crate::tunnel::wire::{MAX_REPAIRS, RepairHeader};
use crate::wire::SeqNo;

#[derive(Default)]
pub(in crate::tunnel::session) struct Encoder {
    pub(in crate::tunnel::session) planner: Planner,
    queue: VecDeque<(RepairHeader, Vec<u8>)>,
    repairs_sent: u64,
}

impl Encoder {
    /// Queues `repairs` shards for the run of packets that starts at `first`.
    pub(in crate::tunnel::session) fn protect(
        &mut self,
        first: SeqNo,
        payloads: Vec<Vec<u8>>,
        repairs: usize,
    ) {
        debug_assert!(payloads.len() as u64 <= MAX_RUN && repairs <= MAX_REPAIRS);
        let packets = payloads.len() as u8;
        for (shard, index) in encode(payloads, repairs).into_iter().zip(0..) {
            self.queue.push_back((RepairHeader { first, packets, repairs: repairs as u8, index }, shard));
        }
    }

    #[inline]
    pub(in crate::tunnel::session) fn has_repairs(&self) -> bool {
        !self.queue.is_empty()
    }

    /// The next repair to send, which counts as sent from now on.
    #[inline]
    pub(in crate::tunnel::session) fn next_repair(&mut self) -> Option<(RepairHeader, Vec<u8>)> {
        let repair = self.queue.pop_front()?;
        self.repairs_sent += 1;
        Some(repair)
    }

    pub(in crate::tunnel::session) fn repairs_sent(&self) -> u64 {
        self.repairs_sent
    }
}

/// The repair shards for a run of payloads, which are padded with zeros to one even length.
pub(super) fn encode(mut payloads: Vec<Vec<u8>>, repairs: usize) -> Vec<Vec<u8>> {
    let len = payloads.iter().map(Vec::len).max().unwrap_or(0).next_multiple_of(2);
    for payload in &mut payloads {
        payload.resize(len, 0);
    }
    match &payloads[..] {
        // Copies do the same at a fraction of the decoder's fixed cost.
        [only] => vec![only.clone(); repairs],
        _ => reed_solomon_simd::encode(payloads.len(), repairs, &payloads).unwrap_or_default(),
    }
}
