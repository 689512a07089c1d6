//! A tunnel looks after itself.

use longhaul_proto::tunnel::{CloseReason, Event, LaneState};
use longhaul_proto::{Arrival, Ecn, Ending, Packet, Path};
use proptest::prelude::*;

use crate::app::App;
use crate::congestion::LONG_HAUL;
use crate::link::{Shape, ms};
use crate::world::{A, B, World};

#[test]
fn flows_survive_a_minute_of_outage_and_move_again_at_once() {
    for dead_links in [&[A, B][..], &[A], &[B]] {
        let mut world = World::new(Shape { delay: ms(50), ..Shape::CLEAN });
        let flow = world.open_bulk(A);
        world.run_for(ms(5000));
        dead_links.iter().for_each(|&link| world.links[link].shape.loss = 1.0);
        world.run_for(ms(60_000));
        assert_eq!(world.state(A), LaneState::Stalled);

        world.reshape(|shape| shape.loss = 0.0);
        world.run_for(ms(1000));
        let [goodput] = world.goodputs([flow], ms(1000));
        assert!(goodput > 80.0, "{goodput}");
        assert_eq!([A, B].map(|site| world.count(site, &Event::Up)), [1, 1]);
    }
}

#[test]
fn news_of_a_drain_outlasts_its_loss_and_leaves_flows_running() {
    let mut world = World::new(Shape::CLEAN);
    let flow = world.open_bulk(A);
    world.run_for(ms(1000));
    world.links[B].shape.loss = 1.0;
    let now = world.now;
    world.tunnel(B).announce_drain(now);
    world.run_for(ms(100));
    assert_eq!(world.state(A), LaneState::Up);

    world.reshape(|shape| shape.loss = 0.0);
    let [goodput] = world.goodputs([flow], ms(2000));
    assert!(goodput > 50.0, "{goodput}");
    assert_eq!([A, B].map(|site| world.state(site)), [LaneState::Draining, LaneState::Up]);
}

#[test]
fn a_longer_outage_resets_the_flows_and_the_tunnel_returns_after_it() {
    let mut world = World::configured(Shape::CLEAN, 0, |site| site.config.outage_timeout = ms(10_000));
    let flow = world.open_calls(100);
    world.run_for(ms(1000));
    world.reshape(|shape| shape.loss = 1.0);
    world.run_for(ms(13_000));
    assert!(world.flows[flow].endings().iter().all(|ending| matches!(ending, Some(Ending::Cut(_)))));
    assert_eq!([A, B].map(|site| world.count(site, &Event::Down(CloseReason::TimedOut))), [1, 1]);
    world.reshape(|shape| shape.loss = 0.0);
    assert!(world.await_tunnel(A) < ms(3000));
}

#[test]
fn after_a_restart_old_flows_are_reset_and_new_ones_work_within_three_seconds() {
    for (restarted, is_busy, downtime) in
        [A, B].into_iter().flat_map(|site| [(site, false, 0), (site, true, 0), (site, false, 20_000)])
    {
        for phase in (0..2500).step_by(250) {
            let mut world = World::new(Shape { megabits: 10.0, ..LONG_HAUL });
            let old = if is_busy { world.open_bulk(A) } else { world.open(A, [App::open(1), App::open(1)]) };
            world.run_for(ms(1000 + phase));
            world.sites[restarted].is_running = false;
            world.run_for(ms(if downtime > 0 { downtime + phase } else { 0 }));
            world.boot(restarted);

            let survivor = restarted ^ 1;
            let replaced = world
                .run_until(ms(3000), |world| world.count(survivor, &Event::Down(CloseReason::Replaced)) == 1)
                .unwrap();
            assert!(matches!(world.flows[old].apps[survivor].ending, Some(Ending::Cut(_))));
            let new = world.open(survivor, [App::sending(1), App::sending(1)]);
            assert!(
                world.run_until(ms(3000) - replaced, |world| world.flows[new].is_finished()).is_some(),
                "{replaced:?}"
            );
        }
    }
}

#[test]
fn a_peer_that_shuts_down_says_so() {
    let mut world = World::new(Shape::CLEAN);
    world.close(B);
    world.run_for(ms(30));
    assert_eq!(world.count(A, &Event::Down(CloseReason::Closed)), 1);
}

