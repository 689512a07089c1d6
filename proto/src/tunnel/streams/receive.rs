//! Checks the frames that arrive, and applies them to their streams.
//!
//! Packets are delivered once each but in any order, so a loss holds up only the streams that had bytes in it.

use std::ops::Range;

use tracing::{debug, trace};

use super::entry::{Entry, Owner};
use super::open::read_options;
use super::{MAX_STREAMS, Streams};
use crate::tunnel::class::Class;
use crate::tunnel::event::Event;
use crate::tunnel::wire::{
    FrameError, FrameHeader, FrameKind, Open, StreamId, StreamOffset, frames, parse_class, reset_reason,
};
use crate::{Buffer, Ending, Failure, Packet};

/// Streams whose open frame is missing. A lost packet leaves a few dozen.
const MAX_UNOPENED: usize = 4096;
/// Control frames that wait to be sent: an accept, credit and an end for each stream, and some to spare.
const MAX_BACKLOG: usize = 4 * MAX_STREAMS;
/// Gaps among the IDs that the peer has used, each of which is a lost packet.
const MAX_GAPS: usize = 8192;

/// Why a payload is not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel) enum Refusal {
    NoRoom,
    Frame(FrameError),
}

impl From<FrameError> for Refusal {
    fn from(error: FrameError) -> Self {
        Self::Frame(error)
    }
}

impl<B: Buffer> Streams<B> {
    /// Checks a payload before it is acknowledged, and returns the bytes that it would add to our memory.
    #[inline(always)]
    pub(in crate::tunnel) fn validate(&self, payload: &[u8]) -> Result<usize, Refusal> {
        // These grow only if the peer opens streams wildly or never acknowledges our answers.
        let has_too_many_gaps = self.seen.ranges() > MAX_GAPS && self.adds_a_gap(payload);
        if has_too_many_gaps || self.scheduler.backlog() + self.others.backlog > MAX_BACKLOG {
            return Err(Refusal::NoRoom);
        }
        let mut bytes = 0;
        for frame in frames(payload) {
            let (header, body) = frame?;
            if header.kind == FrameKind::Data {
                bytes += body.len();
            } else {
                self.validate_control(header, &payload[body])?;
            }
        }
        Ok(bytes)
    }

    #[inline(never)]
    fn validate_control(&self, header: FrameHeader, body: &[u8]) -> Result<(), FrameError> {
        match header.kind {
            FrameKind::Open => Open::parse(&header, body, self.is_extensible).map(drop),
            FrameKind::Unknown(_) if self.is_extensible && header.kind.is_ignorable() => Ok(()),
            FrameKind::Class if !self.is_extensible => Err(FrameError::Unknown(header.kind.code())),
            FrameKind::Unknown(code) => Err(FrameError::Unknown(code)),
            _ => Ok(()),
        }
    }

    #[cold]
    fn adds_a_gap(&self, payload: &[u8]) -> bool {
        let has = |index| self.seen.containing(index).is_some();
        frames(payload).flatten().any(|(FrameHeader { kind, stream: id, .. }, _)| {
            let is_theirs = kind.is_known() && !id.has_same_opener(self.next_id);
            is_theirs && id.index() > 0 && !has(id.index()) && !has(id.index() - 1)
        })
    }

    /// Whether all data in a valid payload is next in its stream, so that none of it would wait at a hole. With
    /// `must_be_awaited`, each stream's reader must also be waiting for just that.
    #[cold]
    pub(in crate::tunnel) fn is_in_order(&self, payload: &[u8], must_be_awaited: bool) -> bool {
        let mut previous_end = None;
        frames(payload).flatten().filter(|(header, _)| header.kind == FrameKind::Data).all(
            |(header, body)| {
                let FrameHeader { stream, offset, .. } = header;
                let follows_on = previous_end == Some((stream, offset));
                previous_end = Some((stream, offset + body.len() as u64));
                match self.table.get(&stream) {
                    _ if follows_on => true,
                    Some(entry) if entry.owner.is_released() => true,
                    Some(entry) => {
                        entry.inbound.is_next(offset) && (!must_be_awaited || entry.inbound.waits_at_hole())
                    }
                    None => !self.is_new(stream) || (offset == StreamOffset::ZERO && !must_be_awaited),
                }
            },
        )
    }

