//! What takes a misbehaving peer too many packets to show in the lab.

use longhaul_fuzz::host;
use longhaul_fuzz::peer::{Ack, Control, Frame, Kind, Session, TransportParameters};
use longhaul_proto::tunnel::{Class, CloseReason, Event};
use longhaul_proto::{Discard, Stream};

use crate::mock::Gateway;

/// A gateway sends a byte at a time, and gets `ack` for each. Returns the packet numbers that it has used, and why
/// the session ended if it did.
fn trickle(seed: u8, bytes: usize, ack: impl Fn(&mut Session) -> Ack) -> (u64, Option<CloseReason>) {
    let (mut gateway, mut session) = Gateway::connected(false, seed, TransportParameters::new(1));
    let id = gateway.lane().open("target:1", &Class::default(), 0, 0).unwrap();
    for _ in 0..bytes {
        let mut stream = gateway.lane().stream(id).unwrap();
        host::payloads(stream.write_room(), 1).for_each(|byte| stream.write(byte));
        let ack = Ack { budget: 1 << 20, ..ack(&mut session) };
        for reply in gateway.exchange(&session.control(Control::Ack, &ack.emit())) {
            session.open(&reply).unwrap();
        }
        while let Some(event) = gateway.lane().next_event() {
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
        assert_eq!(trickle(seed, 10_000, everything).1, Some(CloseReason::FalseAck), "seed {seed}");
    }
}

#[test]
fn beyond_the_budget_only_the_packet_that_a_reader_waits_for_is_taken() {
    let (mut gateway, session) = Gateway::connected(false, 0, TransportParameters::new(1));
    let data = |index: u64| {
        let frame = Frame { kind: Kind::Data, stream: 0, offset: 1400 * index, body: &[7; 1400] };
        session.data(index, false, &frame.emit())
    };
    let refused = (1..2000).find(|&index| gateway.try_exchange(&data(index)).is_err()).expect("a limit");
    assert!(gateway.try_exchange(&data(0)).is_ok());
    assert_eq!(gateway.try_exchange(&data(refused)), Err(Discard::NoRoom.into()));
}
