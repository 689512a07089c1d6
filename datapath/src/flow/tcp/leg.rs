//! One TCP or Unix socket, joined to a stream.
//!
//! Each turn, [`Leg::plan`] queues what can move, [`Leg::complete`] takes the results, and [`Leg::settle`]
//! passes on closes and resets, never ahead of their data.

use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsFd;
use std::time::Duration;

use longhaul_proto::{Ending, Failure, Instant, Stream, earliest};
use nix::poll::PollFlags;
use socket2::{Domain, Socket};

use super::unix::HeldByte;
use crate::buffer::{Frame, Packet};
use crate::counters::Counter;
use crate::flow::{FrameBudget, Runtime, Token};
use crate::net::datagram_end;
use crate::request::{Cap, Throttle};
use crate::sys::reactor::{Batch, Direction, Done, POLLRDHUP, Watch};
use crate::sys::{readiness, unacknowledged};

const INTEREST: PollFlags = PollFlags::POLLIN.union(PollFlags::POLLOUT).union(POLLRDHUP);
const MIN_READ_PACKETS: usize = 4;
const MAX_PACKETS: usize = 256;
/// A reader that takes nothing for this long has its data copied out of the frames.
const SPILL_AFTER: Duration = Duration::from_millis(50);
/// How long the data before a reset may stand still before the reset goes ahead of it.
pub(crate) const RESET_GRACE: Duration = Duration::from_secs(1);
/// The kernel has no event for "everything was acknowledged".
const FLUSH_POLL: Duration = Duration::from_millis(5);

/// What is to become of a leg.
pub(crate) enum Verdict {
    /// Call again on an event, or at this time.
    Continue(Option<Instant>),
    Finished,
    Reset(Failure),
}

/// Bytes that a flow has put into its stream, and taken out of it.
#[derive(Clone, Copy, Default)]
pub(crate) struct ByteCounts {
    pub(crate) sent: u64,
    pub(crate) received: u64,
}

pub(crate) struct Leg {
    socket: Socket,
    /// Only a Unix socket has one.
    hold: Option<HeldByte>,
    pub(crate) dialled: Option<SocketAddr>,
    pub(crate) moved: ByteCounts,
    watch: Watch,
    throttle: Option<Throttle>,
    readable: bool,
    writable: bool,
    /// The application has closed or reset, so there is an end to read even after a short read.
    has_hung_up: bool,
    read_all: bool,
    wrote_all: bool,
    /// The socket's error. The kernel reports it once; afterwards a reset would read like a clean end.
    error: Option<io::Error>,
    /// How many frames the next read gets, so that small messages do not pay for large reads.
    read_packets: usize,
    last_read: Instant,
    last_write: Instant,
    /// When a reset, from either side, began to wait for its data.
    reset_since: Option<Instant>,
}

fn is_cut(stream: &dyn Stream<Frame>) -> bool {
    matches!(stream.ending(), Some(Ending::Cut(_)))
}

impl Leg {
    pub(super) fn new(socket: Socket, token: Token, runtime: &mut Runtime) -> Self {
        let watch = runtime.reactor.watch(socket.as_fd(), INTEREST, token);
        Self {
            socket,
            hold: None,
            dialled: None,
            moved: ByteCounts::default(),
            watch,
            throttle: None,
            readable: true,
            writable: false,
            has_hung_up: false,
            read_all: false,
            wrote_all: false,
            error: None,
            read_packets: MIN_READ_PACKETS,
            last_read: runtime.now,
            last_write: runtime.now,
            reset_since: None,
        }
    }

    /// A leg for a socket that is connected already.
    pub(crate) fn adopt(socket: Socket, token: Token, cap: Option<Cap>, runtime: &mut Runtime) -> Self {
        let is_unix = socket.domain().is_ok_and(|domain| domain == Domain::UNIX);
        let (hold, error) = match is_unix.then(|| HeldByte::new(&socket)).transpose() {
            Ok(hold) => (hold, None),
            Err(error) => (None, Some(error)),
        };
        Self { hold, error, throttle: cap.map(Throttle::new), ..Self::new(socket, token, runtime) }
    }

    /// Writes a few bytes ahead of the stream's. The socket's buffer is empty, so they fit.
    pub(crate) fn write_reply(&mut self, reply: &[u8]) {
        match self.socket.send_with_flags(reply, libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL) {
            Ok(written) if written == reply.len() => {}
            outcome => _ = self.error.get_or_insert(outcome.err().unwrap_or(io::ErrorKind::WriteZero.into())),
        }
    }

    pub(crate) fn reject(self, reply: &[u8], runtime: &mut Runtime) {
        super::reject(&self.socket, reply);
        self.close(runtime);
    }

