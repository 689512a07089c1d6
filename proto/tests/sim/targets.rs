//! The controller's targets. `congestion.txt` records them over 50 seeds, and each test here runs the first few.

use std::iter::repeat_n;
use std::path::Path;

use crate::app::App;
use crate::bottleneck::{Jitter, Queue, Shape, ms};
use crate::congestion::LONG_HAUL;
use crate::dumbbell::{Dumbbell, Kind, Report};
use crate::faults::seeds;
use crate::scorecard::Target::{AtLeast, AtMost};
use crate::scorecard::{Table, Target};
use crate::trace::Trace;
use crate::world::{A, B, MIB, World};

/// Goodput as a percentage of what the path delivers. Framing allows 93.7.
fn percent(goodput: f64, shape: &Shape) -> f64 {
    100.0 * goodput / shape.megabits / (1.0 - shape.loss)
}

fn describe(shape: &Shape) -> String {
    let (rtt, loss) = ((2 * shape.delay).as_millis(), shape.loss * 100.0);
    format!("{} Mbit/s, {rtt} ms, {loss}%", shape.megabits)
}

fn shared(megabits: f64, queue: u64) -> Shape {
    Shape { queue: ms(queue), ..Shape::path(megabits, 60, 0.0) }
}

fn one_sender(kind: Kind, shape: Shape, seed: u64) -> Dumbbell {
    let mut link = Dumbbell::new(shape, seed);
    link.start(kind);
    link
}

/// The least of `goodputs` against an equal share of the total.
fn least_share(goodputs: &[f64], report: &Report) -> f64 {
    goodputs.iter().copied().fold(f64::INFINITY, f64::min) * report.goodputs.len() as f64 / report.total()
}

fn grid() -> Table {
    let columns = [
        ("goodput %", AtLeast(85.0)),
        ("overflow %", AtMost(2.0)),
        ("round trips to 90%", AtMost(12.0)),
        ("queue ms", Target::None),
    ];
    let mut table = Table::new("One tunnel, with a queue of half the round trip or 10 ms", &columns);
    let mut paths = Vec::new();
    for rate in [5.0, 50.0, 500.0] {
        for rtt in [1, 20, 100, 600] {
            paths.extend([0.0, 0.01, 0.05, 0.2].map(|loss| ("", Shape::path(rate, rtt, loss))));
        }
    }
    for base in [Shape::path(20.0, 40, 0.0), LONG_HAUL] {
        paths.extend([
            (", 2 ms queue", Shape { queue: ms(2), ..base }),
            (", 2 ms queue", Shape { queue: ms(2), loss: 0.05, ..base }),
            (", 1 s queue", Shape { queue: ms(1000), ..base }),
            (", ECN at 5 ms", Shape { mark_after: ms(5), ..base }),
            (", CoDel", Shape { discipline: Queue::CoDel, ..base }),
        ]);
    }
    let fast = [(1000.0, 100, 0.01), (1000.0, 300, 0.01), (10_000.0, 100, 0.01), (100_000.0, 20, 0.001)];
    paths.extend(fast.map(|(rate, rtt, loss)| ("", Shape::path(rate, rtt, loss))));
    for (note, shape) in paths {
        table.row(describe(&shape) + note, move |seed| fill(shape, seed));
    }
    table
}

fn fill(shape: Shape, seed: u64) -> Vec<f64> {
    let (mut link, rtt) = (one_sender(Kind::Tunnel, shape, seed), 2 * shape.delay);
    let started = link.now;
    let filled_after = link.run_until_full(40 * rtt.max(ms(20)));
    // Fast paths cost more to simulate, so they get only the round trips that they need.
    let (warm_up, length) = match shape.megabits > 2000.0 {
        true => (ms(300) + rtt * 14, rtt * 6),
        false => (ms(4000).max(rtt * 20), ms(8000).max(rtt * 20)),
    };
    link.run_for(warm_up.saturating_sub(link.now - started));
    let report = link.run_for(length);
    let round_trips = filled_after.div_duration_f64(rtt);
    vec![percent(report.total(), &shape), 100.0 * report.overflow, round_trips, report.queue]
}

