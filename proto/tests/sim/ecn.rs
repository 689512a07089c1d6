//! ECN is used on a path that carries it, and given up on one that drops or mangles it.

use std::cell::Cell;
use std::rc::Rc;

use longhaul_fuzz::peer::{Ack, Control, Opened, Session, TransportParameters};
use longhaul_proto::tunnel::{Class, EcnFailure, EcnState, Event, LaneState};
use longhaul_proto::{Ecn, Stream};

use crate::app::App;
use crate::faults::run_seeds;
use crate::link::{Shape, ms};
use crate::mock::Gateway;
use crate::world::{A, B, World};

const PATH: Shape = Shape { megabits: 10.0, ..Shape::CLEAN };
const DROPPED: EcnState = EcnState::Failed(EcnFailure::Dropped);
const ALTERED: EcnState = EcnState::Failed(EcnFailure::Altered);
const ALL_MARKED: EcnState = EcnState::Failed(EcnFailure::AllMarked);

type Fault = fn(Ecn) -> Option<Ecn>;

const DROPS: Fault = |ecn| (ecn == Ecn::NotEct).then_some(ecn);
const CLEARS: Fault = |_| Some(Ecn::NotEct);
const SETS_ECT1: Fault = |ecn| Some(if ecn == Ecn::Ect0 { Ecn::Ect1 } else { ecn });
const MARKS_ECT: Fault = |ecn| Some(if ecn == Ecn::NotEct { ecn } else { Ecn::Ce });
const MARKS_ANY: Fault = |_| Some(Ecn::Ce);

/// Each with the verdicts that may follow. Marks on packets without ECN fail in either of two ways.
const FAULTS: [(Fault, &[EcnState]); 5] = [
    (DROPS, &[DROPPED]),
    (CLEARS, &[ALTERED]),
    (SETS_ECT1, &[ALTERED]),
    (MARKS_ECT, &[ALL_MARKED]),
    (MARKS_ANY, &[ALL_MARKED, ALTERED]),
];

fn set_fault(world: &mut World, fault: Fault) {
    for link in &mut world.links {
        link.middlebox = Box::new(fault);
    }
}

/// A tunnel whose handshake has met `fault` too.
fn start(shape: Shape, seed: u64, fault: Fault) -> World {
    let mut world = World::unstarted(shape, seed);
    set_fault(&mut world, fault);
    world.await_tunnel(A);
    world
}

fn ecn(world: &mut World) -> EcnState {
    world.statistics(A).ecn
}

#[track_caller]
fn await_verdict(world: &mut World, millis: u64, verdicts: &[EcnState]) {
    let outcome = world.run_until(ms(millis), |world| verdicts.contains(&ecn(world)));
    assert!(outcome.is_some(), "{:?} is none of {verdicts:?}", ecn(world));
}

#[track_caller]
fn assert_link_is_filled(world: &mut World, flow: usize) {
    world.run_for(ms(4000));
    let [goodput] = world.goodputs([flow], ms(2000));
    assert!(goodput > 0.85 * PATH.megabits, "{goodput}");
    assert_eq!(world.count(A, &Event::Up), 1);
}

#[test]
fn a_tunnel_comes_up_on_a_faulty_path_and_fills_it_without_ecn() {
    run_seeds(2, |seed| {
        for (fault, verdicts) in FAULTS {
            let mut world = start(PATH, seed, fault);
            assert!(world.now <= start(PATH, seed, Some).now, "the handshake is no slower");
            assert_eq!(ecn(&mut world), EcnState::Testing);
            let flow = world.open_bulk(A);
            // Marks on every packet have to outlast a real queue, which takes a second.
            await_verdict(&mut world, if verdicts.contains(&ALL_MARKED) { 2000 } else { 1000 }, verdicts);
            assert_link_is_filled(&mut world, flow);
        }
    });
}

