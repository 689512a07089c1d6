//! Priorities and weights decide who gets the link, and who gets the memory.

use std::num::NonZeroU16;
use std::ops::Range;

use longhaul_proto::tunnel::{Class, Event, Priority};

use crate::app::App;
use crate::lanes::with_workers;
use crate::link::{Shape, ms};
use crate::world::{A, B, MIB, World};

/// Of the end that reads: the target, or the opener.
const DIRECTIONS: [usize; 2] = [1, 0];

fn priority(priority: Priority) -> Class {
    Class { priority, ..Class::default() }
}

fn table(group: u32, weight: u16) -> Class {
    Class { weight: NonZeroU16::new(weight), group, ..Class::default() }
}

/// Opens one bulk flow of the first class and 16 of the second, spread over the lanes.
fn one_against_sixteen(world: &mut World, classes: [&Class; 2], reader: usize) {
    let lanes = world.lanes(A).len();
    for flow in 0..17 {
        let mut apps = [App::open(usize::MAX), App::open(usize::MAX)];
        apps[reader].to_write = 0;
        world.open_as(classes[flow.min(1)], flow % lanes, A, apps);
    }
}

/// The share that the first flow gets, and the Mbit/s of all, once they have settled.
fn first_share(world: &mut World) -> (f64, f64) {
    let read =
        |world: &World| Vec::from_iter(world.flows.iter().map(|flow| flow.apps[0].read + flow.apps[1].read));
    world.run_for(ms(2000));
    let before = read(world);
    world.run_for(ms(2000));
    let gains = Vec::from_iter(read(world).iter().zip(before).map(|(after, before)| (after - before) as f64));
    let total: f64 = gains.iter().sum();
    println!("{:.1}% of {:.1} Mbit/s", 100.0 * gains[0] / total, total * 4e-6);
    (gains[0] / total, total * 4e-6)
}

fn assert_share(classes: [&Class; 2], expected: Range<f64>) {
    for workers in [1, 2] {
        for reader in DIRECTIONS {
            let mut world = with_workers(Shape::CLEAN, [workers; 2], false);
            one_against_sixteen(&mut world, classes, reader);
            let (share, total) = first_share(&mut world);
            assert!(expected.contains(&share) && total > 89.0, "{workers} workers, reader {reader}");
        }
    }
}

#[test]
fn one_high_flow_gets_most_of_the_link_and_sixteen_others_do_not_starve() {
    assert_share([&priority(Priority::High), &Class::default()], 0.85..0.97);
}

#[test]
fn a_table_counts_as_its_weight_however_many_flows_it_has() {
    assert_share([&table(1, 30), &table(2, 10)], 0.7..0.8);
}

#[test]
fn without_a_weight_each_flow_counts_as_one() {
    assert_share([&table(0, 16), &table(2, 0)], 0.45..0.55);
}

#[test]
fn a_class_that_needs_little_leaves_the_rest_to_the_others_and_its_calls_do_not_wait() {
    let mut world = with_workers(Shape::CLEAN, [2; 2], false);
    one_against_sixteen(&mut world, [&priority(Priority::High), &priority(Priority::Low)], 1);
    world.flows[0].apps[0].to_write = 0;
    world.run_for(ms(2000));
    world.open_calls(1000);
    let read = |world: &World| {
        [0..1, 0..17].map(|flows| world.flows[flows].iter().map(|flow| flow.apps[1].read).sum::<usize>())
    };
    let before = read(&world);
    // 20 Mbit/s, in bursts.
    for _ in 0..100 {
        let writer = &mut world.flows[0].apps[0];
        writer.to_write = writer.written.max(writer.to_write) + 50_000;
        world.poke(0);
        world.run_for(ms(20));
    }
    let [high, all] = [0, 1].map(|index| (read(&world)[index] - before[index]) as f64 * 4e-6);
    assert!(high > 19.0 && all > 89.0 && world.latency(0.9) < 75.0, "{high}, {all}, {}", world.latency(0.9));
}

