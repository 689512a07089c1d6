//! What an engineer can learn from the log.

use std::io::{self, Write};
use std::sync::{Arc, Mutex};

use tracing::level_filters::LevelFilter;
use tracing::{Dispatch, Level};

use crate::app::App;
use crate::link::{Shape, ms};
use crate::world::{A, B, MIB, World};

#[derive(Clone, Default)]
struct Capture(Arc<Mutex<Vec<u8>>>);

impl Write for Capture {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The lines that `run` logs.
fn log_of(level: Level, run: impl FnOnce()) -> Vec<String> {
    // With only one subscriber, `tracing` lets the first thread that reaches an event decide for all, and that
    // may be another test's.
    let _second = Dispatch::new(tracing_subscriber::fmt().with_max_level(LevelFilter::OFF).finish());
    let capture = Capture::default();
    let writer = capture.clone();
    let format = tracing_subscriber::fmt().without_time().with_target(false).with_level(false);
    let subscriber = format.with_max_level(level).with_writer(move || writer.clone()).finish();
    tracing::subscriber::with_default(subscriber, run);
    // Or the tests that follow would run at this level.
    tracing::callsite::rebuild_interest_cache();
    let bytes = capture.0.lock().unwrap();
    String::from_utf8_lossy(&bytes).lines().map(String::from).collect()
}

fn field<'a>(line: &'a str, name: &str) -> Option<&'a str> {
    line.split(' ').find_map(|word| word.strip_prefix(name)?.strip_prefix('='))
}

fn number(line: &str, name: &str) -> f64 {
    field(line, name).unwrap_or_else(|| panic!("no {name} in {line}")).parse().unwrap()
}

fn about(log: &[String], stream: &str) -> Vec<String> {
    log.iter().filter(|line| field(line, "stream") == Some(stream)).cloned().collect()
}

fn assert_in_order(log: &[String], expected: &[&str]) {
    let mut lines = log.iter();
    for start in expected {
        assert!(lines.any(|line| line.starts_with(start)), "`{start}` is missing or out of order");
    }
}

/// Stream 0 waits for its reader and then finishes, stream 2 is reset, and one data packet of the first is lost.
fn two_streams() -> World {
    let mut world = World::configured(Shape::CLEAN, 0, |site| site.budget = MIB);
    let mut full_packets = 0;
    world.links[A].tap = Some(Box::new(move |datagram| {
        let is_full = datagram[0] < 0x80 && datagram.len() > 1000;
        full_packets += usize::from(is_full);
        !(is_full && full_packets == 5)
    }));
    let slow = world.open(A, [App::sending(400_000), App { reads: false, ..App::sending(10) }]);
    world.run_for(ms(1000));
    let cut = world.open(A, [App::open(10), App::open(0)]);
    world.run_for(ms(100));
    world.reset(cut, 1);
    world.flows[slow].apps[1].reads = true;
    world.poke(slow);
    world.run_until(ms(5000), |world| world.flows[slow].is_finished() && world.is_tidy()).unwrap();
    world
}

#[test]
fn one_stream_can_be_followed_from_its_open_to_its_end() {
    let log = log_of(Level::DEBUG, || drop(two_streams()));
    let (slow, cut) = (about(&log, "0"), about(&log, "2"));
    assert_in_order(
        &slow,
        &[
            "stream opened stream=0 to=\"0\"",
            "stream blocked by flow control",
            "stream opened by the peer",
            "frame lost stream=0 kind=Data",
            "frame retransmitted stream=0 kind=Data",
            "blocked stream got credit",
            "stream finished stream=0 offset=400000",
            "stream finished by the peer stream=0 offset=400000",
            "stream closed stream=0 sent=400000",
        ],
    );
    let recovery: Vec<_> = slow.iter().filter_map(|line| Some(line.split_once("kind=Data")?.1)).collect();
    assert!(
        recovery.len() == 2 && recovery[0] == recovery[1],
        "the same bytes in the same packet: {recovery:?}"
    );
    assert_in_order(
        &cut,
        &["stream opened", "stream reset stream=2", "stream reset by the peer", "stream closed"],
    );
    assert!(!cut.iter().any(|line| line.starts_with("frame")), "it lost nothing");
}

#[test]
fn trace_level_accounts_for_every_byte_and_all_credit_and_changes_nothing() {
    let summary = |world: World| (world.now, world.links[A].sent, world.links[B].sent);
    let unlogged = summary(two_streams());
    let log = log_of(Level::TRACE, || assert_eq!(summary(two_streams()), unlogged));
    for step in ["frame sent stream=0", "frame received stream=0"] {
        let frames =
            |kind| log.iter().filter(move |line| line.starts_with(step) && field(line, "kind") == Some(kind));
        assert_eq!(frames("Data").map(|line| number(line, "len")).sum::<f64>(), 400_010.0);
        assert_eq!(frames("Credit").map(|line| number(line, "offset")).fold(0.0, f64::max), 400_000.0);
    }
}

#[test]
fn each_pace_can_be_worked_out_from_its_event() {
    let log = log_of(Level::DEBUG, || {
        let mut world = World::new(Shape { megabits: 40.0, ..Shape::CLEAN });
        world.open_bulk(A);
        world.run_for(ms(3000));
        world.reshape(|shape| shape.megabits = 15.0);
        world.run_for(ms(3000));
    });
    let steps = ["pace set phase=Train", "pace set phase=Drain", "pace set phase=Probe", "probe judged"];
    assert_in_order(&log, &[&steps[..], &["startup ended", "pace set phase=Cruise"]].concat());

    let paces: Vec<_> = log.iter().filter(|line| line.starts_with("pace set")).collect();
    for line in &paces {
        let value = |name| number(line, name);
        // The rule in docs/congestion.md.
        let cruising = (value("bandwidth_mbps") * (1.0 - value("trim"))).max(value("held_mbps"));
        assert!((value("gain") * cruising / value("pace_mbps") - 1.0).abs() < 1e-4, "{line}");
    }
    assert!((13.0..17.0).contains(&number(paces.last().unwrap(), "bandwidth_mbps")));
}