#[test]
fn a_fault_that_begins_later_is_found_and_the_flow_goes_on() {
    run_seeds(2, |seed| {
        for (fault, verdicts) in FAULTS {
            let mut world = start(PATH, seed, Some);
            let flow = world.open_bulk(A);
            world.run_for(ms(2000 + seed % 50 * 37));
            assert_eq!(ecn(&mut world), EcnState::Capable);
            set_fault(&mut world, fault);
            await_verdict(&mut world, 3000, verdicts);
            assert_link_is_filled(&mut world, flow);
        }
    });
}

/// On a lossy path, repairs stand in for the dropped packets, which are then acknowledged.
#[test]
fn calls_find_a_path_that_drops_ecn_with_and_without_repairs() {
    run_seeds(5, |seed| {
        for (loss, is_late) in [(0.0, false), (0.0, true), (0.05, false), (0.05, true)] {
            let mut world = start(Shape { loss, ..PATH }, seed, if is_late { Some } else { DROPS });
            let flow = world.open_calls(100);
            if is_late {
                world.run_for(ms(3000));
                set_fault(&mut world, DROPS);
            }
            await_verdict(&mut world, 8000, &[DROPPED]);
            let calls = world.flows[flow].latencies.len();
            world.run_for(ms(3000));
            assert!(world.flows[flow].latencies.len() > calls + 30);
        }
    });
}

#[test]
fn a_trickle_that_never_pauses_for_a_ping_does_not_stall() {
    let mut world = World::new(Shape::CLEAN);
    let flow = world.open(A, [App::open(200_000), App::open(0)]);
    for (fault, verdict) in [(Some as Fault, EcnState::Capable), (DROPS, DROPPED)] {
        set_fault(&mut world, fault);
        for _ in 0..1000 {
            world.flows[flow].apps[0].to_write += 10;
            world.poke(flow);
            world.run_for(ms(1));
            assert_eq!(world.state(A), LaneState::Up);
        }
        assert_eq!(ecn(&mut world), verdict);
    }
}

#[test]
fn loss_outages_and_a_smaller_mtu_are_not_blamed_on_ecn() {
    run_seeds(3, |seed| {
        let shapes = [
            Shape { loss: 0.2, reordering: 0.1, duplication: 0.1, ..PATH },
            Shape { loss: 0.05, burst: 50.0, ..PATH },
            Shape { mark_after: ms(5), loss: 0.01, ..PATH },
        ];
        for (shape, is_bulk) in shapes.into_iter().flat_map(|shape| [(shape, true), (shape, false)]) {
            let mut world = start(shape, seed, Some);
            let _flow = if is_bulk { world.open_bulk(A) } else { world.open_calls(3000) };
            for shape in
                [shape, Shape { loss: 1.0, burst: 1.0, ..shape }, shape, Shape { mtu: 1300, ..shape }]
            {
                world.reshape(|old| *old = shape);
                let failure = world.run_until(ms(1500), |world| matches!(ecn(world), EcnState::Failed(_)));
                assert_eq!(failure, None, "{:?} on {shape:?}", ecn(&mut world));
            }
            await_verdict(&mut world, 60_000, &[EcnState::Capable]);
        }
    });
}

#[test]
fn ecn_is_tried_again_ever_less_often_and_returns_when_the_path_is_mended() {
    let mut world = World::unstarted(PATH, 0);
    set_fault(&mut world, DROPS);
    let dropped = Rc::new(Cell::new(0));
    let counter = Rc::clone(&dropped);
    world.links[A].middlebox = Box::new(move |ecn| {
        counter.set(counter.get() + u32::from(ecn != Ecn::NotEct));
        DROPS(ecn)
    });
    world.await_tunnel(A);
    world.open_calls(100);
    await_verdict(&mut world, 5000, &[DROPPED]);
    assert_eq!(world.run_until(ms(100_000), |world| ecn(world) != DROPPED), None);
    assert_eq!(dropped.get(), 30, "ten packets at the start, after 10 s, and after another 40 s");
    set_fault(&mut world, Some);
    await_verdict(&mut world, 160_000, &[EcnState::Capable]);
}

