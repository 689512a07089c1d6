//! Plain UDT: each kind of handshake, and then the connection, against a peer that sends anything.

#![cfg_attr(fuzzing, no_main)]

use std::time::Duration;

use longhaul_fuzz::Script;
use longhaul_fuzz::host::{self, Bytes, Wire};
use longhaul_fuzz::peer::{emit, words};
use longhaul_proto::tunnel::Router;
use longhaul_proto::udt::{self, Config, Connection, Delivery, Dialer, Kind, Negotiated, Rendezvous};
use longhaul_proto::wire::{SeqNo, SocketId};
use longhaul_proto::{CookieJar, Failure, Instant, Path, Stream};

const ID: SocketId = SocketId(64);
/// Sequence numbers soon wrap.
const START: u32 = 0x7FFF_FFF0;
const CONTROL: u32 = 1 << 31;
const ACK: u32 = CONTROL | 2 << 16;
const HANDSHAKE_STEPS: usize = 12;

longhaul_fuzz::target!(run);

fn run(input: &[u8]) {
    let mut script = Script::new(input);
    let mut end = End::new(&mut script);
    let negotiated = match script.below(3) {
        0 => end.listen(&mut script),
        1 => end.dial(&mut script),
        _ => end.meet(&mut script),
    };
    let Some(negotiated) = negotiated else { return };
    end.payload = negotiated.payload();
    let mut connection = Connection::new(end.now, negotiated, host::congestion(&mut script).build());
    script.play(|script| end.step(&mut connection, script));
    connection.abandon(end.now, &mut end.wire.sink(end.path));
}

/// Our end's host, and what its peer has learnt by listening.
struct End {
    now: Instant,
    config: Config,
    path: Path,
    wire: Wire,
    payload: usize,
    has_finished: bool,
    cookie: u32,
    /// The next sequence numbers, ours and the peer's.
    ours: u32,
    theirs: u32,
    acknowledged: u32,
    ack_serial: u32,
}

impl End {
    fn new(script: &mut Script<'_>) -> Self {
        let config = Config {
            kind: script.pick(&[Kind::Stream, Kind::Messages]),
            mtu: host::MTU,
            window: script.pick(&[256, 32, 8192]),
            flight: script.pick(&[256, 32, 8192]),
            close_delay: Duration::from_secs(1),
            peer_timeout: Duration::from_secs(300),
        };
        Self {
            now: Instant::ZERO + Duration::from_secs(1),
            config,
            path: host::path(script.flip(), 1),
            wire: Wire::default(),
            payload: 0,
            has_finished: false,
            cookie: 0,
            ours: START,
            theirs: START,
            acknowledged: START,
            ack_serial: 0,
        }
    }

    /// A handshake that is right unless the script says otherwise.
    fn handshake(&mut self, script: &mut Script<'_>, step: i32) -> Vec<u8> {
        let dialect = u32::from_be_bytes(script.pick(&[[0; 4], *b"LHb?", *b"LHb!"]));
        let kind = if self.config.kind == Kind::Stream { 1 } else { 2 };
        let step = script.pick(&[step, step, step, 1, -1, 0, -2, 1002]).cast_unsigned();
        let mut words =
            [CONTROL, dialect, 0, 0, 4, kind, START, 1500, 8192, step, 7, self.cookie, 1, 0, 0, 0];
        for _ in 0..script.below(4) {
            let at = script.below(words.len());
            words[at] = script.word(words[at]);
        }
        let mut datagram = emit(&words);
        script.spoil(&mut datagram);
        if script.rarely() {
            self.now = self.now + script.duration();
        }
        datagram
    }

    fn listen(&mut self, script: &mut Script<'_>) -> Option<Negotiated> {
        let cookies = CookieJar::new([1; 16]);
        (0..HANDSHAKE_STEPS).find_map(|index| {
            let datagram = self.handshake(script, if index == 0 { 1 } else { -1 });
            let request =
                udt::screen(self.now, &cookies, self.path, &datagram, &mut self.wire.sink(self.path));
            let replies = std::mem::take(&mut self.wire.0);
            assert!(replies.iter().map(|(_, reply)| reply.len()).sum::<usize>() <= datagram.len());
            replies
                .iter()
                .filter_map(|(_, reply)| words::<12>(reply))
                .for_each(|reply| self.cookie = reply[11]);
            request.ok()??.accept(self.config, ID).ok()
        })
    }

    fn dial(&mut self, script: &mut Script<'_>) -> Option<Negotiated> {
        let mut dialer = Dialer::new(self.now, self.config, self.path, ID, SeqNo::new(START));
        let outcome = (0..HANDSHAKE_STEPS).find_map(|index| {
            let datagram = self.handshake(script, if index == 0 { 1 } else { -1 });
            _ = dialer.handle(self.now, &datagram);
            let outcome = dialer.transmit(self.now, &mut self.wire.sink(self.path));
            assert!(outcome.is_some() || dialer.deadline() > self.now);
            outcome
        });
        outcome?.ok()
    }