fn unsteady() -> Table {
    let columns = [("goodput %", AtLeast(85.0)), ("longest gap ms", AtMost(1000.0))];
    let mut table = Table::new("One tunnel on an unsteady path, over seconds 4 to 24", &columns);
    let mut paths = Vec::new();
    for base in [Shape::path(100.0, 200, 0.0), LONG_HAUL] {
        for (loss, burst) in [(0.01, 5.0), (0.02, 50.0), (0.03, 5.0), (0.03, 200.0)] {
            paths.push((format!("bursts of {burst}"), Shape { loss, burst, ..base }));
        }
        for most in [5, 30] {
            let [wandering, each] = [Jitter::Wandering(ms(most)), Jitter::PerPacket(ms(most))];
            paths.push((format!("jitter {most}"), Shape { jitter: wandering, ..base }));
            paths.push((format!("packet jitter {most}"), Shape { jitter: each, ..base }));
        }
        paths.push(("delay steps".into(), Shape { route_period: Some(ms(4000)), ..base }));
        paths.push(("clumps 20 ms apart".into(), Shape { clumping: ms(20), ..base }));
    }
    for (note, shape) in paths {
        table.row(format!("{}, {note}", describe(&shape)), move |seed| {
            let mut link = one_sender(Kind::Tunnel, shape, seed);
            link.shapes[0].clumping = ms(0);
            link.run_for(ms(4000));
            let goodput = link.run_for(ms(20_000)).total();
            vec![percent(goodput, &shape), link.longest_gap().as_secs_f64() * 1e3]
        });
    }
    table
}

fn policers() -> Table {
    let columns = [("goodput %", AtLeast(88.0)), ("dropped %", AtMost(2.0))];
    let mut table = Table::new("One tunnel behind a policer, over seconds 8 to 28", &columns);
    for base in [Shape::path(20.0, 40, 0.01), Shape::path(100.0, 60, 0.0), Shape::path(500.0, 100, 0.01)] {
        for bucket in [5, 50, 500] {
            let shape = Shape { discipline: Queue::Policer, queue: ms(bucket), ..base };
            table.row(format!("{}, bucket of {bucket} ms", describe(&shape)), move |seed| {
                let mut link = one_sender(Kind::Tunnel, shape, seed);
                link.run_for(ms(8000));
                let report = link.run_for(ms(20_000));
                vec![percent(report.total(), &shape), 100.0 * report.overflow]
            });
        }
    }
    table
}

fn changes() -> Table {
    let columns = [("goodput %", AtLeast(85.0)), ("overflow %", AtMost(2.0))];
    let mut table = Table::new("Seconds 3 to 5 after a change to 250, 500, 50 and 200 Mbit/s", &columns);
    for shape in [LONG_HAUL, Shape { loss: 0.01, queue: ms(5), ..LONG_HAUL }] {
        table.row(format!("{}, {:?} queue", describe(&shape), shape.queue), move |seed| {
            let mut link = one_sender(Kind::Tunnel, shape, seed);
            link.run_for_about(ms(5000));
            let (mut goodput, mut overflow) = (f64::INFINITY, 0.0_f64);
            for capacity in [250.0, 500.0, 50.0, 200.0] {
                link.shapes[0].megabits = capacity;
                link.run_for(ms(3000));
                let report = link.run_for(ms(2000));
                goodput = goodput.min(percent(report.total(), &link.shapes[0]));
                overflow = overflow.max(100.0 * report.overflow);
            }
            vec![goodput, overflow]
        });
    }
    table
}

fn tunnels() -> Table {
    let columns = [
        ("Jain index", AtLeast(0.95)),
        ("least share", AtLeast(0.5)),
        ("overflow %", AtMost(2.0)),
        ("goodput %", AtLeast(88.0)),
    ];
    let mut table = Table::new("Tunnels on one link, over seconds 10 to 15 of the last", &columns);
    for (megabits, counts) in [(100.0, &[2, 3, 5, 8, 20][..]), (60.0, &[8, 20]), (500.0, &[2, 5])] {
        for (&count, queue) in counts.iter().flat_map(|count| [(count, 10), (count, 50)]) {
            let shape = shared(megabits, queue);
            table.row(format!("{count} on {megabits} Mbit/s, 60 ms, {queue} ms queue"), move |seed| {
                let mut link = Dumbbell::new(shape, seed);
                link.start_in_turn(repeat_n(Kind::Tunnel, count));
                link.run_for(ms(10_000));
                let report = link.run_for(ms(5000));
                let least = least_share(&report.goodputs, &report);
                vec![report.jain(), least, 100.0 * report.overflow, percent(report.total(), &shape)]
            });
        }
    }
    table
}