    /// Whether a stream that is not in the table has yet to begin, and has not ended.
    fn is_new(&self, id: StreamId) -> bool {
        !id.has_same_opener(self.next_id) && self.seen.containing(id.index()).is_none()
    }

    /// Takes a payload that [`validate`](Self::validate) has passed.
    #[inline(always)]
    pub(in crate::tunnel) fn on_payload(&mut self, mut payload: Packet<B>) {
        // Bulk is one frame, whose body can take over the packet's reference to its buffer.
        let (first, len) = (frames(&payload).next(), payload.len());
        if let Some(Ok((FrameHeader { kind: FrameKind::Data, stream, offset }, body))) = first
            && body.end == len
            && let Some(entry) = self.table.get_mut(&stream)
            && matches!(entry.owner, Owner::Host(_))
        {
            let held_before = entry.inbound.held();
            payload.advance(body.start);
            entry.inbound.on_data(offset, payload, len);
            entry.is_accepted = true;
            self.held.replace(held_before, entry.inbound.held());
            entry.owner.notify(&mut self.events);
        } else {
            self.on_frames(payload);
        }
    }

    #[inline(never)]
    fn on_frames(&mut self, payload: Packet<B>) {
        for (header, body) in frames(&payload).flatten() {
            if header.kind.is_known() {
                self.on_frame(header, &payload, body);
            } else {
                trace!(kind = header.kind.code(), len = body.len(), "unknown frame ignored");
            }
        }
    }

    fn on_frame(&mut self, header: FrameHeader, payload: &Packet<B>, body: Range<usize>) {
        let FrameHeader { kind, stream: id, offset } = header;
        if !self.table.contains_key(&id) {
            self.admit(id, kind);
        }
        let Some(entry) = self.table.get_mut(&id) else { return };
        let held_before = entry.inbound.held();
        let is_released = entry.owner.is_released();
        match kind {
            FrameKind::Credit => {
                let was_blocked = entry.outbound.is_blocked.take();
                if was_blocked {
                    debug!(stream = id.0, consumed = offset.0, "blocked stream got credit");
                }
                let classes = &mut self.scheduler.rotation.classes;
                self.flow_control.on_credit(&mut entry.outbound, offset, was_blocked, classes);
            }
            FrameKind::Reset => {
                let failure = reset_reason(&payload[body]);
                debug!(stream = id.0, offset = offset.0, reason = ?failure, "stream reset by the peer");
                entry.inbound.on_end(offset, Ending::Cut(failure));
                let written = entry.outbound.written;
                self.flow_control.on_consumed(&mut entry.outbound, written);
                self.scheduler.queued -= std::mem::take(&mut entry.outbound.queue).len();
                entry.outbound.is_reset = true;
            }
            _ if is_released => {}
            // It may wait for ever, with no host to spill it.
            FrameKind::Data if entry.owner == Owner::Unopened => {
                entry.inbound.on_data(offset, Packet::on_heap(&payload[body.clone()]), body.len());
            }
            FrameKind::Data => entry.inbound.on_data(offset, payload.slice(body), payload.len()),
            FrameKind::Finish => {
                debug!(stream = id.0, offset = offset.0, "stream finished by the peer");
                entry.inbound.on_end(offset, Ending::Finished);
            }
            FrameKind::Open if entry.owner == Owner::Unopened => {
                let Ok(open) = Open::parse(&header, &payload[body], self.is_extensible) else { return };
                let target = open.target();
                debug!(stream = id.0, to = target, "stream opened by the peer");
                let (class, hops) = read_options(id, &open);
                // A later class may have overtaken the open frame.
                if entry.class_version == 0 {
                    entry.set_class(class, false, &mut self.scheduler);
                }
                entry.owner = Owner::Announced;
                self.unopened -= 1;
                self.events.push_back(Event::Opened { stream: id, target, class: entry.class.clone(), hops });
            }
            FrameKind::Class => {
                if let Some(class) = parse_class(&payload[body]).filter(|_| offset.0 > entry.class_version) {
                    debug!(stream = id.0, ?class, "class changed by the peer");
                    entry.class_version = offset.0;
                    entry.set_class(class, false, &mut self.scheduler);
                    if entry.owner != Owner::Unopened {
                        self.reclassified.push_back(id);
                    }
                }
            }
            FrameKind::Accept => debug!(stream = id.0, "stream accepted by the peer"),
            FrameKind::Open | FrameKind::Unknown(_) => {}
        }
        // Only a target that has taken the stream can cause these, and they may overtake the accept frame.
        entry.is_accepted |= matches!(kind, FrameKind::Accept | FrameKind::Data | FrameKind::Finish);
        self.held.replace(held_before, entry.inbound.held());
        if is_released {
            self.retire(id);
        } else {
            entry.owner.notify(&mut self.events);
        }
    }