    pub(crate) fn is_broken(&self) -> bool {
        self.error.is_some()
    }

    /// Whether the socket is still as it was adopted, and so could begin another stream.
    pub(crate) fn is_untouched(&self) -> bool {
        self.moved.sent + self.moved.received == 0 && !self.is_closing()
    }

    pub(crate) fn into_socket(self, runtime: &mut Runtime) -> Socket {
        runtime.reactor.unwatch(self.watch);
        self.socket
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.read_all || self.wrote_all || self.is_broken()
    }

    pub(crate) fn is_capped(&self) -> bool {
        self.allowance(Direction::Read) == 0
    }

    pub(crate) fn on_ready(&mut self, flags: PollFlags) {
        self.has_hung_up |= flags.intersects(POLLRDHUP | PollFlags::POLLHUP);
        self.readable |= self.has_hung_up || flags.contains(PollFlags::POLLIN);
        self.writable |= flags.contains(PollFlags::POLLOUT);
        if flags.contains(PollFlags::POLLERR) && self.error.is_none() {
            self.error = self.socket.take_error().unwrap_or_else(Some);
        }
    }

    /// For a socket that was dialled: whether it has connected. It asks the kernel, because a flow's events do
    /// not say which of its attempts they are for.
    pub(super) fn poll_connection(&mut self) -> io::Result<bool> {
        self.on_ready(readiness(self.socket.as_fd(), INTEREST)?);
        match self.error.as_ref().map(|error| (error.kind(), error.raw_os_error())) {
            // The target accepted and then reset; what it said in between is still to be read.
            Some((io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe, _)) => Ok(true),
            Some((kind, errno)) => Err(errno.map_or(kind.into(), io::Error::from_raw_os_error)),
            None => Ok(self.writable && self.socket.peer_addr().is_ok()),
        }
    }

    fn allowance(&self, direction: Direction) -> usize {
        self.throttle.as_ref().map_or(usize::MAX, |throttle| throttle.allowance(direction))
    }

    fn can_read(&self, stream: &dyn Stream<Frame>) -> bool {
        let is_wanted = !self.read_all && !is_cut(stream) && self.allowance(Direction::Read) > 0;
        self.readable && is_wanted && stream.write_room().bytes > 0
    }

    fn can_write(&self, stream: &dyn Stream<Frame>) -> bool {
        self.writable
            && self.error.is_none()
            && !stream.inbox().is_empty()
            && self.allowance(Direction::Write) > 0
    }

    /// Whether bytes could move now.
    pub(crate) fn can_move(&self, stream: &dyn Stream<Frame>) -> bool {
        self.can_write(stream) || self.can_read(stream)
    }

    /// Queues a write and a read, as far as possible. Returns whether the read must wait for frames.
    pub(in crate::flow) fn plan(
        &mut self,
        owner: usize,
        stream: &mut dyn Stream<Frame>,
        budget: FrameBudget,
        batch: &mut Batch<Frame>,
        runtime: &Runtime,
    ) -> bool {
        if let Some(throttle) = &mut self.throttle {
            throttle.tick(runtime.now);
        }
        if self.can_write(stream) {
            let mut left = self.allowance(Direction::Write);
            let pieces = stream.inbox().pieces().take(MAX_PACKETS).map_while(|piece| {
                let len = piece.len().min(left);
                left -= len;
                (len > 0).then(|| piece.slice(0..len))
            });
            batch.push(owner, self.socket.as_fd(), Direction::Write, pieces);
        }
        if !self.can_read(stream) {
            return false;
        }
        let (room, pool) = (stream.write_room(), &runtime.pool);
        let size = datagram_end(budget.datagram_offset, &room);
        let count = self.read_packets.min(budget.frames.div_ceil(pool.layout().frames_for(size)));
        if count > 0 {
            let start = budget.datagram_offset + room.headroom;
            let bytes = room.bytes.min(self.allowance(Direction::Read));
            stream.reserve(bytes.min(count * room.per_packet));
            let sizes = (0..bytes).step_by(room.per_packet).map(|done| room.per_packet.min(bytes - done));
            let packets = sizes.take(count).map(|len| Packet::new(pool.take_for(size), start..start + len));
            batch.push(owner, self.socket.as_fd(), Direction::Read, packets).only_peeks = self.hold.is_some();
        }
        count == 0
    }

