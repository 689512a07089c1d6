//! What takes a misbehaving peer too many packets to show in the lab.

use std::time::Duration;

use longhaul_fuzz::host::{self, Bytes, Wire};
use longhaul_fuzz::peer::{self, Ack, Control, Greeting, Hello};
use longhaul_proto::congestion::{Choice, SharedRate};
use longhaul_proto::tunnel::{Config, Endpoint, LaneId, Seat};
use longhaul_proto::{Instant, Stream};

use crate::world::{A, B, MIB, public_key};

#[test]
fn withholding_one_ack_does_not_pile_up_records() {
    let mut gateway = Endpoint::<Bytes>::new(&[B as u8 + 1; 32], Seat::SOLE, [0; 32]);
    let peer = gateway.add(Config::new(public_key(A)), SharedRate::new(Choice::default()), MIB);
    let (lane, mut now) = (LaneId { peer, index: 0 }, Instant::ZERO);
    let mut exchange = |gateway: &mut Endpoint<Bytes>, datagram: &[u8]| {
        let mut wire = Wire::default();
        now = now + Duration::from_millis(20);
        gateway.handle(now, host::arrival(host::path(false, 1), datagram), &mut wire).unwrap();
        gateway.transmit(now, lane, &mut wire);
        wire.0.into_iter().map(|(_, reply)| reply).collect::<Vec<_>>()
    };
    let cookie = peer::cookie_in(&exchange(&mut gateway, &peer::cookie_request(1, 0))[0]).unwrap();
    let mut hello = Hello::new(&[A as u8 + 1; 32], &public_key(B), cookie, 0, Greeting::new(1));
    let mut session = hello.finish(&exchange(&mut gateway, &hello.datagram)[0]).unwrap();
    exchange(&mut gateway, &session.control(Control::Ping, &[0; 8]));

    let id = gateway.lane(lane).open("target:1", 0).unwrap();
    for _ in 0..100_000 {
        let mut stream = gateway.lane(lane).stream(id).unwrap();
        host::payloads(stream.write_room(), 1).for_each(|byte| stream.write(byte));
        let span = session.frontier as u32;
        let ranges = Vec::from_iter((span > 1).then(|| [1, span - 1]));
        let ack = Ack { span, ranges, budget: 1 << 20, ..Ack::default() };
        for reply in exchange(&mut gateway, &session.control(Control::Ack, &ack.emit())) {
            session.open(&reply).unwrap();
        }
    }
    assert_eq!(session.frontier, 1 << 16);
}
