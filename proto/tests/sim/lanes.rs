//! Tunnels between gateways that have several workers.

use longhaul_proto::congestion::{Algorithm, Rate};
use longhaul_proto::tunnel::{LaneState, Limit};

use crate::app::App;
use crate::link::{Shape, ms};
use crate::world::{A, B, MIB, World};

pub(crate) fn with_workers(shape: Shape, workers: [usize; 2], both_dial: bool) -> World {
    let mut world = World::unstarted(shape, 1);
    for site in [A, B] {
        world.sites[site].workers = workers[site];
        world.sites[site].config.dials |= both_dial;
        world.boot(site);
    }
    await_lanes(&mut world, workers[A].max(workers[B]));
    world
}

fn await_lanes(world: &mut World, lanes: usize) {
    let all_up =
        |world: &mut World| [A, B].iter().all(|&site| world.lane_states(site) == vec![LaneState::Up; lanes]);
    world.run_until(ms(10_000), all_up).expect("every lane should come up");
}

fn bulk_on_each<const N: usize>(world: &mut World) -> [usize; N] {
    std::array::from_fn(|lane| world.open_on(lane, A, [App::open(usize::MAX), App::open(0)]))
}

#[test]
fn any_mix_of_worker_counts_gives_each_worker_a_lane_that_carries_flows() {
    for (workers, both_dial) in
        [([1, 4], false), ([4, 1], false), ([2, 5], true), ([3, 2], true), ([3, 3], false)]
    {
        let mut world = with_workers(Shape { loss: 0.01, ..Shape::CLEAN }, workers, both_dial);
        for lane in 0..workers[A].max(workers[B]) {
            world.open_on(lane, lane % 2, [App::sending(MIB), App::sending(MIB / 2)]);
        }
        let all_finished = |world: &mut World| world.flows.iter().all(|flow| flow.is_finished());
        assert!(world.run_until(ms(20_000), all_finished).is_some(), "{workers:?}");
    }
}

#[test]
fn busy_lanes_fill_the_path_and_share_it_equally() {
    let mut world = with_workers(Shape { loss: 0.01, ..Shape::CLEAN }, [4, 4], false);
    let flows = bulk_on_each::<4>(&mut world);
    world.run_for(ms(4000));
    let goodputs = world.goodputs(flows, ms(6000));
    assert!(goodputs.iter().sum::<f64>() > 89.0 && goodputs.iter().all(|&one| one > 19.0), "{goodputs:?}");
}

#[test]
fn one_busy_lane_gets_all_that_the_others_leave() {
    let mut world = with_workers(Shape::CLEAN, [4, 4], false);
    let flow = world.open_on(2, A, [App::open(usize::MAX), App::open(0)]);
    world.open_calls(1000);
    world.run_for(ms(4000));
    let [goodput] = world.goodputs([flow], ms(4000));
    assert!(goodput > 89.0 && world.latency(0.5) < 70.0, "{goodput} {}", world.latency(0.5));
}

#[test]
fn eight_lanes_take_no_more_from_a_rival_than_one_connection_would() {
    let mut world = with_workers(Shape::CLEAN, [8, 8], false);
    let rival = world.add_tunnel();
    world.await_tunnel(rival);
    let (lanes, rival) = (bulk_on_each::<8>(&mut world), world.open_bulk(rival));
    world.run_for(ms(10_000));
    let flows: [usize; 9] = std::array::from_fn(|at| *lanes.get(at).unwrap_or(&rival));
    let [ours @ .., theirs] = world.goodputs(flows, ms(20_000));
    let share = ours.iter().sum::<f64>() / (ours.iter().sum::<f64>() + theirs);
    assert!((0.35..0.65).contains(&share), "{share}");
}

#[test]
fn a_fixed_rate_holds_for_all_lanes_together() {
    let mut world = World::unstarted(Shape::CLEAN, 1);
    world.sites[A].congestion.algorithm = Algorithm::Fixed(Rate(40_000_000.try_into().unwrap()));
    world.sites[A].workers = 4;
    world.boot(A);
    await_lanes(&mut world, 4);
    let flows = bulk_on_each::<4>(&mut world);
    world.run_for(ms(1000));
    let total: f64 = world.goodputs(flows, ms(3000)).iter().sum();
    assert!((36.0..38.0).contains(&total), "{total}");
    assert_eq!(world.statistics(A).limit, Limit::Cap);
}

#[test]
fn all_lanes_return_after_a_restart_under_load() {
    let mut world = with_workers(Shape::CLEAN, [2, 3], false);
    bulk_on_each::<3>(&mut world);
    world.run_for(ms(3000));
    world.boot(B);
    await_lanes(&mut world, 3);
    let flows = bulk_on_each::<3>(&mut world);
    world.run_for(ms(4000));
    assert!(world.goodputs(flows, ms(3000)).iter().sum::<f64>() > 89.0);
}

#[test]
fn a_peer_that_returns_with_fewer_workers_gets_fewer_lanes() {
    let mut world = with_workers(Shape::CLEAN, [1, 4], false);
    let [.., last] = bulk_on_each::<4>(&mut world);
    world.sites[B].workers = 1;
    world.boot(B);
    world.run_for(ms(3000));
    assert_eq!(world.lane_states(A), [LaneState::Up, LaneState::Down, LaneState::Down, LaneState::Down]);
    assert!(world.flows[last].apps[0].ending.is_some());

    world.sites[B].workers = 4;
    world.boot(B);
    await_lanes(&mut world, 4);
}

#[test]
fn a_tunnel_says_what_limits_it() {
    let mut world = World::new(Shape::CLEAN);
    let limit_after_a_while = |world: &mut World| {
        world.run_for(ms(4000));
        world.statistics(A).limit
    };
    assert_eq!(limit_after_a_while(&mut world), Limit::Application);
    let flow = world.open_bulk(A);
    assert_eq!(limit_after_a_while(&mut world), Limit::Path);
    world.flows[flow].apps[1].reads = false;
    assert_eq!(limit_after_a_while(&mut world), Limit::Receiver);
}