    fn meet(&mut self, script: &mut Script<'_>) -> Option<Negotiated> {
        let mut rendezvous = Rendezvous::new(self.now, self.config, self.path, ID, SeqNo::new(START));
        let outcome = (0..HANDSHAKE_STEPS).find_map(|index| {
            let datagram = self.handshake(script, if index == 0 { 0 } else { -1 });
            _ = rendezvous.handle(self.now, &datagram);
            let outcome = rendezvous.transmit(self.now, &mut self.wire.sink(self.path));
            assert!(outcome.is_some() || rendezvous.deadline() > self.now);
            outcome
        });
        outcome?.ok()
    }

    fn step(&mut self, connection: &mut Connection<Bytes>, script: &mut Script<'_>) {
        match script.below(8) {
            0..4 => {
                let mut datagram = self.packet(script);
                script.spoil(&mut datagram);
                _ = connection.handle(self.now, host::arrival(self.path, &datagram).datagram);
            }
            4 => self.now = self.now + script.duration(),
            5 => self.now = connection.deadline().unwrap_or(self.now).max(self.now),
            6 => self.write(connection, script),
            _ => self.act(connection, script),
        }
        // A host handles packets in batches.
        if !script.rarely() {
            self.transmit(connection);
        }
        // Messages that may overtake are held both as slots and as messages.
        assert!(connection.receive_buffer_used() <= 3 * self.config.window as usize * host::MTU);
    }

    fn transmit(&mut self, connection: &mut Connection<Bytes>) {
        self.wire.settle(self.now, |wire| {
            connection.transmit(self.now, &mut wire.sink(self.path));
            connection.deadline()
        });
        for (_, datagram) in self.wire.0.drain(..) {
            match words(&datagram).expect("a whole header") {
                [ACK, serial, _, _] => self.ack_serial = serial,
                [seq, ..] if seq == self.ours => self.ours = (seq + 1) % CONTROL,
                _ => {}
            }
        }
    }

    fn packet(&mut self, script: &mut Script<'_>) -> Vec<u8> {
        let control =
            |kind: u32, info, body: &[u32]| emit(&[&[CONTROL | kind << 16, info, 0, ID.0], body].concat());
        match script.below(16) {
            0..5 => {
                let seq = script.word(self.theirs) % CONTROL;
                self.theirs = (self.theirs + script.pick(&[1, 1, 0, 2])) % CONTROL;
                let label = (script.below(8) << 29 | script.below(4)) as u32;
                let len = script.near(self.payload as u64) as usize % host::MTU;
                [emit(&[seq, label, script.word(0), ID.0]), vec![0; len]].concat()
            }
            5..9 => {
                let next = script.pick(&[self.ours, self.acknowledged, self.acknowledged.wrapping_add(1)]);
                self.acknowledged = next;
                let fields = [next, 10_000, 1000, 8192, 10_000, 10_000, self.ours];
                let fields = &fields[..script.pick(&[7, 6, 4, 1])];
                control(
                    2,
                    script.word(1),
                    &fields.iter().map(|&right| script.word(right)).collect::<Vec<_>>(),
                )
            }
            9 | 10 => {
                let count = 1 + script.below(6);
                let mut entry = |_| {
                    let near = script.pick(&[self.acknowledged, self.ours.wrapping_sub(1)]);
                    (script.word(near) % CONTROL) | script.pick(&[0, CONTROL])
                };
                control(3, 0, &(0..count).map(&mut entry).collect::<Vec<_>>())
            }
            11 => control(6, script.word(self.ack_serial), &[0]),
            12 => control(7, script.below(4) as u32, &[script.word(self.theirs), script.word(self.theirs)]),
            13 => emit(&[0xFFFF_4C00 + script.below(4) as u32, script.word(self.theirs), 0, ID.0, 0]),
            14 => control(script.below(10) as u32, script.word(0), &[script.word(0)]),
            _ if script.flip() => self.handshake(script, -1),
            _ => script.bytes().to_vec(),
        }
    }

    fn write(&mut self, connection: &mut Connection<Bytes>, script: &mut Script<'_>) {
        let len = if self.has_finished { 0 } else { 1 << script.below(17) };
        let delivery = Delivery { ttl: script.flip().then(|| script.duration()), in_order: script.flip() };
        let mut payloads = host::payloads(connection.write_room(), len).peekable();
        while let Some(payload) = payloads.next() {
            match self.config.kind {
                Kind::Stream => connection.write(payload),
                Kind::Messages => connection.write_message_part(payload, delivery, payloads.peek().is_none()),
            }
        }
    }

    fn act(&mut self, connection: &mut Connection<Bytes>, script: &mut Script<'_>) {
        match script.below(16) {
            0..4 => connection.consume(connection.inbox().len().min(1 << script.below(20))),
            4..8 => _ = connection.take_message(),
            8 => connection.spill(),
            9 => connection.limit_receive_buffer(script.below(256) * 1024, script.pick(&[32, 0])),
            10 => connection.accept_again(),
            11 => connection.set_cap(host::congestion(script).cap),
            12 => _ = (connection.statistics(), connection.receive_failure(), connection.is_delivered()),
            ending if !std::mem::replace(&mut self.has_finished, true) => match ending {
                13 => connection.finish(),
                14 => connection.close(),
                _ => connection.reset(Failure::Reset),
            },
            _ => _ = connection.ending(),
        }
    }
}
