//! How a tunnel fills a path, and shares it.

use std::time::Duration;

use longhaul_proto::congestion::{Algorithm, Rate};

use crate::app::App;
use crate::bottleneck::Jitter;
use crate::cubic::Cubic;
use crate::faults::run_seeds;
use crate::link::{Shape, ms};
use crate::world::{A, B, MIB, World};

pub(crate) const LONG_HAUL: Shape =
    Shape { megabits: 500.0, delay: Duration::from_millis(50), ..Shape::CLEAN };

fn megabits(rate: u64) -> Rate {
    Rate((rate * 1_000_000).try_into().unwrap())
}

/// Returns the flow.
fn add_competitor(world: &mut World, algorithm: Algorithm) -> usize {
    let site = world.add_tunnel();
    world.sites[site].congestion.algorithm = algorithm;
    world.boot(site);
    world.await_tunnel(site);
    world.open_bulk(site)
}

#[test]
fn a_latecomer_gets_a_fair_share_within_ten_seconds() {
    let short = Shape { megabits: 50.0, delay: ms(10), ..Shape::CLEAN };
    for (seed, shape) in (0..).zip([
        LONG_HAUL,
        LONG_HAUL,
        Shape { loss: 0.01, ..LONG_HAUL },
        Shape { queue: ms(300), ..LONG_HAUL },
        short,
        short,
    ]) {
        let mut world = World::configured(shape, seed, |_| ());
        let first = world.open_bulk(A);
        world.run_for(ms(5000 + 130 * seed));
        let second = add_competitor(&mut world, Algorithm::Model);
        world.run_for(ms(8000));
        for window in [ms(2000), ms(10_000)] {
            let [x, y] = world.goodputs([first, second], window);
            let jain = (x + y).powi(2) / (2.0 * (x * x + y * y));
            assert!(
                jain >= 0.95 && x + y > 0.88 * shape.megabits * (1.0 - shape.loss),
                "{x} and {y} on {shape:?}"
            );
        }
    }
}

#[test]
fn beside_cubic_each_gets_a_quarter_whoever_came_first() {
    let cubic = Algorithm::Custom(|| Box::<Cubic>::default());
    let short = Shape { megabits: 50.0, delay: ms(15), ..Shape::CLEAN };
    for shape in [LONG_HAUL, Shape { queue: ms(200), ..LONG_HAUL }, short] {
        for order in [[cubic, Algorithm::Model], [Algorithm::Model, cubic]] {
            let mut world = World::configured(shape, 1, |site| site.congestion.algorithm = order[0]);
            let first = world.open_bulk(A);
            world.run_for(ms(5000));
            let second = add_competitor(&mut world, order[1]);
            world.run_for(ms(15_000));
            let goodputs = world.goodputs([first, second], ms(30_000));
            assert!(
                goodputs.iter().all(|&goodput| goodput >= shape.megabits / 4.0),
                "{goodputs:?} for {order:?} on {shape:?}"
            );
        }
    }
}

#[test]
fn changes_of_capacity_are_tracked_within_three_seconds() {
    for (shape, most_overflow) in [(LONG_HAUL, 0.02), (Shape { loss: 0.01, queue: ms(5), ..LONG_HAUL }, 0.02)]
    {
        let mut world = World::new(shape);
        let flow = world.open_bulk(A);
        world.run_for(ms(5000));
        for capacity in [250.0, 500.0, 50.0, 200.0] {
            world.reshape(|shape| shape.megabits = capacity);
            world.run_for(ms(3000));
            let (sent, overflowed) = (world.links[A].sent, world.links[A].overflowed());
            let [goodput] = world.goodputs([flow], ms(2000));
            let overflow =
                (world.links[A].overflowed() - overflowed) as f64 / (world.links[A].sent - sent) as f64;
            assert!(
                goodput > 0.85 * capacity && overflow < most_overflow,
                "{goodput} of {capacity}, {overflow} overflow"
            );
        }
    }
}

#[test]
fn a_longer_route_and_new_loss_are_not_mistaken_for_congestion_for_long() {
    for change in [(|shape| shape.delay = ms(100)) as fn(&mut Shape), |shape| shape.loss = 0.1] {
        let mut world = World::new(LONG_HAUL);
        let flow = world.open_bulk(A);
        world.run_for(ms(5000));
        world.reshape(change);
        world.run_for(ms(8000));
        let [goodput] = world.goodputs([flow], ms(4000));
        assert!(goodput > 0.85 * 500.0 * (1.0 - world.links[A].shape.loss), "{goodput}");
    }
}

/// The median time in milliseconds that a new flow takes to fetch 1 MiB, with idle time between the flows.
fn median_fetch(world: &mut World) -> f64 {
    let mut times = [(); 21].map(|()| {
        world.run_for(ms(700));
        let flow = world.open(A, [App::sending(100), App::sending(MIB)]);
        world.run_until(ms(10_000), |world| world.flows[flow].apps[0].read == MIB).unwrap()
    });
    times.sort();
    times[10].as_secs_f64() * 1e3
}