fn latecomers() -> Table {
    let columns = [("Jain, 8 to 10 s", AtLeast(0.95)), ("Jain, 10 to 20 s", AtLeast(0.95))];
    let mut table = Table::new("A second tunnel joins one that fills the link", &columns);
    let deep = Shape { queue: ms(300), ..LONG_HAUL };
    for shape in
        [LONG_HAUL, Shape { loss: 0.01, ..LONG_HAUL }, deep, Shape { delay: ms(10), ..shared(50.0, 50) }]
    {
        table.row(format!("{}, {:?} queue", describe(&shape), shape.queue), move |seed| {
            let mut link = one_sender(Kind::Tunnel, shape, seed);
            link.run_for_about(ms(4000));
            link.start(Kind::Tunnel);
            link.run_for(ms(8000));
            [2000, 10_000].map(|length| link.run_for(ms(length)).jain()).into()
        });
    }
    table
}

fn long_cubic() -> Table {
    let columns = [("tunnel's %", AtLeast(25.0)), ("CUBIC's %", AtLeast(25.0))];
    let mut table = Table::new("Beside CUBIC, whoever came first, over seconds 15 to 45", &columns);
    for shape in
        [LONG_HAUL, Shape { queue: ms(200), ..LONG_HAUL }, Shape { delay: ms(15), ..shared(50.0, 50) }]
    {
        for (first, second) in [(Kind::Tunnel, Kind::Cubic), (Kind::Cubic, Kind::Tunnel)] {
            let rtt = 2 * shape.delay;
            let name = format!("{} Mbit/s, {rtt:?}, {:?} queue, {first:?}", shape.megabits, shape.queue);
            table.row(name, move |seed| {
                let mut link = one_sender(first, shape, seed);
                link.run_for_about(ms(5000));
                link.start(second);
                link.run_for(ms(15_000));
                let mut goodputs = link.run_for(ms(30_000)).goodputs;
                goodputs.rotate_left(usize::from(first == Kind::Cubic));
                goodputs.iter().map(|&goodput| percent(goodput, &shape)).collect()
            });
        }
    }
    table
}

fn round_trips() -> Table {
    let columns = [("larger to smaller", AtMost(2.0))];
    let mut table = Table::new("Round trips of 20 and 150 ms, over seconds 10 to 30", &columns);
    for (queue, extras) in [10, 50].into_iter().flat_map(|queue| [(queue, [0, 130]), (queue, [130, 0])]) {
        table.row(format!("100 Mbit/s, {queue} ms queue, {} ms first", 20 + extras[0]), move |seed| {
            let mut link = Dumbbell::new(Shape { delay: ms(10), ..shared(100.0, queue) }, seed);
            link.start_further(Kind::Tunnel, ms(extras[0]));
            link.run_for_about(ms(1000));
            link.start_further(Kind::Tunnel, ms(extras[1]));
            link.run_for(ms(10_000));
            let goodputs = link.run_for(ms(20_000)).goodputs;
            vec![(goodputs[0] / goodputs[1]).max(goodputs[1] / goodputs[0])]
        });
    }
    table
}

