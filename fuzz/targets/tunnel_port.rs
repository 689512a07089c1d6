//! A gateway that listens and dials, against a stranger who has no key that it knows.

#![cfg_attr(fuzzing, no_main)]

use std::sync::LazyLock;

use longhaul_fuzz::Script;
use longhaul_fuzz::host::{self, Bytes, Wire};
use longhaul_fuzz::peer::{self, Hello, Key, TransportParameters, emit, words};
use longhaul_proto::congestion::{Choice, SharedRate};
use longhaul_proto::tunnel::{Config, Endpoint, Event, LaneId, LaneState, Shard};
use longhaul_proto::{Instant, Path};

const STRANGER: Key = [3; 32];
/// The base point, whose private key nobody here has.
const PEER: Key = {
    let mut key = [0; 32];
    key[0] = 9;
    key
};
/// Key agreement is slow, and a few hellos show all that many would.
const HELLOS: usize = 6;

static GATEWAY: LazyLock<Key> = LazyLock::new(|| endpoint(Shard::SOLE).public_key());

fn endpoint(shard: Shard) -> Endpoint<Bytes> {
    Endpoint::new(&[1; 32], shard, 1 << 20, [0; 32])
}

longhaul_fuzz::target!(run);

fn run(input: &[u8]) {
    let mut script = Script::new(input);
    let mut endpoint = endpoint(Shard { worker: 0, workers: 1 + script.below(3) });
    let config = Config { dials: script.flip(), ..Config::new(PEER) };
    let lane = LaneId { peer: endpoint.add(config, SharedRate::new(Choice::default())), index: 0 };
    let (path, request) = (host::path(script.flip(), 1), peer::cookie_request(1, 0));
    let mut port = Port { now: Instant::ZERO, endpoint, lane, path, cookie: 0, request, hellos: HELLOS };
    script.play(|script| port.step(script));
}

struct Port {
    now: Instant,
    endpoint: Endpoint<Bytes>,
    lane: LaneId,
    path: Path,
    /// The last that the stranger was given.
    cookie: u32,
    /// The last that the gateway's dialler sent, which the stranger overhears.
    request: Vec<u8>,
    hellos: usize,
}

impl Port {
    fn step(&mut self, script: &mut Script<'_>) {
        let mut datagram = self.datagram(script);
        script.spoil(&mut datagram);
        let path = if script.rarely() { host::path(script.flip(), 2) } else { self.path };
        let (arrival, mut wire) = (host::arrival(path, &datagram), Wire::default());
        _ = self.endpoint.handle(self.now, arrival, &mut wire);

        assert!(wire.0.iter().all(|(to, _)| *to == path));
        assert!(wire.0.iter().map(|(_, reply)| reply.len()).sum::<usize>() <= datagram.len());
        wire.0.iter().filter_map(|(_, reply)| peer::cookie_in(reply)).for_each(|cookie| self.cookie = cookie);

        if script.flip() {
            self.now = self.now + script.duration();
        }
        self.run_dialler();
        assert_eq!(self.endpoint.lane(self.lane).state(self.now), LaneState::Down);
        assert_eq!(self.endpoint.lanes(self.lane.peer).len(), 1);
    }

    fn run_dialler(&mut self) {
        let mut wire = Wire::default();
        wire.settle(self.now, |wire| {
            self.endpoint.transmit(self.now, self.lane, wire);
            while let Some(event) = self.endpoint.lane(self.lane).next_event() {
                match event {
                    Event::WantsAddress => self.endpoint.dial(self.now, self.lane, Some(self.path), wire),
                    event => assert!(matches!(event, Event::DialFailed(_)), "{event:?}"),
                }
            }
            self.endpoint.lane(self.lane).deadline(self.now)
        });
        for (to, datagram) in wire.0 {
            assert_eq!(to, self.path, "the dialler goes only where it is sent");
            if peer::cookie_reply(&datagram, 0).is_some() {
                self.request = datagram;
            }
        }
    }

    fn datagram(&mut self, script: &mut Script<'_>) -> Vec<u8> {
        let [.., dialler] = words::<11>(&self.request).expect("a handshake");
        let vary = |datagram: &[u8], script: &mut Script<'_>| {
            let mut words = words::<16>(datagram).expect("a handshake");
            words[11] = self.cookie;
            for _ in 0..script.below(4) {
                let at = script.below(words.len());
                words[at] = script.word(words[at]);
            }
            emit(&words)
        };
        match script.below(8) {
            0 | 1 => vary(&peer::cookie_request(1, 0), script),
            2 if self.hellos > 0 => {
                self.hellos -= 1;
                vary(&peer::cookie_reply(&self.request, 0).expect("a request"), script)
            }
            3 if self.hellos > 0 => {
                self.hellos -= 1;
                let parameters = TransportParameters::from_words(
                    TransportParameters::new(1).extensible().words().map(|right| script.word(right)),
                );
                let key = if script.rarely() { &PEER } else { &*GATEWAY };
                Hello::new(&STRANGER, key, script.word(self.cookie), script.word(0), parameters).datagram
            }
            4 | 5 if self.hellos > 0 => {
                self.hellos -= 1;
                let (kind, to) = (0xFFFF_4C10 + script.below(24) as u32, script.pick(&[0, dialler]));
                [&emit(&[kind, script.word(0), 0, to, script.word(self.cookie), 1]), script.bytes()].concat()
            }
            6 => [&emit(&[script.word(0), script.word(0), 0, dialler]), script.bytes()].concat(),
            _ => script.bytes().to_vec(),
        }
    }
}
