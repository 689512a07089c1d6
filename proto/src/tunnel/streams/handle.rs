//! One stream of a tunnel, as the host sees it.

use tracing::debug;

use super::entry::{Entry, Owner};
use super::flow_control::FlowControl;
use super::inbound::Held;
use super::scheduler::Scheduler;
use crate::tunnel::wire::{FRAME_HEADER_LEN, FrameKind, StreamId, StreamOffset};
use crate::wire::HEADER_LEN;
use crate::{Buffer, Ending, Inbox, Packet, Stream, WriteRoom};

/// A stream, borrowed from its tunnel.
pub struct StreamHandle<'a, B> {
    pub(super) id: StreamId,
    pub(super) entry: &'a mut Entry<B>,
    pub(super) flow_control: &'a mut FlowControl,
    pub(super) scheduler: &'a mut Scheduler<B>,
    pub(super) held: &'a mut Held,
    pub(super) per_packet: usize,
}

impl<B> StreamHandle<'_, B> {
    /// Takes on a stream that the peer opened. `tag` comes back in its events.
    pub fn claim(&mut self, tag: usize) {
        self.entry.owner = Owner::Host(tag);
    }

    #[cold]
    fn log_blocked(&self, window: u64) {
        debug!(
            stream = self.id.0,
            written = self.entry.outbound.written.0,
            consumed = self.entry.outbound.consumed.0,
            window,
            all_streams = self.flow_control.outstanding,
            budget = self.flow_control.budget,
            "stream blocked by flow control"
        );
    }
}

impl<B: Buffer> Stream<B> for StreamHandle<'_, B> {
    fn accept(&mut self) {
        debug!(stream = self.id.0, "stream accepted");
        self.scheduler.queue_control(FrameKind::Accept, self.id, StreamOffset::ZERO, &[]);
    }

    fn is_accepted(&self) -> bool {
        self.entry.is_accepted
    }

    fn write_room(&self) -> WriteRoom {
        let (outbound, per_packet) = (&self.entry.outbound, self.per_packet);
        let window = self.flow_control.window(outbound, &self.scheduler.rotation.classes);
        let credit = window.saturating_sub(outbound.outstanding()) as usize;
        let bytes = match credit / per_packet {
            _ if outbound.is_reset => 0,
            // Credit will come for what is outstanding, so a short packet can wait for it.
            0 if outbound.outstanding() > 0 => {
                self.flow_control.has_run_out.set(true);
                if !outbound.is_blocked.replace(true) {
                    self.log_blocked(window);
                }
                0
            }
            0 => credit,
            packets => packets.min(self.scheduler.wanted(outbound)) * per_packet,
        };
        WriteRoom { bytes, per_packet, headroom: HEADER_LEN + FRAME_HEADER_LEN }
    }

    fn reserve(&mut self, bytes: usize) {
        self.flow_control.charge(self.entry.outbound.written, bytes as u64);
    }

    fn unreserve(&mut self, bytes: usize) {
        self.flow_control.refund(self.entry.outbound.written, bytes as u64);
    }

    fn write(&mut self, payload: Packet<B>) {
        self.flow_control.charge(self.entry.outbound.written, payload.len() as u64);
        if self.entry.outbound.push(payload, self.per_packet) {
            self.scheduler.queued += 1;
        }
        self.scheduler.rotation.schedule(self.id, &mut self.entry.outbound.turn);
    }

    fn finish(&mut self) {
        debug!(stream = self.id.0, offset = self.entry.outbound.written.0, "stream finished");
        self.scheduler.end(self.id, &mut self.entry.outbound, Ending::Finished);
    }

    fn inbox(&self) -> &Inbox<B> {
        &self.entry.inbound.inbox
    }

    fn consume(&mut self, count: usize) {
        self.entry.inbound.inbox.consume(count);
        self.held.bytes -= count;
        self.scheduler.on_read(self.id, self.entry);
        let classes = &mut self.scheduler.rotation.classes;
        if count > 0 && self.entry.received_in != classes.epoch {
            self.entry.received_in = classes.epoch;
            classes.on_receiver(self.entry.outbound.turn.class);
        }
    }

    fn spill(&mut self) {
        self.entry.inbound.inbox.spill();
    }

    fn ending(&self) -> Option<Ending> {
        self.entry.inbound.ending()
    }
}
