//! Streams in a tunnel behave as TCP flows do, and independently of each other.

use longhaul_proto::{Ending, Failure};

use crate::app::App;
use crate::congestion::LONG_HAUL;
use crate::link::{Shape, ms};
use crate::world::{A, B, MIB, World};

#[test]
fn a_new_flow_costs_no_extra_round_trip_whoever_opens_or_speaks_first() {
    for (opener, request) in [(A, 100), (A, 0), (B, 100)] {
        let mut world = World::new(LONG_HAUL);
        world.run_for(ms(1000));
        let flow = world.open(opener, [App::open(request), App::open(100)]);
        let time = world.run_until(ms(1000), |world| world.flows[flow].apps[0].read == 100).unwrap();
        assert!(time < ms(102) && world.flows[flow].apps[1].read == request, "{time:?}");
    }
}

#[test]
fn either_end_may_half_close_and_be_answered_minutes_later() {
    for closer in [0, 1] {
        let mut world = World::new(Shape { loss: 0.1, ..Shape::CLEAN });
        let mut apps = [App::open(0), App::open(0)];
        apps[closer] = App::sending(50_000);
        let flow = world.open(A, apps);
        world.run_for(ms(600_000));
        assert_eq!(
            (world.flows[flow].apps[closer].ending, world.flows[flow].apps[1 - closer].ending),
            (None, Some(Ending::Finished))
        );

        let replier = &mut world.flows[flow].apps[1 - closer];
        (replier.to_write, replier.finishes) = (50_000, true);
        world.poke(flow);
        assert!(world.run_until(ms(10_000), |world| world.flows[flow].is_finished()).is_some());
    }
}

#[test]
fn a_reset_follows_its_data_and_a_refusal_gives_its_reason() {
    let mut world = World::new(Shape { loss: 0.2, ..Shape::CLEAN });
    let reset = world.open(A, [App::open(50_000), App::open(0)]);
    world.reset(reset, 0);
    let refused = world.open(A, [App::open(50_000), App::open(0)]);
    world.flows[refused].refusal = Some(Failure::NotAllowed);
    assert!(world.run_until(ms(10_000), World::is_tidy).is_some());
    let target = &world.flows[reset].apps[1];
    assert_eq!((target.read, target.ending), (50_000, Some(Ending::Cut(Failure::Reset))));
    assert_eq!(world.flows[refused].apps[0].ending, Some(Ending::Cut(Failure::NotAllowed)));
}

#[test]
fn a_lost_packet_delays_only_the_stream_that_had_bytes_in_it() {
    let mut world = World::new(LONG_HAUL);
    let [unlucky, lucky] = [(); 2].map(|()| world.open(A, [App::open(0), App::open(0)]));
    world.run_for(ms(1000));
    for (flow, loss) in [(unlucky, 1.0), (lucky, 0.0)] {
        world.links[A].shape.loss = loss;
        world.flows[flow].apps[0].to_write = 1000;
        world.poke(flow);
        world.run_for(ms(1));
    }
    world.run_for(ms(55));
    assert_eq!([unlucky, lucky].map(|flow| world.flows[flow].apps[1].read), [0, 1000]);
}

#[test]
fn bulk_streams_share_equally_and_a_sparse_one_goes_ahead() {
    let mut world = World::new(Shape { megabits: 20.0, ..Shape::CLEAN });
    let bulk = [(); 20].map(|()| world.open_bulk(A));
    world.run_for(ms(5000));
    world.open_calls(500);
    let goodputs = world.goodputs(bulk, ms(20_000));
    assert!(goodputs.iter().all(|goodput| (goodput / goodputs[0] - 1.0).abs() < 0.05), "{goodputs:?}");
    // One turn for each bulk stream would take 200 ms.
    assert!(world.latency(0.99) < 75.0, "{}", world.latency(0.99));
}

#[test]
fn small_writes_from_many_streams_share_packets() {
    let mut world = World::new(Shape::CLEAN);
    world.run_for(ms(1000));
    let sent = world.links[A].record();
    (0..100).for_each(|_| _ = world.open(A, [App::open(20), App::open(0)]));
    world.run_for(ms(40));
    assert!(world.flows.iter().all(|flow| flow.apps[1].read == 20));
    assert!(sent.borrow().iter().filter(|datagram| datagram[0] & 0x80 == 0).count() <= 5);
}

#[test]
fn a_thousand_stalled_readers_stay_within_the_budget_and_leave_the_path_to_another() {
    // The less is left, the longer a reader takes to show that it reads.
    for (budget, proving) in [(28 * MIB, ms(20_000)), (224 * MIB, ms(2000))] {
        let mut world =
            World::configured(Shape { megabits: 500.0, ..Shape::CLEAN }, 0, |site| site.budget = budget);
        for _ in 0..1000 {
            let flow = world.open_bulk(A);
            world.flows[flow].apps[1].reads = false;
        }
        world.run_for(ms(10_000));
        let reader = world.open_bulk(A);
        world.run_for(proving);
        let [goodput] = world.goodputs([reader], ms(2000));
        assert!(
            goodput > 440.0 && world.tunnel(B).held() <= budget,
            "{goodput} Mbit/s with {} held",
            world.tunnel(B).held()
        );
        assert_eq!(
            world.sites[B]
                .rejections
                .iter()
                .filter(|rejection| rejection.reason() == longhaul_proto::Discard::NoRoom)
                .count(),
            0
        );
    }
}
