//! One stream of a tunnel, as the host sees it.

use super::credit::Credit;
use super::scheduler::Scheduler;
use super::{Entry, Owner, StreamId};
use crate::tunnel::wire::{FRAME_HEADER_LEN, Kind};
use crate::wire::HEADER_LEN;
use crate::{Buffer, Ending, Inbox, Packet, Stream, WriteRoom};

/// A stream, borrowed from its tunnel.
pub struct StreamHandle<'a, B> {
    pub(super) id: StreamId,
    pub(super) entry: &'a mut Entry<B>,
    pub(super) credit: &'a mut Credit,
    pub(super) scheduler: &'a mut Scheduler<B>,
    pub(super) held: &'a mut usize,
    pub(super) per_packet: usize,
}

impl<B> StreamHandle<'_, B> {
    /// Takes on a stream that the peer opened. `tag` comes back in its events.
    pub fn claim(&mut self, tag: usize) {
        self.entry.owner = Owner::Host(tag);
    }
}

impl<B: Buffer> Stream<B> for StreamHandle<'_, B> {
    fn accept(&mut self) {
        self.scheduler.announce(Kind::Accept, self.id, 0, &[]);
    }

    fn is_accepted(&self) -> bool {
        self.entry.is_accepted
    }

    fn write_room(&self) -> WriteRoom {
        let (outbound, per_packet) = (&self.entry.outbound, self.per_packet);
        let window = self.credit.window(outbound.outstanding(), outbound.consumed);
        let credit = window.saturating_sub(outbound.outstanding()) as usize;
        let bytes = match credit / per_packet {
            _ if outbound.is_refused => 0,
            // Credit will come for what is outstanding, so a short packet can wait for it.
            0 if outbound.outstanding() > 0 => {
                self.credit.has_run_out.set(true);
                0
            }
            0 => credit,
            packets => packets.min(self.scheduler.wanted(outbound.queue.len())) * per_packet,
        };
        WriteRoom { bytes, per_packet, headroom: HEADER_LEN + FRAME_HEADER_LEN }
    }

    fn reserve(&mut self, bytes: usize) {
        self.credit.outstanding += bytes as u64;
    }

    fn unreserve(&mut self, bytes: usize) {
        self.credit.outstanding -= bytes as u64;
    }

    fn write(&mut self, payload: Packet<B>) {
        self.credit.outstanding += payload.len() as u64;
        self.scheduler.queued += usize::from(self.entry.outbound.push(payload, self.per_packet));
        self.scheduler.enlist(self.id, &mut self.entry.outbound);
    }

    fn finish(&mut self) {
        self.scheduler.end(self.id, &mut self.entry.outbound, Ending::Finished);
    }

    fn inbox(&self) -> &Inbox<B> {
        &self.entry.inbound.inbox
    }

    fn consume(&mut self, count: usize) {
        self.entry.inbound.inbox.consume(count);
        *self.held -= count;
        self.scheduler.on_read(self.id, self.entry);
    }

    fn spill(&mut self) {
        self.entry.inbound.inbox.spill();
    }

    fn ending(&self) -> Option<Ending> {
        self.entry.inbound.ending()
    }
}