#[test]
fn a_replica_at_high_priority_keeps_up_and_its_backup_gets_the_rest() {
    // 44 Mbit/s, in a commit every 5 ms.
    const COMMIT: usize = 27_500;
    let mut world = World::new(Shape { megabits: 200.0, delay: ms(60), loss: 0.005, ..Shape::CLEAN });
    one_against_sixteen(&mut world, [&priority(Priority::High), &Class::default()], 1);
    let start = world.flows[0].apps[0].written;
    world.flows[0].apps[0].to_write = start;
    let (_, alone) = first_share(&mut world);
    let backup = |world: &World| world.flows[1..].iter().map(|flow| flow.apps[1].read).sum::<usize>();
    let (before, mut lags) = (backup(&world), Vec::new());
    for commits in 1..=1600 {
        world.flows[0].apps[0].to_write += COMMIT;
        world.poke(0);
        world.run_for(ms(5));
        lags.push(5 * (commits - (world.flows[0].apps[1].read - start) / COMMIT));
    }
    lags.sort();
    let (longest, beside) = (lags[lags.len() - 1], (backup(&world) - before) as f64 * 1e-6);
    assert!(longest < 300 && beside > 0.9 * (alone - 44.0), "{longest} ms; {beside:.1} of {alone:.1} Mbit/s");
}

/// Idle lanes take some seconds to give back what they were promised.
fn shrink_budget(world: &mut World, bytes: usize) {
    world.set_budget(B, bytes);
    world.run_for(ms(20_000));
}

/// A stream's first 1.25 MiB come from a reserve, whatever its class.
fn pass_first_bytes(world: &mut World) {
    let have_passed = |world: &mut World| world.flows.iter().all(|flow| flow.apps[1].read > 5 * MIB / 4);
    world.run_until(ms(30_000), have_passed).expect("no class should starve");
}

/// With `workers` at the sending and the receiving gateway, on a path that `limit` holds to `goodput`.
fn assert_shares_of_memory(
    workers: [usize; 2],
    settle: fn(&mut World),
    goodput: Range<f64>,
    limit: impl Fn(&mut World),
) {
    for (classes, expected) in
        [([priority(Priority::High), Class::default()], 0.85..0.97), ([table(1, 30), table(2, 10)], 0.7..0.8)]
    {
        let mut world = with_workers(Shape { megabits: 500.0, ..Shape::CLEAN }, workers, false);
        limit(&mut world);
        one_against_sixteen(&mut world, classes.each_ref(), 1);
        settle(&mut world);
        let (share, total) = first_share(&mut world);
        assert!(expected.contains(&share) && goodput.contains(&total), "{workers:?} workers");
    }
}

#[test]
fn classes_share_the_receive_budget_when_that_is_what_limits_them() {
    for workers in [[1, 1], [2, 1]] {
        assert_shares_of_memory(workers, pass_first_bytes, 150.0..400.0, |world| {
            shrink_budget(world, 2 * MIB)
        });
    }
}

#[test]
fn classes_share_the_frames_when_those_are_what_limits_them() {
    for workers in [[1, 1], [1, 2]] {
        assert_shares_of_memory(workers, |_| (), 100.0..140.0, |world| world.sites[A].frames = Some(600));
    }
}

#[test]
fn a_class_that_needs_little_memory_leaves_the_rest_to_the_other_lanes() {
    for (workers, frames, budget) in [([1, 2], Some(600), 224 * MIB), ([2, 1], None, 2 * MIB)] {
        let [alone, beside] = [0, 10_000].map(|burst| {
            let mut world = with_workers(Shape { megabits: 500.0, ..Shape::CLEAN }, workers, false);
            world.sites[A].frames = frames;
            shrink_budget(&mut world, budget);
            let high = world.open_as(&priority(Priority::High), 0, A, [App::open(0), App::open(0)]);
            let other = world.open_on(1, A, [App::open(usize::MAX), App::open(0)]);
            let mut goodput = 0.0;
            for _ in 0..250 {
                world.flows[high].apps[0].to_write += burst;
                world.poke(high);
                goodput += world.goodputs([other], ms(20))[0] / 250.0;
            }
            assert!(world.flows[high].apps[1].read >= 240 * burst);
            goodput
        });
        println!("{beside:.1} of {alone:.1} Mbit/s");
        assert!(alone > 50.0 && beside > 0.8 * alone, "{workers:?} workers");
    }
}

#[test]
fn a_new_class_holds_for_an_open_flow_at_the_far_end_too() {
    let mut world = World::new(Shape { loss: 0.02, ..Shape::CLEAN });
    one_against_sixteen(&mut world, [&Class::default(); 2], 0);
    assert!(first_share(&mut world).0 < 0.1);
    let class = Class { name: Some("wal".into()), ..priority(Priority::High) };
    world.set_class(0, 0, &class);
    assert!(first_share(&mut world).0 > 0.85);
    assert_eq!(world.count(B, &Event::ClassChanged { tag: 0, class }), 1);
}
