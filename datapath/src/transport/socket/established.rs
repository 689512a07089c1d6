//! Moves data between a connection's packets and its socket's queues.

use std::net::SocketAddr;

use longhaul_proto::udt::{Connection, CustomMessage, Delivery, Negotiated};
use longhaul_proto::{Buffer, Ending, Instant, Path, Stream};

use crate::buffer::{Frame, Packet};
use crate::net::datagram_end;
use crate::net::{Route, datagram_offset};
use crate::socket::queue::{CHUNK, Chunk, Queue};
use crate::socket::state::{SocketState, WakeState};
use crate::socket::{Endpoint, Notice, Profile, Status};
use crate::transport::Context;

pub(super) struct Established {
    pub(super) connection: Connection<Frame>,
    /// Taken from the socket, and not yet put into packets.
    staged: Queue,
    has_finished: bool,
}

/// What the application has asked for since the last look.
struct Requested {
    notices: Vec<Notice>,
    /// Nothing is left in the socket's queue.
    is_drained: bool,
    finishes: bool,
}

impl Established {
    pub(super) fn new(
        now: Instant,
        endpoint: &Endpoint,
        path: Path,
        negotiated: &Negotiated,
        profile: &Profile,
    ) -> Self {
        endpoint.update(|state| {
            (state.local, state.peer) =
                (Some(SocketAddr::new(negotiated.seen_as(path), path.local.port())), Some(path.remote));
            state.output.capacity = profile.send_packets * negotiated.payload();
            state.input.capacity = profile.config.window as usize * negotiated.payload();
            state.baseline = Some((std::time::Instant::now(), Default::default()));
        });
        let connection = Connection::new(now, *negotiated, (profile.controller)(endpoint));
        endpoint.record(&connection.statistics());
        endpoint.update(|state| state.move_to(Status::Connected));
        Self { connection, staged: Queue::default(), has_finished: false }
    }

    /// Returns when to call again. The socket is never locked while the connection calls its controller's
    /// application code.
    pub(super) fn drive(
        &mut self,
        endpoint: &Endpoint,
        route: &Route,
        close_by: Option<Instant>,
        context: &mut Context,
    ) -> Option<Instant> {
        let (arrived, room) = (self.unpack(), self.connection.write_room());
        let requested = endpoint.update(|state| {
            self.hand_over(arrived, state);
            while self.staged.packets(room.per_packet) < room.bytes / room.per_packet
                && let Some(chunk) = state.output.queue.pop()
            {
                state.output.taken += chunk.rest().len();
                self.staged.push(chunk);
            }
            self.take_requests(state)
        });
        self.pack(datagram_offset(&route.path), context);

        let (now, sink) = (context.now(), &mut context.network.io.sink(route.clone()));
        if requested.is_drained && self.staged.is_empty() {
            if close_by.is_some() {
                self.connection.close();
            } else if requested.finishes && !std::mem::replace(&mut self.has_finished, true) {
                self.connection.finish();
            }
        }
        self.connection.transmit(now, sink);
        // These come second, so that they cannot overtake a listener's acceptance.
        for notice in requested.notices {
            match notice {
                Notice::PeerError => self.connection.send_peer_error(sink),
                Notice::Custom { subtype, info, body } => {
                    self.connection.send_custom(&CustomMessage { subtype, info, body: &body }, sink);
                }
            }
        }
        if close_by.is_some_and(|limit| limit <= now) {
            self.connection.abort(now);
            self.connection.transmit(now, sink);
        }
        if self.report(endpoint) { Some(now) } else { self.connection.deadline() }
    }

