//! The endpoint under test, in a host that keeps the rules.

use std::num::NonZeroU16;
use std::time::Duration;

use longhaul_fuzz::Script;
use longhaul_fuzz::host::{self, Bytes, Wire};
use longhaul_fuzz::peer::Key;
use longhaul_proto::congestion::SharedRate;
use longhaul_proto::tunnel::{
    Class, Config, Endpoint, Event, Features, Lane, LaneId, Priority, Shard, SteeringProbe, StreamId,
};
use longhaul_proto::wire::destination;
use longhaul_proto::{Arrival, Discard, Ecn, Ending, Failure, Instant, Path, Stream};

const BUDGET: usize = 256 * 1024;
/// The budget, twice the slack, and the packet that crosses the line with its overheads.
const MAX_HELD: usize = BUDGET + 2 * (BUDGET / 8 + 256 * 1024) + 16 * 1024;
/// A stream whose reader waits at a hole gets the packet that fills it.
const MAX_HELD_PER_STREAM: usize = 2048;

pub(crate) struct Gateway {
    pub(crate) now: Instant,
    /// By which the peer's packets come.
    pub(crate) path: Path,
    endpoint: Endpoint<Bytes>,
    id: LaneId,
    config: Config,
    wire: Wire,
    /// Those that are not released, and whether we have finished writing.
    streams: Vec<(StreamId, bool)>,
}

impl Gateway {
    pub(crate) fn new(peer: &Key, script: &mut Script<'_>) -> Self {
        let config = Config {
            dials: script.flip(),
            rekey_volume: script.pick(&[1 << 30, 4096]),
            ..Config::new(Endpoint::<Bytes>::new(peer, Shard::SOLE, 0, [0; 32]).public_key())
        };
        let mut endpoint = Endpoint::new(&[1; 32], Shard::SOLE, BUDGET, [0; 32]);
        let id = LaneId { peer: endpoint.add(config, SharedRate::new(host::congestion(script))), index: 0 };
        let (now, path) = (Instant::ZERO + Duration::from_secs(1), host::path(script.flip(), 1));
        Self { now, path, endpoint, id, config, wire: Wire::default(), streams: Vec::new() }
    }

    pub(crate) fn dials(&self) -> bool {
        self.config.dials
    }

    pub(crate) fn public_key(&self) -> Key {
        self.endpoint.public_key()
    }

    fn lane(&mut self) -> &mut Lane<Bytes> {
        self.endpoint.lane(self.id)
    }

    pub(crate) fn handle(&mut self, datagram: &[u8], ecn: Ecn) {
        let arrival = Arrival { ecn, ..host::arrival(self.path, datagram) };
        let outcome = self.endpoint.handle(self.now, arrival, &mut self.wire);
        // A data packet that is dropped comes again, so with extensible frames its content is never the reason.
        let is_data = datagram.first().is_some_and(|&byte| byte < 0x80);
        let is_for_session = self.lane().ids().next() == destination(datagram).ok();
        let is_extensible = self
            .lane()
            .negotiated()
            .is_some_and(|negotiated| negotiated.features.contains(Features::EXTENSIBLE_FRAMES));
        if is_data && is_for_session && is_extensible {
            assert_ne!(outcome, Err(Discard::Malformed.into()));
        }
        let streams = self.lane().statistics().map_or(0, |statistics| statistics.streams);
        assert!(self.lane().held() <= MAX_HELD + streams * MAX_HELD_PER_STREAM);
        assert!(self.lane().promised() <= BUDGET);
        self.take_events();
    }

    /// Returns all that was sent since the last call.
    pub(crate) fn transmit(&mut self) -> Vec<Vec<u8>> {
        let mut wire = std::mem::take(&mut self.wire);
        let now = self.now;
        wire.settle(now, |wire| {
            self.endpoint.transmit(now, self.id, wire);
            self.take_events();
            self.lane().deadline(now)
        });
        wire.0.into_iter().map(|(_, datagram)| datagram).collect()
    }

    fn take_events(&mut self) {
        while let Some(event) = self.lane().next_event() {
            match event {
                Event::WantsAddress => self.endpoint.dial(self.now, self.id, Some(self.path), &mut self.wire),
                Event::Down(_) => self.streams.clear(),
                Event::Opened { stream, .. } => {
                    self.lane().stream(stream).expect("it was just announced").claim(0);
                    self.streams.push((stream, false));
                }
                Event::SteeringProbe(path, SteeringProbe::Question) => {
                    self.endpoint.lane(self.id).send_steering_probe(
                        path,
                        SteeringProbe::Direct,
                        &mut self.wire,
                    );
                }
                _ => {}
            }
        }
    }

    pub(crate) fn wait(&mut self, script: &mut Script<'_>) {
        let now = self.now;
        let deadline = self.lane().deadline(now).filter(|_| script.flip());
        self.now = deadline.map_or_else(|| now + script.duration(), |deadline| deadline.max(now));
    }

    pub(crate) fn use_stream(&mut self, script: &mut Script<'_>) {
        let (lane, action) = (self.endpoint.lane(self.id), script.below(16));
        if self.streams.is_empty() || action == 15 {
            return self.streams.extend(
                lane.open("target:1", &class(script), script.below(3) as u8, 0).map(|id| (id, false)),
            );
        }
        let index = script.below(256) % self.streams.len();
        let (id, has_finished) = &mut self.streams[index];
        let mut stream = lane.stream(*id).expect("only the host releases a stream");
        let is_over = *has_finished && stream.ending() == Some(Ending::Finished) && stream.inbox().is_empty();
        match action {
            0..7 if !*has_finished => {
                host::payloads(stream.write_room(), 1 << script.below(18))
                    .for_each(|part| stream.write(part));
            }
            0..11 => stream.consume(stream.inbox().len().min(1 << script.below(20))),
            11 => stream.spill(),
            12 => stream.accept(),
            13 if !std::mem::replace(has_finished, true) => stream.finish(),
            _ => lane.release(self.streams.swap_remove(index).0, (!is_over).then_some(Failure::Reset)),
        }
    }

    pub(crate) fn administer(&mut self, script: &mut Script<'_>) {
        let (now, config) = (self.now, self.config);
        match script.below(8) {
            0 => self.lane().reconfigure(now, config, SharedRate::new(host::congestion(script))),
            1 => self.lane().announce_drain(now),
            2 => self.endpoint.set_budget(BUDGET >> script.below(3)),
            4 if !self.streams.is_empty() => {
                let (id, _) = self.streams[script.below(256) % self.streams.len()];
                self.lane().set_class(id, &class(script));
            }
            5 => self.lane().set_max_buffers(script.below(256)),
            3 => self.lane().move_to_port(9000 + script.below(2) as u16),
            _ => _ = (self.lane().statistics(), self.lane().is_idle(), self.lane().buffers()),
        }
    }
}

fn class(script: &mut Script<'_>) -> Class {
    Class {
        name: script.flip().then(|| "name".into()),
        priority: script.pick(&[Priority::Normal, Priority::Low, Priority::High]),
        weight: NonZeroU16::new(script.pick(&[0, 1, 30, u16::MAX])),
        group: script.below(3) as u32,
    }
}
