//! Joins an [`Application`] to its stream.

use longhaul_proto::{Ending, Failure, Stream};

use crate::Application;
use crate::frame::{Frame, Packet, Ration};
use crate::tcp::{Moved, Verdict};
use crate::worker::Context;

pub(super) struct Resident {
    application: Box<dyn Application>,
    has_finished: bool,
    pub(super) moved: Moved,
}

impl Resident {
    pub(super) fn new(application: Box<dyn Application>) -> Self {
        Self { application, has_finished: false, moved: Moved::default() }
    }

    /// Moves all that can move. Returns whether it lacks frames.
    pub(super) fn run(&mut self, stream: &mut dyn Stream<Frame>, ration: Ration, context: &Context) -> bool {
        let arrived = stream.inbox().len();
        if arrived > 0 {
            stream.inbox().pieces().for_each(|piece| self.application.consume(context.now, piece));
            stream.consume(arrived);
            self.moved.received += arrived as u64;
        }
        match stream.ending() {
            Some(Ending::Finished) => self.application.on_finished(),
            Some(Ending::Cut(_)) => return false,
            None => {}
        }
        let (room, pool) = (stream.write_room(), &context.ports.pool);
        let start = ration.datagram_offset + room.headroom;
        let wanted = self.application.pending(context.now).unwrap_or(0).min(room.bytes);
        let bytes = wanted.min(ration.frames * room.per_packet);
        for done in (0..bytes).step_by(room.per_packet.max(1)) {
            let mut payload = Packet::new(pool.take(), start..start + room.per_packet.min(bytes - done));
            self.application.produce(payload.unshared());
            stream.write(payload);
        }
        self.moved.sent += bytes as u64;
        if !self.has_finished && self.application.pending(context.now).is_none() {
            self.has_finished = true;
            stream.finish();
        }
        bytes < wanted
    }

    pub(super) fn settle(&self, stream: &dyn Stream<Frame>, context: &Context) -> Verdict {
        match stream.ending() {
            Some(Ending::Cut(failure)) => Verdict::Reset(failure),
            Some(Ending::Finished) if self.has_finished => Verdict::Finished,
            // If the time has passed, it waits for room, and the stream will wake it.
            _ => Verdict::Continue(self.application.deadline().filter(|&at| at > context.now)),
        }
    }

    pub(super) fn close(self, failure: Option<Failure>) {
        self.application.end(failure.map_or(Ok(()), Err));
    }
}
