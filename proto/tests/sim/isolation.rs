//! Readers that pause or crawl leave the tunnel to the others.

use std::time::Duration;

use longhaul_proto::Discard;
use longhaul_proto::tunnel::LaneState;

use crate::app::App;
use crate::congestion::LONG_HAUL;
use crate::link::{Shape, ms};
use crate::world::{A, MIB, World};

/// What tunnels may promise of a worker's receive budget, with the default `memory` and with the least.
const DEFAULT_BUDGET: usize = 224 * MIB;
const LEAST_BUDGET: usize = 14 * MIB;

/// A download whose reader takes `read_limit` bytes at full speed.
fn download(world: &mut World, end: usize, read_limit: usize) -> usize {
    world.open(end, [App { read_limit, ..App::open(0) }, App::open(usize::MAX)])
}

fn await_pause(world: &mut World, flows: &[usize]) {
    let has_paused = |app: &App| app.read == app.read_limit;
    let have_paused = |world: &mut World| flows.iter().all(|&flow| has_paused(&world.flows[flow].apps[0]));
    world.run_until(ms(120_000), have_paused).expect("every reader should get that far");
}

/// A long path that has carried a download.
fn warm(budget: usize) -> World {
    let mut world = World::configured(LONG_HAUL, 0, |site| site.budget = budget);
    world.open(A, [App::sending(0), App::sending(40 * MIB)]);
    world.run_until(ms(10_000), World::is_tidy).unwrap();
    world
}

/// Milliseconds that a new flow takes to fetch 1 MiB. `step` lets one millisecond pass.
fn fetch(world: &mut World, mut step: impl FnMut(&mut World)) -> f64 {
    let (flow, start) = (world.open(A, [App::sending(100), App::sending(MIB)]), world.now);
    while world.flows[flow].apps[0].read < MIB && world.now < start + ms(10_000) {
        step(world);
    }
    (world.now - start).as_secs_f64() * 1e3
}

fn idle(world: &mut World) {
    world.run_for(ms(1));
}

/// The Mbit/s of a new download in the second that follows `ramp`.
fn bulk(world: &mut World, ramp: Duration) -> f64 {
    let flow = download(world, A, usize::MAX);
    world.run_for(ramp);
    let before = world.flows[flow].apps[0].read;
    world.run_for(ms(1000));
    let goodput = (world.flows[flow].apps[0].read - before) as f64 * 8e-6;
    world.reset(flow, 0);
    world.run_for(ms(500));
    goodput
}

fn assert_within(world: &mut World, ends: &[usize], budget: usize) {
    let held: usize = ends.iter().map(|&end| world.tunnel(end).held()).sum();
    assert!(held <= budget, "{held} bytes are held");
    let mut rejections = world.sites.iter().flat_map(|site| &site.rejections);
    assert!(rejections.all(|rejection| rejection.reason() != Discard::NoRoom));
}

#[test]
fn readers_that_pause_at_full_speed_leave_room_for_a_fetch_and_for_bulk() {
    let mut world = warm(DEFAULT_BUDGET);
    let (fetch_alone, bulk_alone) = (fetch(&mut world, idle), bulk(&mut world, ms(1000)));
    // One after the other is the worst case, because each has the path to itself when it stops.
    for (more, ramp, target) in [(20, ms(3000), 0.8), (80, ms(4000), 0.25)] {
        for _ in 0..more {
            let flow = download(&mut world, A, 17 * MIB);
            await_pause(&mut world, &[flow]);
        }
        world.run_for(ms(500));
        let (time, goodput) = (fetch(&mut world, idle), bulk(&mut world, ramp));
        let held = world.tunnel(A).held() / MIB;
        println!(
            "{more} more: {time} of {fetch_alone} ms, {goodput:.0} of {bulk_alone:.0} Mbit/s, {held} MiB"
        );
        assert!(time <= 1.5 * fetch_alone && goodput >= target * bulk_alone);
        assert_within(&mut world, &[A], DEFAULT_BUDGET);
    }
}