    pub(crate) fn complete(
        &mut self,
        done: Done<'_, '_, Frame>,
        stream: &mut dyn Stream<Frame>,
        runtime: &Runtime,
    ) {
        if let (Some(throttle), Ok(bytes)) = (&mut self.throttle, &done.result) {
            throttle.charge(runtime.now, done.direction, *bytes);
        }
        if done.direction == Direction::Read {
            stream.unreserve(done.wanted);
        }
        match (done.direction, done.result) {
            (Direction::Write, Ok(bytes)) => {
                stream.consume(bytes);
                tracing::trace!(bytes, offered = done.wanted, "wrote to the socket");
                self.writable = bytes == done.wanted;
                self.last_write = runtime.now;
                self.moved.received += bytes as u64;
                runtime.counters.add(Counter::TcpBytesWritten, bytes);
            }
            (Direction::Read, Ok(0)) => {
                tracing::debug!(sent = self.moved.sent, "the socket has no more to read");
                self.read_all = true;
                if self.error.is_none() {
                    stream.finish();
                }
            }
            (Direction::Read, Ok(bytes)) => {
                let used = done.filled.map(|payload| stream.write(payload)).count();
                let filled_all = bytes == done.wanted;
                let next = if filled_all {
                    self.read_packets.max(4 * used)
                } else {
                    (self.read_packets / 2).max(2 * used)
                };
                self.read_packets = next.clamp(MIN_READ_PACKETS, MAX_PACKETS);
                // An urgent byte stops a read short. Only for TCP does every recent kernel say that more is there.
                let may_have_more = done.has_more || self.hold.is_some();
                self.readable = filled_all || may_have_more || self.has_hung_up;
                self.last_read = runtime.now;
                tracing::trace!(bytes, room = done.wanted, "read from the socket");
                self.moved.sent += bytes as u64;
                runtime.counters.add(Counter::TcpBytesRead, bytes);
                if let Some(hold) = &mut self.hold {
                    hold.on_peeked(&self.socket, bytes);
                }
            }
            (Direction::Write, Err(error)) if error.kind() == io::ErrorKind::WouldBlock => {
                self.writable = false
            }
            (Direction::Read, Err(error)) if error.kind() == io::ErrorKind::WouldBlock => {
                self.readable = false
            }
            (_, Err(error)) => {
                tracing::debug!(%error, "the socket has failed");
                self.error.get_or_insert(error);
                self.readable = true;
                self.has_hung_up = true;
            }
        }
    }

    pub(crate) fn settle(&mut self, now: Instant, stream: &mut dyn Stream<Frame>) -> Verdict {
        let resume_at = self.throttle.as_ref().and_then(Throttle::deadline);
        if self.error.is_some() {
            let deadline = self.reset_deadline(now, self.last_read);
            if self.read_all || is_cut(stream) || deadline <= now {
                return Verdict::Reset(Failure::Reset);
            }
            stream.consume(stream.inbox().len());
            return Verdict::Continue(earliest([Some(deadline), resume_at]));
        }
        match stream.ending() {
            Some(Ending::Cut(failure)) => {
                let deadline = self.reset_deadline(now, self.last_write);
                let is_flushed =
                    stream.inbox().is_empty() && !matches!(unacknowledged(self.socket.as_fd()), Ok(1..));
                return if is_flushed || deadline <= now {
                    Verdict::Reset(failure)
                } else {
                    Verdict::Continue(Some(now + FLUSH_POLL))
                };
            }
            Some(Ending::Finished) if stream.inbox().is_empty() && !self.wrote_all => {
                tracing::debug!(received = self.moved.received, "the stream has been delivered to its end");
                // This fails only after a reset, which the socket will report.
                self.wrote_all = self.socket.shutdown(Shutdown::Write).is_ok();
            }
            _ => {}
        }
        if self.read_all && self.wrote_all {
            if let Some(hold) = &mut self.hold {
                hold.release(&self.socket);
            }
            _ = self.socket.set_linger(None);
            return Verdict::Finished;
        }
        let spill_at = (!self.writable && !stream.inbox().is_empty()).then(|| self.last_write + SPILL_AFTER);
        if spill_at.is_some_and(|at| at <= now) {
            stream.spill();
        }
        let hold = self.hold.as_mut().filter(|_| !self.readable && !self.read_all);
        let check_at = hold.and_then(|hold| hold.on_silence(&self.socket, now, self.last_read));
        Verdict::Continue(earliest([spill_at.filter(|&at| at > now), resume_at, check_at]))
    }

    fn reset_deadline(&mut self, now: Instant, last_progress: Instant) -> Instant {
        last_progress.max(*self.reset_since.get_or_insert(now)) + RESET_GRACE
    }

    /// The application sees a reset, unless the verdict was [`Verdict::Finished`].
    pub(crate) fn close(self, runtime: &mut Runtime) {
        runtime.reactor.unwatch(self.watch);
    }
}