    /// Adds a stream that is not in the table, if that is because it is new.
    fn admit(&mut self, id: StreamId, first: FrameKind) {
        if !self.is_new(id) {
            return;
        }
        self.seen.insert(id.index()..id.index() + 1);
        let has_too_many_unopened = self.unopened + self.others.unopened >= MAX_UNOPENED;
        if self.is_full() || (first != FrameKind::Open && has_too_many_unopened) {
            debug!(
                stream = id.0,
                streams = self.table.len(),
                unopened = self.unopened,
                "stream refused: no room"
            );
            self.scheduler.queue_end(id, StreamOffset::ZERO, Ending::Cut(Failure::Overloaded));
            return;
        }
        self.table.insert(id, Entry::new(Owner::Unopened, Class::default(), false, &mut self.scheduler));
        self.unopened += 1;
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;
    use crate::tunnel::usage::PeerUsage;

    fn take(streams: &mut Streams<Rc<[u8]>>, kind: FrameKind, id: usize) -> Result<(), Refusal> {
        let frame = FrameHeader { kind, stream: StreamId(id as u64), offset: StreamOffset::ZERO }.emit(1);
        let payload = Packet::on_heap(&[&frame[..], b"x"].concat());
        streams.validate(&payload).map(|_| streams.on_payload(payload))
    }

    #[test]
    fn streams_that_are_never_opened_are_limited_and_do_not_keep_out_those_that_are() {
        let mut streams = Streams::new(false, true, 0, &PeerUsage::default());
        (0..2 * MAX_UNOPENED).for_each(|index| take(&mut streams, FrameKind::Data, 2 * index).unwrap());
        assert_eq!(streams.len(), MAX_UNOPENED);
        take(&mut streams, FrameKind::Open, 4 * MAX_UNOPENED).unwrap();
        assert!(matches!(streams.next_event(), Some(Event::Opened { .. })));
    }

    #[test]
    fn gaps_among_stream_ids_are_limited_and_can_still_be_closed() {
        let mut streams = Streams::new(false, true, 0, &PeerUsage::default());
        (0..=MAX_GAPS).for_each(|index| take(&mut streams, FrameKind::Open, 4 * index).unwrap());
        assert_eq!(take(&mut streams, FrameKind::Open, 8 * MAX_GAPS), Err(Refusal::NoRoom));
        assert_eq!(take(&mut streams, FrameKind::reserved(0), 8 * MAX_GAPS), Ok(()), "it names no stream");
        assert_eq!(take(&mut streams, FrameKind::Open, 2), Ok(()));
        assert_eq!(take(&mut streams, FrameKind::Open, 8 * MAX_GAPS), Ok(()));
    }
}