#[test]
fn a_new_flow_on_a_warm_tunnel_fetches_a_mebibyte_in_one_round_trip() {
    for (loss, target) in [(0.0, 135.0), (0.01, 150.0)] {
        let mut warmed_by_fetches = World::new(Shape { loss, ..LONG_HAUL });
        let mut warmed_by_bulk = World::new(Shape { loss, ..LONG_HAUL });
        warmed_by_bulk.open(B, [App::sending(100 * MIB), App::sending(0)]);
        warmed_by_bulk.run_for(ms(600_000));
        for world in [&mut warmed_by_fetches, &mut warmed_by_bulk] {
            let median = median_fetch(world);
            assert!(median <= target, "{median} ms at {loss} loss");
        }
    }
}

#[test]
fn the_other_controllers_and_the_cap_do_as_they_say() {
    let lossy = Shape { loss: 0.05, ..Shape::CLEAN };
    for (algorithm, cap, shape, expected) in [
        (Algorithm::Fixed(megabits(60)), None, lossy, 52.0..55.0),
        (Algorithm::Model, Some(megabits(30)), Shape::CLEAN, 27.0..29.0),
        (Algorithm::Native, None, Shape::CLEAN, 70.0..95.0),
    ] {
        let mut world = World::configured(shape, 0, |site| {
            (site.congestion.algorithm, site.congestion.cap) = (algorithm, cap)
        });
        let flow = world.open_bulk(A);
        world.run_for(ms(3000));
        let [goodput] = world.goodputs([flow], ms(10_000));
        assert!(expected.contains(&goodput), "{algorithm:?} gave {goodput}");
    }
}

#[test]
fn five_whole_tunnels_share_a_link() {
    run_seeds(2, |seed| {
        let mut world = World::configured(Shape::path(100.0, 60, 0.0), seed, |_| ());
        let mut flows = [world.open_bulk(A); 5];
        for flow in &mut flows[1..] {
            world.run_for(ms(1000 + 7 * seed));
            *flow = add_competitor(&mut world, Algorithm::Model);
        }
        world.run_for(ms(10_000));
        let goodputs = world.goodputs(flows, ms(5000));
        let overflow = world.links[A].overflowed() as f64 / world.links[A].sent as f64;
        let (total, squares): (f64, f64) = (goodputs.iter().sum(), goodputs.iter().map(|x| x * x).sum());
        assert!(total * total / (5.0 * squares) >= 0.95, "{goodputs:?}");
        assert!(total >= 88.0 && overflow <= 0.02, "{goodputs:?}, {overflow}");
    });
}

/// A tunnel that has carried bulk at 500 Mbit/s, and has a new session because its peer has restarted.
fn after_a_restart(seed: u64, megabits: f64) -> World {
    let mut world = World::configured(LONG_HAUL, seed, |_| ());
    world.open(A, [App::sending(80 * MIB), App::sending(0)]);
    world.run_for(ms(3000));
    world.reshape(|shape| shape.megabits = megabits);
    world.boot(B);
    world.run_for(ms(1000));
    world.await_tunnel(A);
    world
}

#[test]
fn a_new_session_remembers_the_path() {
    run_seeds(2, |seed| {
        let [fresh, resumed] = [World::configured(LONG_HAUL, seed, |_| ()), after_a_restart(seed, 500.0)]
            .map(|mut world| {
                let flow = world.open_bulk(A);
                world.goodputs([flow], ms(350))[0]
            });
        assert!(resumed > 1.1 * fresh, "{resumed} Mbit/s against {fresh}");
    });
}

#[test]
fn a_memory_that_is_wrong_floods_nothing() {
    run_seeds(2, |seed| {
        let mut world = after_a_restart(seed, 20.0);
        let (sent, overflowed) = (world.links[A].sent, world.links[A].overflowed());
        let flow = world.open_bulk(A);
        let [goodput] = world.goodputs([flow], ms(10_000));
        let overflow =
            (world.links[A].overflowed() - overflowed) as f64 / (world.links[A].sent - sent) as f64;
        assert!(goodput > 0.85 * 20.0 && overflow < 0.02, "{goodput} Mbit/s, {overflow} overflow");
    });
}

#[test]
fn sending_resumes_within_two_round_trips_of_a_blackout() {
    run_seeds(6, |seed| {
        let mut world = World::configured(Shape::path(50.0, 100, 0.0), seed, |_| ());
        world.open_bulk(A);
        world.run_for(ms(2000 + 13 * seed));
        world.links[A].shape.loss = 1.0;
        world.run_for(ms(150 + 170 * (seed % 6)));
        world.links[A].shape.loss = 0.0;
        let sent = world.links[A].sent;
        assert!(world.run_until(ms(200), |world| world.links[A].sent > sent + 8).is_some());
    });
}

#[test]
fn short_bursts_do_not_inflate_the_bandwidth() {
    run_seeds(3, |seed| {
        let jittery = Shape { jitter: Jitter::Wandering(ms(10)), ..Shape::CLEAN };
        let mut world = World::configured(jittery, seed, |_| ());
        world.open_calls(30_000);
        world.run_for(ms(30_000));
        // The pace may be that of a probe, which is up to three times a cruise that fills its queue.
        let pace = world.statistics(A).rate / 1e6;
        assert!(pace < 3.0 * 1.25 * jittery.megabits, "{pace}");
    });
}