    /// Copies what has arrived out of its frames.
    fn unpack(&mut self) -> Vec<Chunk> {
        let mut chunks = Vec::new();
        while !self.connection.inbox().is_empty() {
            let len = self.connection.inbox().len().min(CHUNK);
            let pieces = self.connection.inbox().pieces().scan(len, |left, piece| {
                let part = &piece[..piece.len().min(*left)];
                *left -= part.len();
                (!part.is_empty()).then_some(part)
            });
            chunks.push(Chunk::gather(len, pieces, None));
            self.connection.consume(len);
        }
        while let Some(packets) = self.connection.take_message() {
            let pieces = packets.iter().map(|packet| &packet[..]);
            chunks.push(Chunk::gather(
                pieces.clone().map(<[u8]>::len).sum(),
                pieces,
                Some(Delivery::default()),
            ));
        }
        chunks
    }

    fn hand_over(&mut self, arrived: Vec<Chunk>, state: &mut SocketState) {
        let input = &mut state.input;
        // Nobody will read a closed socket, and a peer that is closing too must not be left waiting.
        if !matches!(state.status, Status::Closing | Status::Closed) {
            arrived.into_iter().for_each(|chunk| input.queue.push(chunk));
        }
        let (unread, step) = (input.queue.weight(), input.capacity / 4);
        self.connection.limit_receive_buffer(input.capacity.saturating_sub(unread), 0);
        let is_narrow = unread > 0 && unread + self.connection.receive_buffer_used() > step;
        input.reopen_at = is_narrow.then(|| unread.saturating_sub(step));
    }

    fn take_requests(&mut self, state: &mut SocketState) -> Requested {
        (state.wake_state, state.output.is_starved) = (WakeState::None, false);
        self.connection.set_cap(state.cap);
        Requested {
            notices: if self.connection.is_open() { std::mem::take(&mut state.notices) } else { Vec::new() },
            is_drained: state.output.is_drained(),
            finishes: state.output.is_finished,
        }
    }

    /// Copies staged data into as many packets as the connection will take.
    fn pack(&mut self, datagram_offset: usize, context: &Context) {
        let room = self.connection.write_room();
        let (start, packets) = (datagram_offset + room.headroom, room.bytes / room.per_packet);
        for _ in 0..if self.connection.has_ended() { 0 } else { packets } {
            let Some(mut chunk) = self.staged.pop() else { return };
            let frame = match context.memory.spare_frames() {
                0 => Frame::on_heap(&vec![0; start + room.per_packet]),
                _ => context.runtime.pool.take_for(datagram_end(datagram_offset, &room)),
            };
            let mut packet = Packet::new(frame, start..start);
            packet.append(chunk.take(room.per_packet));
            if let Some(delivery) = chunk.message {
                self.connection.write_message_part(packet, delivery, chunk.rest().is_empty());
            } else {
                while packet.len() < room.per_packet
                    && let Some(next) = self.staged.pop()
                {
                    chunk = next;
                    packet.append(chunk.take(room.per_packet - packet.len()));
                }
                self.connection.write(packet);
            }
            self.staged.unpop(chunk);
        }
    }

    /// Tells the application how things stand. Returns whether more could be packed at once.
    fn report(&mut self, endpoint: &Endpoint) -> bool {
        let connection = &mut self.connection;
        let (statistics, has_room) = (connection.statistics(), connection.write_room().bytes > 0);
        endpoint.update(|state| {
            let output = &mut state.output;
            let has_data = !self.staged.is_empty() || !output.queue.is_empty();
            state.statistics = statistics;
            state.input.end = connection.ending().map(|_| connection.receive_failure().map_or(Ok(()), Err));
            output.has_peer_error |= connection.take_peer_error();
            if !connection.has_ended() {
                output.taken = self.staged.bytes() + connection.unacknowledged();
                output.is_starved = has_room && !has_data;
                output.is_outstanding =
                    has_data || output.is_finished != self.has_finished || !connection.is_delivered();
                return has_room && has_data;
            }
            if let Some(Ending::Cut(failure)) = connection.ending() {
                output.failure = Some(failure);
            }
            output.is_outstanding = has_data || !connection.is_delivered();
            state.move_to(Status::Broken);
            false
        })
    }
}
