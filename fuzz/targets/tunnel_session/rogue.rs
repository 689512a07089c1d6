//! The peer. It knows what an honest one would send, so that its lies can be close to the truth.

use std::collections::VecDeque;

use longhaul_fuzz::Script;
use longhaul_fuzz::peer::{
    Ack, CLASS_OPTION, Control, Frame, HOPS_OPTION, Kind, Opened, Session, emit, emit_class, emit_options,
};
use longhaul_proto::Instant;

/// Offsets are kept for this many streams; others share them.
const STREAMS: usize = 16;
/// Plaintext that fits on any path.
const CAPACITY: usize = 1400;

pub(crate) struct Rogue {
    pub(crate) session: Session,
    next_packet: u64,
    next_stream: u64,
    /// How far each stream has been written by us, and by the gateway.
    written: [u64; STREAMS],
    received: [u64; STREAMS],
    acknowledged: u64,
    ping: u64,
    challenges: VecDeque<u64>,
    /// Whether to take no notice of long packets, as on a path whose MTU has shrunk.
    is_narrow: bool,
}

impl Rogue {
    pub(crate) fn new(session: Session) -> Self {
        Self {
            session,
            next_packet: 0,
            next_stream: 0,
            written: [0; STREAMS],
            received: [0; STREAMS],
            acknowledged: 0,
            ping: 0,
            challenges: VecDeque::new(),
            is_narrow: false,
        }
    }

    pub(crate) fn receive(&mut self, datagram: &[u8]) {
        let number = |body: &[u8]| u64::from_be_bytes(*body.first_chunk().expect("a number"));
        match self.session.open(datagram) {
            Some(Opened::Data(_, plaintext)) => {
                for frame in Frame::all(&plaintext) {
                    frame.assert_allowed(self.session.is_extensible());
                    if frame.kind == Kind::Data {
                        self.received[frame.stream as usize % STREAMS] =
                            frame.offset + frame.body.len() as u64;
                    }
                }
            }
            Some(Opened::Control(Control::Close, body)) => {
                assert!(number(&body) == 0 || self.session.is_extensible())
            }
            Some(Opened::Control(Control::Ping, body)) => self.ping = number(&body),
            Some(Opened::Control(Control::Challenge, body)) if !self.is_narrow || datagram.len() < 1200 => {
                self.challenges.truncate(32);
                self.challenges.push_front(number(&body));
            }
            _ => {}
        }
    }

    pub(crate) fn packet(&mut self, now: Instant, script: &mut Script<'_>) -> Vec<u8> {
        let (control, mut body) = match script.below(16) {
            0..6 => {
                let (number, plaintext) = (self.packet_number(script), self.frames(script));
                return self.session.data(number, script.flip(), &plaintext);
            }
            6..10 => (Control::Ack, self.ack(now, script).emit()),
            10 => (Control::Repair, self.repair(script)),
            11 => (Control::Skip, self.packet_number(script).to_be_bytes().into()),
            12 | 13 => {
                let number = self.challenges.pop_front().unwrap_or_default();
                (Control::Response, script.near(number).to_be_bytes().into())
            }
            14 if script.rarely() => (Control::Close, emit(&[script.word(1), script.word(7)])),
            14 => (script.pick(&Control::ALL), script.near(0).to_be_bytes().into()),
            _ => {
                match script.below(3) {
                    0 => self.session.rotate(),
                    1 => self.session.counter = script.near(self.session.counter),
                    _ => self.is_narrow ^= true,
                }
                (script.pick(&Control::ALL[..6]), script.bytes().to_vec())
            }
        };
        script.spoil(&mut body);
        self.session.control(control, &body)
    }

    fn packet_number(&mut self, script: &mut Script<'_>) -> u64 {
        let number = script.near(self.next_packet);
        self.next_packet += script.pick(&[1, 1, 0, 2]);
        number
    }

