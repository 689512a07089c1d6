//! The sending half of a stream: what waits for a packet.

use std::cell::Cell;
use std::collections::VecDeque;

use crate::tunnel::wire::StreamOffset;
use crate::{Buffer, Ending, Packet};

/// Bytes per turn. The receiver can then write a useful amount to each socket at once.
pub(super) const QUANTUM: usize = 24 * 1024;
/// A write this short joins the one before it if it fits, rather than keep a buffer of its own.
const MERGE_BELOW: usize = 512;

pub(super) struct Outbound<B> {
    pub(super) queue: VecDeque<Packet<B>>,
    /// Offsets: put into packets, written by the host, and read at the far end.
    pub(super) sent: StreamOffset,
    pub(super) written: StreamOffset,
    pub(super) consumed: StreamOffset,
    /// To be announced once the queue is empty.
    pub(super) end: Option<Ending>,
    /// The peer has reset the stream, so nothing more is sent.
    pub(super) is_reset: bool,
    /// Its writer was turned away for lack of credit, and none has come since.
    pub(super) is_blocked: Cell<bool>,
    /// Whether the scheduler has the stream in one of its lists, and the bytes left of its turn.
    pub(super) is_scheduled: bool,
    pub(super) deficit: usize,
    /// The scheduler's count of turns when the deficit was last renewed.
    pub(super) last_turn: u64,
}

impl<B> Default for Outbound<B> {
    fn default() -> Self {
        Self {
            queue: VecDeque::new(),
            sent: StreamOffset::ZERO,
            written: StreamOffset::ZERO,
            consumed: StreamOffset::ZERO,
            end: None,
            is_reset: false,
            is_blocked: Cell::new(false),
            is_scheduled: false,
            deficit: QUANTUM,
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
    pub(super) fn on_consumed(&mut self, offset: StreamOffset) -> u64 {
        let freed = offset.min(self.written).max(self.consumed) - self.consumed;
        self.consumed += freed;
        freed
    }
}