#[test]
fn slow_readers_hold_little_and_get_their_rate_beside_a_quick_fetch() {
    for (readers, megabits) in [(300, 1), (8, 10)] {
        let mut world = warm(DEFAULT_BUDGET);
        let alone = fetch(&mut world, idle);
        let flows: Vec<usize> = (0..readers).map(|_| download(&mut world, A, 0)).collect();
        // Each reads every 50 ms.
        let mut millis = 0;
        let mut step = |world: &mut World| {
            millis += 1;
            for &flow in flows.iter().filter(|&&flow| flow % 50 == millis % 50) {
                let reader = &mut world.flows[flow].apps[0];
                reader.read_limit = reader.read + megabits * 125 * 50;
                world.poke(flow);
            }
            idle(world);
        };
        let read = |world: &World| flows.iter().map(|&flow| world.flows[flow].apps[0].read).sum::<usize>();
        (0..8000).for_each(|_| step(&mut world));
        let (before, start) = (read(&world), world.now);
        let time = fetch(&mut world, &mut step);
        (0..1000).for_each(|_| step(&mut world));
        let rate = (read(&world) - before) as f64 * 8e-6 / (world.now - start).as_secs_f64() / readers as f64;
        let held = world.tunnel(A).held();
        println!("{readers} at {rate:.2} Mbit/s: {time} of {alone} ms, {} KiB each", held / readers / 1024);
        assert!(time <= 1.5 * alone && rate > 0.95 * megabits as f64);
        assert!(held < readers * megabits * 125_000, "each holds less than it reads in a second");
        assert_within(&mut world, &[A], DEFAULT_BUDGET);
    }
}

/// Slow readers are as busy as these until their sockets' buffers are full.
#[test]
fn a_fetch_goes_ahead_of_many_busy_flows_but_a_run_of_fetches_does_not() {
    let mut world = World::new(Shape::CLEAN);
    bulk(&mut world, ms(0));
    let alone = fetch(&mut world, idle);
    let flows = [(); 100].map(|()| world.open(A, [App::sending(0), App::open(usize::MAX)]));
    world.run_for(ms(3000));
    let time = fetch(&mut world, idle);
    assert!(time <= 1.5 * alone, "{time} of {alone} ms");

    let read = |world: &World| flows.iter().map(|&flow| world.flows[flow].apps[0].read).sum::<usize>();
    let before = read(&world);
    // They ask for more than the whole link.
    for _ in 0..25 {
        world.open(A, [App::sending(100), App::sending(MIB)]);
        world.run_for(ms(80));
    }
    let goodput = (read(&world) - before) as f64 * 4e-6;
    assert!(goodput > Shape::CLEAN.megabits / 2.0, "{goodput} Mbit/s");
}

#[test]
fn calls_take_one_round_trip_beside_paused_readers_on_ten_other_peers_and_on_their_own() {
    for (budget, read_limit) in [(DEFAULT_BUDGET, 4 * MIB), (LEAST_BUDGET, MIB / 2)] {
        let mut world = World::configured(LONG_HAUL, 0, |site| site.budget = budget);
        let mut ends = vec![A];
        ends.extend((0..10).map(|_| world.add_peer(1)));
        for &end in ends.iter().rev() {
            world.await_tunnel(end);
            let flows = [(); 4].map(|()| download(&mut world, end, read_limit));
            await_pause(&mut world, &flows);
        }
        world.run_for(ms(2000));
        world.open_calls(1000);
        world.run_for(ms(5000));
        println!("{} MiB: {} ms", budget / MIB, world.latency(1.0));
        assert!(world.latency(1.0) <= 150.0 && world.state(A) == LaneState::Up);
        assert_within(&mut world, &ends, budget);
    }
}

#[test]
fn room_that_a_peer_no_longer_uses_goes_to_another() {
    let mut world = warm(LEAST_BUDGET);
    let other = world.add_peer(1);
    world.await_tunnel(other);
    assert!(world.tunnel(A).promised() > LEAST_BUDGET * 3 / 4);
    download(&mut world, other, usize::MAX);
    world.run_for(ms(12_000));
    let [first, second] = [A, other].map(|end| world.tunnel(end).promised());
    assert!(second > LEAST_BUDGET / 2 && first + second <= LEAST_BUDGET, "{first}, {second}");
}
