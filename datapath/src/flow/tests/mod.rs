//! Flows on real sockets and a real reactor, with a stream whose far end the test plays, on a clock that it sets.

mod dial;
mod leg;
mod table;

use std::io::{ErrorKind, Read};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use longhaul_proto::tunnel::{LaneId, PeerId};
use longhaul_proto::{Ending, Failure, Inbox, Stream, WriteRoom};
use socket2::Socket;

use super::{Carrier, Details, Flows, FrameAccounts, Runtime, StreamTable, Token, tcp};
use crate::buffer::{Frame, Layout, Memory, Packet, Pool};
use crate::command::{Command, Lookups};
use crate::request::{End, NoNames};
use crate::settings::Keepalive;
use crate::status::FlowDirection;
use crate::sys::mailbox::{Mailbox, mailbox};

const FRAMES: usize = 1024;
const PER_PACKET: usize = 1000;
const LANE: LaneId = LaneId { peer: PeerId(0), index: 0 };

/// One stream, which stands for that of every flow.
#[derive(Default)]
struct FakeStream {
    room: usize,
    written: Vec<Packet>,
    is_finished: bool,
    is_accepted: bool,
    inbox: Inbox<Frame>,
    ending: Option<Ending>,
    spills: usize,
    released: Vec<Option<Failure>>,
}

impl FakeStream {
    fn bytes(&self) -> Vec<u8> {
        self.written.iter().flat_map(|packet| packet.iter().copied()).collect()
    }

    fn deliver(&mut self, bytes: &[u8]) {
        for piece in bytes.chunks(PER_PACKET) {
            self.inbox.push(Packet::on_heap(piece));
        }
    }
}

impl Stream<Frame> for FakeStream {
    fn is_accepted(&self) -> bool {
        self.is_accepted
    }

    fn write_room(&self) -> WriteRoom {
        WriteRoom { bytes: self.room, per_packet: PER_PACKET, headroom: 16 }
    }

    fn write(&mut self, payload: Packet) {
        self.room -= payload.len();
        self.written.push(payload);
    }

    fn finish(&mut self) {
        self.is_finished = true;
    }

    fn inbox(&self) -> &Inbox<Frame> {
        &self.inbox
    }

    fn consume(&mut self, count: usize) {
        self.inbox.consume(count);
    }

    fn spill(&mut self) {
        self.spills += 1;
    }

    fn ending(&self) -> Option<Ending> {
        self.ending
    }
}

impl StreamTable for FakeStream {
    fn with_stream<R>(
        &mut self,
        carrier: Carrier,
        action: impl FnOnce(&mut dyn Stream<Frame>, usize) -> R,
    ) -> Option<R> {
        (!matches!(carrier, Carrier::Gone)).then(|| action(self, 300))
    }

    fn release(&mut self, _carrier: Carrier, failure: Option<Failure>) {
        self.released.push(failure);
    }
}

struct Frames {
    left: usize,
    waiting: Vec<usize>,
}

impl FrameAccounts for Frames {
    fn allowance(&self, _peer: Option<PeerId>) -> usize {
        self.left
    }

    fn charge(&mut self, _peer: Option<PeerId>, frames: usize) {
        self.left = self.left.checked_sub(frames).expect("a flow keeps to its allowance");
    }

    fn wait_for_frames(&mut self, _peer: Option<PeerId>, flow: usize) {
        self.waiting.push(flow);
    }
}

struct Rig {
    flows: Flows,
    stream: FakeStream,
    frames: Frames,
    runtime: Runtime,
    commands: Mailbox<Command>,
}

/// A client, and the gateway's end of its connection.
fn connection() -> (TcpStream, Socket) {
    let listener =
        TcpListener::from(tcp::listen(([127, 0, 0, 1], 0).into(), false, Keepalive::default()).unwrap());
    listener.set_nonblocking(false).unwrap();
    let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    client.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    (client, listener.accept().unwrap().0.into())
}

fn details(target: &str) -> Details {
    Details::bridged(&target.into(), Some(([192, 0, 2, 1], 1).into()), FlowDirection::Outbound)
}

fn on(lane: LaneId) -> Carrier {
    Carrier::Stream(lane, Default::default())
}

/// What a client reads until its connection ends, and whether that was by a reset.
fn read_to_end(mut client: &TcpStream) -> (Vec<u8>, bool) {
    let mut bytes = Vec::new();
    let ending = client.read_to_end(&mut bytes).map_err(|error| error.kind());
    assert!(matches!(ending, Ok(_) | Err(ErrorKind::ConnectionReset)), "{ending:?}");
    (bytes, ending.is_err())
}

impl Rig {
    fn new() -> Self {
        let pool = Pool::new(Memory::new(Layout::plain(2048, FRAMES)).unwrap());
        let (worker, commands) = mailbox().unwrap();
        let lookups = Lookups { resolver: Arc::new(NoNames), worker };
        Self {
            flows: Flows::new(0),
            stream: FakeStream { room: usize::MAX, ..FakeStream::default() },
            frames: Frames { left: usize::MAX, waiting: Vec::new() },
            runtime: Runtime::new(
                std::time::Instant::now(),
                pool,
                Arc::default(),
                lookups,
                Keepalive::default(),
                super::Hairpins::default(),
            )
            .unwrap(),
            commands,
        }
    }

    fn open(&mut self, carrier: Carrier, details: Details) -> (TcpStream, usize) {
        let (client, socket) = connection();
        (client, self.flows.adopt(End::Socket(socket), None, None, carrier, details, &mut self.runtime))
    }

    /// A turn as the worker takes it, but that the clock stands still.
    fn turn(&mut self) {
        let mut events = Vec::new();
        let timeout = if self.flows.has_work() { Duration::ZERO } else { Duration::from_millis(1) };
        self.runtime.reactor.wait(Some(timeout), &mut events);
        let now = self.runtime.now;
        events.extend(std::iter::from_fn(|| {
            Some((self.runtime.timers.pop_due(now)?, nix::poll::PollFlags::empty()))
        }));
        for (token, flags) in events {
            let Token::Flow(key) = token else { panic!("{token:?}") };
            self.flows.on_ready(key, flags);
        }
        self.flows.pump(&mut self.stream, &mut self.frames, &mut self.runtime);
    }

    #[track_caller]
    fn run_until(&mut self, holds: impl Fn(&Self) -> bool) {
        for _ in 0..60_000 {
            self.turn();
            if holds(self) {
                // Sockets close once the reactor has let go of them.
                return self.turn();
            }
        }
        panic!("the condition never held");
    }

    /// Runs long enough for whatever can move to have moved.
    fn run_a_while(&mut self) {
        (0..20).for_each(|_| self.turn());
    }

    fn advance(&mut self, time: Duration) {
        self.runtime.now = self.runtime.now + time;
    }
}