    fn frames(&mut self, script: &mut Script<'_>) -> Vec<u8> {
        let mut plaintext = Vec::new();
        for _ in 0..=script.below(4) {
            let stream = match script.below(STREAMS + 4) as u64 {
                known if known < STREAMS as u64 => known,
                _ => {
                    self.next_stream += script.pick(&[1, 2, 4]);
                    script.near(self.next_stream)
                }
            };
            let kind = match script.below(32) {
                28..31 => Kind::Other(0x80 | script.below(128) as u8),
                31 => Kind::from_code(script.below(256) as u8),
                _ => script.pick(&[&[Kind::Data; 2][..], &Kind::ALL].concat()),
            };
            let index = stream as usize % STREAMS;
            let mut body = vec![script.below(256) as u8; script.pick(&[1, 0, 2, 9, 100, 400, 700, CAPACITY])];
            if kind == Kind::Class && !script.rarely() {
                body = class(script);
            }
            let options = if kind == Kind::Open { options(script) } else { Vec::new() };
            body.truncate(CAPACITY.saturating_sub(plaintext.len() + 16 + options.len()));
            body.extend(&options);
            let offset = script.near(match kind {
                Kind::Open => options.len() as u64,
                Kind::Class => self.next_packet,
                Kind::Credit => self.received[index],
                _ => self.written[index],
            });
            if kind == Kind::Data {
                self.written[index] += body.len() as u64 * script.pick(&[1, 1, 0, 2]);
            }
            plaintext.extend(Frame { kind, stream, offset, body: &body }.emit());
        }
        script.spoil(&mut plaintext);
        plaintext
    }

    fn ack(&mut self, now: Instant, script: &mut Script<'_>) -> Ack {
        let frontier = self.session.frontier;
        self.acknowledged = script.pick(&[frontier, self.acknowledged, self.acknowledged + 1]).min(frontier);
        let span = (frontier - self.acknowledged) as u32 * script.pick(&[1, 0]);
        let range = |script: &mut Script<'_>| {
            let start = script.below(256) as u32 % span.max(1);
            let len = script.pick(&[span - start, 1]);
            [script.word(start), script.word(len)]
        };
        Ack {
            ranges: (0..script.below(4)).map(|_| range(script)).collect(),
            next: script.near(self.acknowledged),
            span: script.word(span),
            arrived: script.near((now - Instant::ZERO).as_micros() as u64),
            delay: script.word(0),
            ping: script.near(self.ping),
            marked: script.word(0),
            rebuilt: script.word(0),
            budget: script.word(self.session.ours.budget),
            epoch: script.word(self.session.their_epoch().into()),
            ect: (!script.rarely()).then(|| [script.word(self.acknowledged as u32), script.word(0)]),
        }
    }

    /// The shard is a copy of some frames, which is right for a run of one and noise for any other.
    fn repair(&mut self, script: &mut Script<'_>) -> Vec<u8> {
        let [packets, repairs, index] = [2, 2, 0].map(|right| script.word(right) as u8);
        let first = script.near(self.next_packet.saturating_sub(u64::from(packets) / 2));
        let counts = u32::from_be_bytes([packets, repairs, index, 0]);
        let mut shard = self.frames(script);
        shard.resize(script.pick(&[shard.len().next_multiple_of(2), shard.len(), 64, 0]), 0);
        [emit(&[self.session.sequence(first), counts]), shard].concat()
    }
}

/// Up to three options for an open frame, whose lengths are sometimes wrong.
fn options<'a>(script: &mut Script<'a>) -> Vec<u8> {
    let class = class(script);
    let option = |script: &mut Script<'a>| match script.below(4) {
        0 => (CLASS_OPTION, &class[..]),
        1 => (HOPS_OPTION, script.bytes()),
        _ => (script.below(256) as u8, script.bytes()),
    };
    let options: Vec<_> = (0..script.below(4)).map(|_| option(script)).collect();
    let mut bytes = emit_options(&options);
    script.spoil(&mut bytes);
    bytes
}

fn class(script: &mut Script<'_>) -> Vec<u8> {
    let name = vec![script.below(256) as u8; script.pick(&[0, 3, 64, 200])];
    emit_class(script.below(4) as u8, script.word(1) as u16, script.word(1), &name)
}