#[test]
fn redialling_backs_off_never_gives_up_and_asks_for_the_address_each_time() {
    let mut world = World::unstarted(Shape { loss: 1.0, ..Shape::CLEAN }, 0);
    world.run_for(ms(3_600_000));
    let attempts: Vec<_> = world.sites[A]
        .events
        .iter()
        .filter(|(_, event)| *event == Event::WantsAddress)
        .map(|(at, _)| *at)
        .collect();
    let gaps: Vec<_> = attempts.windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert!(gaps.is_sorted() && gaps[0] < gaps[4] && world.now - *attempts.last().unwrap() < ms(3000));

    world.sites[B].address = "198.51.100.7:9000".parse().unwrap();
    world.reshape(|shape| shape.loss = 0.0);
    assert!(world.await_tunnel(A) < ms(3000));
}

#[test]
fn a_changed_nat_mapping_is_followed_busy_or_idle() {
    for is_busy in [true, false] {
        let mut world = World::new(Shape { loss: 0.02, ..Shape::CLEAN });
        let flow = world.open(B, [App::open(if is_busy { usize::MAX } else { 1 }), App::open(0)]);
        for port in 1..4 {
            world.run_for(ms(2000));
            let mapping = ([203, 0, 113, 1], port).into();
            world.sites[A].nat = Some(mapping);
            assert!(
                world
                    .run_until(ms(2000), |world| world.tunnel(B).path().unwrap().remote == mapping)
                    .is_some()
            );
        }
        assert_eq!((world.flows[flow].endings(), world.count(B, &Event::Up)), ([None; 2], 1));
    }
}

#[test]
fn a_listener_that_moves_is_found_by_its_name_and_keeps_its_flows() {
    let mut world = World::new(Shape::CLEAN);
    let flow = world.open_calls(100);
    world.run_for(ms(1000));
    world.sites[B].address = "198.51.100.7:9000".parse().unwrap();
    world.run_for(ms(3000));
    let calls = world.flows[flow].latencies.len();
    world.run_for(ms(1000));
    assert!(world.flows[flow].latencies.len() > calls + 10 && world.count(A, &Event::Up) == 1);
}

#[test]
fn an_address_that_does_not_answer_the_challenge_gets_nothing_else() {
    let mut world = World::new(Shape::CLEAN);
    let flow = world.open_bulk(B);
    let (honest, sent) = (world.tunnel(B).path().unwrap(), world.links[A].record());
    let spoofed = Path { remote: "203.0.113.9:1".parse().unwrap(), ..honest };
    // Every packet is raced to its destination under another source address.
    for _ in 0..3000 {
        world.run_for(ms(1));
        let copies = std::mem::take(&mut *sent.borrow_mut());
        copies.iter().for_each(|copy| {
            world.deliver(Arrival { path: spoofed, ecn: Ecn::NotEct, datagram: Packet::on_heap(copy) })
        });
        assert_eq!(world.tunnel(B).path(), Some(honest));
    }
    assert!(world.flows[flow].apps[1].read > 20_000_000);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn two_sides_that_dial_each_other_end_with_one_tunnel_and_lose_no_flow(shape in Shape::any(), seed: u64, head_start in 0..700u64, late in 0..2usize) {
        let mut world = World::unstarted(shape, seed);
        world.sites[B].config.dials = true;
        world.boot(B);
        world.sites[late].is_running = false;
        world.run_for(ms(head_start));
        world.boot(late);
        // Each side opens a flow the moment it can.
        let mut waiting = vec![A, B];
        while !waiting.is_empty() {
            world.run_until(ms(60_000), |world| waiting.iter().any(|&site| world.state(site) == LaneState::Up)).unwrap();
            let up = waiting.iter().position(|&site| world.state(site) == LaneState::Up).unwrap();
            world.open(waiting.remove(up), [App::sending(5000), App::sending(5000)]);
        }
        world.run_for(ms(60_000));
        prop_assert_eq!([A, B].map(|site| world.count(site, &Event::Up)), [1, 1]);
        prop_assert!(world.flows.iter().all(|flow| flow.is_finished()));
    }
}
