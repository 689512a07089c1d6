//! The sending half of a stream: what waits for a packet.

use std::collections::VecDeque;

use super::scheduler::QUANTUM;
use crate::{Buffer, Ending, Packet};

/// A write this short joins the one before it if it fits, rather than keep a buffer of its own.
const MERGE_BELOW: usize = 512;

pub(super) struct Outbound<B> {
    pub(super) queue: VecDeque<Packet<B>>,
    /// Offsets: put into packets, written by the host, and read at the far end.
    pub(super) sent: u64,
    pub(super) written: u64,
    pub(super) consumed: u64,
    /// To be announced once the queue is empty.
    pub(super) end: Option<Ending>,
    /// The peer has reset the stream, so nothing more is sent.
    pub(super) is_refused: bool,
    /// Whether the scheduler has the stream in one of its lists, and the bytes left of its turn.
    pub(super) is_scheduled: bool,
    pub(super) allowance: usize,
    /// The scheduler's count of turns when the allowance was last renewed.
    pub(super) last_turn: u64,
}

impl<B> Default for Outbound<B> {
    fn default() -> Self {
        Self {
            queue: VecDeque::new(),
            sent: 0,
            written: 0,
            consumed: 0,
            end: None,
            is_refused: false,
            is_scheduled: false,
            allowance: QUANTUM,
            last_turn: 0,
        }
    }
}

impl<B: Buffer> Outbound<B> {
    pub(super) fn outstanding(&self) -> u64 {
        self.written - self.consumed
    }

    /// `per_packet` is the most payload that one packet takes. Returns whether the queue has grown.
    pub(super) fn push(&mut self, payload: Packet<B>, per_packet: usize) -> bool {
        self.written += payload.len() as u64;
        if payload.len() < MERGE_BELOW
            && let Some(last) = self.queue.back_mut()
            && last.len() + payload.len() <= per_packet
            && last.get_mut().is_some()
        {
            last.append(&payload);
            false
        } else {
            self.queue.push_back(payload);
            true
        }
    }

    /// Records how far the far reader has come, and returns the bytes that this frees.
    pub(super) fn on_consumed(&mut self, offset: u64) -> u64 {
        let freed = offset.min(self.written).saturating_sub(self.consumed);
        self.consumed += freed;
        freed
    }
}