/// Tunnels start first for even seeds, and last for odd ones.
fn beside_tcp() -> Table {
    let columns = [("least tunnel's share", AtLeast(0.5)), ("least TCP's share", AtLeast(0.5))];
    let title =
        "Beside TCP over seconds 15 to 45; its share is scaled up if it gets under half among its own kind";
    let mut table = Table::new(title, &columns);
    for (tcp, queue) in [Kind::Cubic, Kind::Bbr].into_iter().flat_map(|tcp| [(tcp, 10), (tcp, 50)]) {
        for (ours, theirs) in [(1, 1), (1, 4), (2, 2), (3, 1), (3, 4)] {
            table.row(format!("{ours} beside {theirs} {tcp:?}, 100 Mbit/s, {queue} ms queue"), move |seed| {
                let contest = |kind| {
                    let mut kinds = Vec::from_iter(repeat_n(kind, ours).chain(repeat_n(tcp, theirs)));
                    let turn = if seed % 2 == 0 { 0 } else { ours };
                    kinds.rotate_left(turn);
                    let mut link = Dumbbell::new(shared(100.0, queue), seed);
                    link.start_in_turn(kinds);
                    link.run_for(ms(15_000));
                    let mut report = link.run_for(ms(30_000));
                    report.goodputs.rotate_right(turn);
                    report
                };
                let mixed = contest(Kind::Tunnel);
                let mut least_tcp = least_share(&mixed.goodputs[ours..], &mixed);
                if least_tcp < 0.5 {
                    let alone = contest(tcp);
                    least_tcp *= 0.5 / least_share(&alone.goodputs, &alone).min(0.5);
                }
                vec![least_share(&mixed.goodputs[..ours], &mixed), least_tcp]
            });
        }
    }
    table
}

fn against_bbr(title: &'static str, traces: impl IntoIterator<Item = (String, Trace)>) -> Table {
    let mut table = Table::new(title, &[("goodput to BBR's", AtLeast(1.0)), ("queue to BBR's", AtMost(1.0))]);
    for (name, trace) in traces {
        let trace: &'static Trace = Box::leak(Box::new(trace));
        let shape = Shape { trace: Some(trace), queue: ms(200), ..Shape::path(trace.megabits(), 60, 0.0) };
        table.row(name, move |seed| {
            let [ours, bbr] = [Kind::Tunnel, Kind::Bbr].map(|kind| one_sender(kind, shape, seed));
            let [ours, bbr] = [ours, bbr].map(|mut link| link.run_for(trace.length()));
            vec![ours.total() / bbr.total(), ours.queue / bbr.queue]
        });
    }
    table
}

fn radio() -> Table {
    let walks =
        [5.0..40.0, 50.0..250.0].map(|rates| (format!("{rates:?} Mbit/s"), Trace::random_walk(rates)));
    against_bbr("A rate that takes a random step five times a second", walks)
}

/// Milliseconds until a new flow has read `length` bytes.
fn fetch(world: &mut World, length: usize) -> f64 {
    let flow = world.open(A, [App::sending(100), App::sending(length)]);
    let time = world.run_until(ms(20_000), |world| world.flows[flow].apps[0].read == length);
    time.expect("the fetch should end").as_secs_f64() * 1e3
}

fn first_fetches() -> Table {
    let columns = [("1 MiB, ms", AtMost(350.0)), ("32 MiB, ms", AtMost(1200.0))];
    let mut table = Table::new("A whole tunnel's first fetch, at 500 Mbit/s, 100 ms and 1% loss", &columns);
    let world = |seed| World::configured(Shape { loss: 0.01, ..LONG_HAUL }, seed, |_| ());
    table.row("as soon as it is up", move |seed| [1, 32].map(|n| fetch(&mut world(seed), n * MIB)).into());
    table.row("a second later", move |seed| {
        Vec::from([1, 32].map(|n| {
            let mut world = world(seed);
            world.run_for(ms(1000));
            fetch(&mut world, n * MIB)
        }))
    });
    table
}

