//! What takes a misbehaving peer too many packets to show in the lab.

use std::time::Duration;

use longhaul_fuzz::host::{self, Bytes, Wire};
use longhaul_fuzz::peer::{self, Ack, Control, Greeting, Hello, Session};
use longhaul_proto::congestion::{Choice, SharedRate};
use longhaul_proto::tunnel::{Config, Endpoint, Event, LaneId, Loss, Seat};
use longhaul_proto::{Instant, Stream};

use crate::world::{A, B, MIB, public_key};

struct Gateway {
    endpoint: Endpoint<Bytes>,
    lane: LaneId,
    now: Instant,
}

impl Gateway {
    fn exchange(&mut self, datagram: &[u8]) -> Vec<Vec<u8>> {
        let mut wire = Wire::default();
        self.now = self.now + Duration::from_millis(20);
        self.endpoint.handle(self.now, host::arrival(host::path(false, 1), datagram), &mut wire).unwrap();
        self.endpoint.transmit(self.now, self.lane, &mut wire);
        wire.0.into_iter().map(|(_, reply)| reply).collect()
    }
}

/// A gateway sends a byte at a time, and gets `ack` for each. Returns the packet numbers that it has used, and why
/// the session ended if it did.
fn trickle(seed: u8, bytes: usize, ack: impl Fn(&mut Session) -> Ack) -> (u64, Option<Loss>) {
    let mut endpoint = Endpoint::new(&[B as u8 + 1; 32], Seat::SOLE, [seed; 32]);
    let peer = endpoint.add(Config::new(public_key(A)), SharedRate::new(Choice::default()), MIB);
    let lane = LaneId { peer, index: 0 };
    let mut gateway = Gateway { endpoint, lane, now: Instant::ZERO };
    let cookie = peer::cookie_in(&gateway.exchange(&peer::cookie_request(1, 0))[0]).unwrap();
    let mut hello = Hello::new(&[A as u8 + 1; 32], &public_key(B), cookie, 0, Greeting::new(1));
    let mut session = hello.finish(&gateway.exchange(&hello.datagram)[0]).unwrap();
    gateway.exchange(&session.control(Control::Ping, &[0; 8]));

    let id = gateway.endpoint.lane(lane).open("target:1", 0).unwrap();
    for _ in 0..bytes {
        let mut stream = gateway.endpoint.lane(lane).stream(id).unwrap();
        host::payloads(stream.write_room(), 1).for_each(|byte| stream.write(byte));
        let ack = Ack { budget: 1 << 20, ..ack(&mut session) };
        for reply in gateway.exchange(&session.control(Control::Ack, &ack.emit())) {
            session.open(&reply).unwrap();
        }
        while let Some(event) = gateway.endpoint.lane(lane).next_event() {
            if let Event::Down(loss) = event {
                return (session.frontier, Some(loss));
            }
        }
    }
    (session.frontier, None)
}

#[test]
fn withholding_one_ack_does_not_pile_up_records() {
    let all_but_the_first = |session: &mut Session| {
        session.missing.extend((0..session.frontier).take(1));
        session.ack()
    };
    assert_eq!(trickle(0, 100_000, all_but_the_first), (1 << 16, None));
}

#[test]
fn acknowledging_what_has_not_arrived_ends_the_session() {
    for seed in 0..8 {
        let everything = |session: &mut Session| Ack { next: session.frontier, ..Ack::default() };
        assert_eq!(trickle(seed, 10_000, everything).1, Some(Loss::FalseAck), "seed {seed}");
    }
}
