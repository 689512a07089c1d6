//! The sending half of a stream: what waits for a packet.

use std::cell::Cell;
use std::collections::VecDeque;

use super::classes::ClassId;
use super::reader_window::ReaderWindow;
use super::rotation::Turn;
use crate::tunnel::wire::StreamOffset;
use crate::{Buffer, Ending, Packet};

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
    pub(super) reader: ReaderWindow,
    pub(super) turn: Turn,
    /// The last batch in which its queue ran dry for a lack of buffers.
    pub(super) dry_in: Option<u64>,
    /// The last epoch in which its class has counted it as a reader.
    pub(super) counted_in: u64,
}

impl<B> Outbound<B> {
    pub(super) fn new(class: ClassId) -> Self {
        Self {
            queue: VecDeque::new(),
            sent: StreamOffset::ZERO,
            written: StreamOffset::ZERO,
            consumed: StreamOffset::ZERO,
            end: None,
            is_reset: false,
            is_blocked: Cell::new(false),
            reader: ReaderWindow::default(),
            turn: Turn::new(class),
            dry_in: None,
            counted_in: 0,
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
}
