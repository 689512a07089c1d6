//! Losses, repairs and the path's MTU.

use crate::app::App;
use crate::congestion::LONG_HAUL;
use crate::link::{Shape, ms};
use crate::world::{A, B, MIB, World};

fn is_data(datagram: &[u8]) -> bool {
    datagram[0] & 0x80 == 0
}

/// A tunnel that has timed its path and found its MTU.
fn warm(shape: Shape) -> World {
    let mut world = World::new(shape);
    world.open(A, [App::sending(4 * MIB), App::sending(4 * MIB)]);
    world.run_for(ms(10_000));
    world
}

/// Drops the data packets from `site` whose position among them is in `positions`.
fn drop_data(world: &mut World, site: usize, positions: &'static [usize]) {
    let mut position = 0;
    world.links[site].tap = Some(Box::new(move |datagram| {
        position += usize::from(is_data(datagram));
        !(is_data(datagram) && positions.contains(&position))
    }));
}

/// Milliseconds for ten full packets to arrive.
fn deliver_ten(world: &mut World) -> u128 {
    let flow = world.open(A, [App::open(0), App::open(0)]);
    world.flows[flow].apps[0].to_write = 14_000;
    world.poke(flow);
    world.run_until(ms(5000), |world| world.flows[flow].apps[1].read == 14_000).unwrap().as_millis()
}

#[test]
fn a_lost_tail_and_a_lost_retransmission_cost_one_round_trip_each() {
    // The open frame takes the first packet.
    for (lost, round_trips) in [(&[][..], 0), (&[11], 1), (&[9, 10, 11], 1), (&[11, 12], 2)] {
        let mut world = warm(LONG_HAUL);
        drop_data(&mut world, A, lost);
        let expected = 50 + 100 * round_trips;
        assert!((expected..expected + 15).contains(&deliver_ten(&mut world)), "{lost:?}");
    }
}

#[test]
fn lost_acks_cause_no_retransmission() {
    let mut world = warm(LONG_HAUL);
    let resent = world.links[A].resent;
    world.links[B].shape.loss = 1.0;
    deliver_ten(&mut world);
    world.run_for(ms(20));
    world.links[B].shape.loss = 0.0;
    world.run_for(ms(1000));
    assert_eq!(world.links[A].resent, resent);
}

#[test]
fn the_tolerance_for_reordering_adapts() {
    let mut world = World::new(Shape { reordering: 0.05, lateness: ms(20), queue: ms(500), ..LONG_HAUL });
    world.open_bulk(A);
    world.run_for(ms(2000));
    let resent = world.links[A].resent;
    world.run_for(ms(3000));
    assert!(resent > 0 && world.links[A].resent == resent, "{resent}, then {}", world.links[A].resent);
}

#[test]
fn sparse_calls_take_one_round_trip_despite_loss() {
    let mut world = World::new(Shape { loss: 0.05, ..LONG_HAUL });
    (0..10).for_each(|_| _ = world.open_calls(1000));
    world.run_for(ms(3000));
    world.flows.iter_mut().for_each(|flow| flow.latencies.clear());
    world.run_for(ms(60_000));
    assert!(world.latency(0.99) <= 130.0, "{}", world.latency(0.99));
    assert!(world.statistics(B).packets_rebuilt > 100);
}

#[test]
fn calls_beside_bulk_stay_quick_and_bulk_does_not_pay() {
    let mut world = World::new(Shape { loss: 0.01, ..LONG_HAUL });
    let bulk = world.open_bulk(A);
    world.run_for(ms(4000));
    (0..10).for_each(|_| _ = world.open_calls(1000));
    let [goodput] = world.goodputs([bulk], ms(20_000));
    let [median, tail] = [0.5, 0.99].map(|share| world.latency(share));
    assert!(
        median <= 115.0 && tail <= 160.0 && goodput >= 0.9 * 495.0,
        "{median} ms, {tail} ms, {goodput} Mbit/s"
    );
}

#[test]
fn neither_a_clean_path_nor_bulk_alone_gets_repairs() {
    let mut clean = World::new(LONG_HAUL);
    clean.open_calls(1000);
    clean.run_for(ms(10_000));
    assert_eq!([A, B].map(|site| clean.statistics(site).repairs_sent), [0, 0]);

    let mut lossy = World::new(Shape { loss: 0.05, ..Shape::CLEAN });
    lossy.open_bulk(A);
    lossy.run_for(ms(2000));
    let repairs = lossy.statistics(A).repairs_sent;
    lossy.run_for(ms(5000));
    assert_eq!(lossy.statistics(A).repairs_sent, repairs);
}

#[test]
fn probing_finds_the_mtu_without_icmp() {
    for mtu in [1280, 1300, 1420, 1499, 1500] {
        let mut world = World::new(Shape { mtu, loss: 0.05, ..Shape::CLEAN });
        world.run_for(ms(5000));
        assert!((mtu - 8..=mtu).contains(&world.statistics(A).mtu), "{} for {mtu}", world.statistics(A).mtu);
    }
}

#[test]
fn a_black_hole_in_mid_flow_is_survived_and_its_end_is_noticed() {
    for size in [1400, 30 * MIB] {
        let mut world = warm(Shape { loss: 0.01, ..Shape::CLEAN });
        let flow = world.open(A, [App::sending(size), App::sending(size)]);
        if size > MIB {
            world.run_for(ms(300));
        }
        world.reshape(|shape| shape.mtu = 1350);
        let time = world
            .run_until(ms(20_000), |world| world.flows[flow].is_finished())
            .expect("the flow should survive");
        assert!(time < ms(1500 + size as u64 / 8000), "{time:?}");
        assert!(world.statistics(A).mtu <= 1350);

        world.reshape(|shape| shape.mtu = 1500);
        world.run_for(ms(40_000));
        assert_eq!(world.statistics(A).mtu, 1500);
    }
}

#[test]
fn neither_heavy_loss_nor_an_outage_shrinks_the_mtu() {
    let mut world = warm(Shape::CLEAN);
    world.open_bulk(A);
    world.open_calls(1400);
    for (loss, burst) in [(0.3, 1.0), (1.0, 1.0), (0.2, 50.0), (0.0, 1.0)] {
        world.reshape(|shape| (shape.loss, shape.burst) = (loss, burst));
        let has_shrunk = |world: &mut World| [A, B].iter().any(|&site| world.statistics(site).mtu < 1500);
        assert_eq!(world.run_until(ms(20_000), has_shrunk), None, "at {loss} loss");
    }
}