/// What bare controllers leave out: recovery, flow control, and ACKs that queue and get lost.
fn whole_tunnels() -> Table {
    let columns = [("goodput %", AtLeast(85.0)), ("longest gap ms", AtMost(1000.0))];
    let mut table = Table::new("A whole tunnel, over seconds 4 to 14", &columns);
    let lossy = Shape::path(100.0, 100, 0.01);
    let as_is: fn(&mut World) = |_| ();
    for (note, shape, adjust) in [
        ("", lossy, as_is),
        ("", Shape { loss: 0.2, ..lossy }, as_is),
        (", 5% are 5 ms late", Shape { reordering: 0.05, ..lossy }, as_is),
        (", return path 1/50", lossy, |world| world.links[B].shape.megabits /= 50.0),
        (", bulk both ways", lossy, |world| _ = world.open_bulk(B)),
        (", bursts of 20", Shape { loss: 0.02, ..lossy }, |world| world.links[A].shape.burst = 20.0),
        (", bursts of 200", Shape { loss: 0.03, ..lossy }, |world| world.links[A].shape.burst = 200.0),
        (", jitter 30", Shape { jitter: Jitter::Wandering(ms(30)), ..lossy }, as_is),
        (", delay steps", Shape { route_period: Some(ms(4000)), ..lossy }, as_is),
    ] {
        table.row(describe(&shape) + note, move |seed| {
            let mut world = World::configured(shape, seed, |_| ());
            adjust(&mut world);
            let flow = world.open_bulk(A);
            let samples = [(); 1400].map(|()| world.goodputs([flow], ms(10))[0]);
            let gap = samples.split(|&goodput| goodput > 0.0).map(<[f64]>::len).max().unwrap_or(0);
            vec![percent(samples[400..].iter().sum::<f64>() / 1000.0, &shape), 10.0 * gap as f64]
        });
    }
    table
}

/// Each has measured the link while it was idle, so together they start at many times its rate.
fn crowds() -> Table {
    let columns = [("Jain index", AtLeast(0.95)), ("overflow %", AtMost(2.0))];
    let mut table =
        Table::new("20 whole tunnels whose flows start within 3 s, over seconds 10 to 15", &columns);
    for queue in [10, 50] {
        table.row(format!("100 Mbit/s, 60 ms, {queue} ms queue"), move |seed| {
            let mut world = World::configured(shared(100.0, queue), seed, |_| ());
            let sites: [usize; 20] = std::array::from_fn(|index| {
                world.run_for(ms(200));
                if index == 0 { A } else { world.add_tunnel() }
            });
            world.run_for(ms(1000));
            let flows = sites.map(|site| {
                world.run_for(ms(140 + seed % 20));
                world.open_bulk(site)
            });
            world.run_for(ms(10_000));
            let (sent, overflowed) = (world.links[A].sent, world.links[A].overflowed());
            let goodputs = world.goodputs(flows, ms(5000)).into();
            let overflow =
                (world.links[A].overflowed() - overflowed) as f64 / (world.links[A].sent - sent) as f64;
            vec![Report { goodputs, overflow, queue: 0.0 }.jain(), 100.0 * overflow]
        });
    }
    table
}

macro_rules! tables {
    ($($table:ident),*) => {
        const TABLES: &[fn() -> Table] = &[$($table),*];

        mod hold_for {
            $(#[test]
            fn $table() {
                super::$table().check(&super::seeds(2), include_str!("congestion.txt"));
            })*
        }

        mod show {
            $(#[test]
            #[ignore = "prints figures, and judges nothing"]
            fn $table() {
                println!("{}", super::$table().record(&super::seeds(10)));
            })*
        }
    };
}

tables!(
    grid,
    unsteady,
    policers,
    changes,
    tunnels,
    latecomers,
    long_cubic,
    round_trips,
    beside_tcp,
    radio,
    first_fetches,
    whole_tunnels,
    crowds
);

#[test]
#[ignore = "takes minutes; see docs/congestion.md"]
fn fifty_seeds_give_the_recorded_figures() {
    let tables = Vec::from_iter(TABLES.iter().map(|table| table().record(&(0..50))));
    expect_test::expect_file!["congestion.txt"].assert_eq(&tables.join("\n"));
}

#[test]
#[ignore = "needs recorded traces; see docs/congestion.md"]
fn recorded_traces_give_what_bbr_gets() {
    let files = std::env::var("TRACES").expect("TRACES should name .down files, with colons between them");
    let table =
        against_bbr("Traces", files.split(':').map(|file| (file.into(), Trace::read(Path::new(file)))));
    let figures = table.record(&seeds(50));
    println!("{figures}");
    assert!(!figures.contains("MISS"));
}
