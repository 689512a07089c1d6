//! Joins an [`Application`] to its stream.

use longhaul_proto::{Ending, Failure, Stream};

use super::FrameBudget;
use crate::buffer::{Frame, Packet};
use crate::flow::Runtime;
use crate::flow::tcp::{ByteCounts, Verdict};
use crate::net::datagram_end;
use crate::request::Application;

pub(super) struct InProcess {
    application: Box<dyn Application>,
    has_finished: bool,
    pub(super) moved: ByteCounts,
}

impl InProcess {
    pub(super) fn new(application: Box<dyn Application>) -> Self {
        Self { application, has_finished: false, moved: ByteCounts::default() }
    }

    /// Moves all that can move. Returns whether it lacks frames.
    pub(super) fn run(
        &mut self,
        stream: &mut dyn Stream<Frame>,
        budget: FrameBudget,
        runtime: &Runtime,
    ) -> bool {
        let arrived = stream.inbox().len();
        if arrived > 0 {
            stream.inbox().pieces().for_each(|piece| self.application.consume(runtime.now, piece));
            stream.consume(arrived);
            self.moved.received += arrived as u64;
        }
        match stream.ending() {
            Some(Ending::Finished) => self.application.on_finished(),
            Some(Ending::Cut(_)) => return false,
            None => {}
        }
        let (room, pool) = (stream.write_room(), &runtime.pool);
        let start = budget.datagram_offset + room.headroom;
        let wanted = self.application.pending(runtime.now).unwrap_or(0).min(room.bytes);
        let size = datagram_end(budget.datagram_offset, &room);
        let bytes = wanted.min(budget.frames.div_ceil(pool.layout().frames_for(size)) * room.per_packet);
        for done in (0..bytes).step_by(room.per_packet.max(1)) {
            let mut payload =
                Packet::new(pool.take_for(size), start..start + room.per_packet.min(bytes - done));
            self.application.produce(payload.unshared());
            stream.write(payload);
        }
        self.moved.sent += bytes as u64;
        if !self.has_finished && self.application.pending(runtime.now).is_none() {
            self.has_finished = true;
            stream.finish();
        }
        bytes < wanted
    }

    pub(super) fn settle(&self, stream: &dyn Stream<Frame>, runtime: &Runtime) -> Verdict {
        match stream.ending() {
            Some(Ending::Cut(failure)) => Verdict::Reset(failure),
            Some(Ending::Finished) if self.has_finished => Verdict::Finished,
            // If the time has passed, it waits for room, and the stream will wake it.
            _ => Verdict::Continue(self.application.deadline().filter(|&at| at > runtime.now)),
        }
    }

    pub(super) fn close(self, failure: Option<Failure>) {
        self.application.end(failure.map_or(Ok(()), Err));
    }
}