#[test]
fn a_new_address_is_tested_at_once() {
    let mut world = start(PATH, 0, CLEARS);
    world.open_calls(100);
    await_verdict(&mut world, 1000, &[ALTERED]);
    set_fault(&mut world, Some);
    world.sites[B].address = "198.51.100.7:9000".parse().unwrap();
    await_verdict(&mut world, 5000, &[EcnState::Capable]);
}

#[test]
fn marks_on_most_packets_are_believed_and_slow_the_sender() {
    let goodput = |marked_of_ten: u32| {
        let mut world = World::new(PATH);
        let mut count = 0;
        world.links[A].middlebox = Box::new(move |ecn| {
            count += u32::from(ecn == Ecn::Ect0);
            if count % 10 < marked_of_ten { MARKS_ECT(ecn) } else { Some(ecn) }
        });
        let flow = world.open_bulk(A);
        world.run_for(ms(5000));
        assert_eq!(ecn(&mut world), EcnState::Capable);
        world.goodputs([flow], ms(3000))[0]
    };
    assert!(goodput(9) < 0.8 * goodput(0));
}

fn connect(features: u32) -> (Gateway, Session) {
    Gateway::connected(false, 0, TransportParameters { features, ..TransportParameters::new(1) })
}

#[test]
fn only_a_peer_that_offers_them_gets_ect_counts() {
    for (features, words) in [(0, 13), (TransportParameters::ECN_COUNTS, 15)] {
        let (mut gateway, mut peer) = connect(features);
        let replies = gateway.exchange(&peer.control(Control::Ping, &[0; 8]));
        let length = replies.iter().find_map(|reply| match peer.open(reply)? {
            Opened::Control(Control::Ack, body) => Some(body.len()),
            _ => None,
        });
        assert_eq!(length, Some(4 * words));
    }
}

/// Has the gateway send 60 packets, one by one. `report` adds the counts to the ACK that follows each.
fn verdict_of(features: u32, report: fn(Ack) -> Ack) -> Option<EcnState> {
    let (mut gateway, mut peer) = connect(features);
    for tag in 0..60 {
        let stream = gateway.lane().open("target:1", &Class::default(), 0, tag).unwrap();
        gateway.lane().stream(stream).unwrap().finish();
        for datagram in gateway.transmit() {
            peer.open(&datagram);
        }
        let ack = report(Ack { budget: 1024, ..peer.ack() });
        for datagram in gateway.exchange(&peer.control(Control::Ack, &ack.emit())) {
            peer.open(&datagram);
        }
    }
    gateway.lane().ecn()
}

#[test]
fn a_released_peer_counts_only_marks_and_those_are_still_checked() {
    assert_eq!(verdict_of(0, |ack| ack), Some(EcnState::Capable));
    assert_eq!(verdict_of(0, |ack| Ack { ect: Some([7, 7]), ..ack }), Some(EcnState::Capable));
    // One test follows another, each with 10 ECN-capable packets among 19.
    let all_marked =
        |ack: Ack| Ack { marked: (ack.next / 19 * 10 + (ack.next % 19).div_ceil(2)) as u32, ..ack };
    assert_eq!(verdict_of(0, all_marked), Some(ALL_MARKED));
    assert_eq!(verdict_of(0, |ack| Ack { marked: ack.next as u32, ..ack }), Some(ALTERED));
}

#[test]
fn a_peer_that_offers_counts_is_held_to_them() {
    let verdict = |report| verdict_of(TransportParameters::ECN_COUNTS, report);
    assert_eq!(verdict(|ack| Ack { ect: Some([ack.next as u32, 0]), ..ack }), Some(EcnState::Capable));
    assert_eq!(verdict(|ack| ack), Some(ALTERED));
    assert_eq!(verdict(|ack| Ack { ect: Some([u32::MAX / 2, 0]), ..ack }), Some(ALTERED));
}
