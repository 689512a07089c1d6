//! Bulk transfers at 500 Mbit/s and 100 ms, with libudt's default window.

use std::cell::Cell;
use std::time::Duration;

use longhaul_proto::Instant;
use longhaul_proto::congestion::{Ack, Algorithm, Controller, Loss, Outcome, Setup};
use longhaul_proto::udt::Config;

use super::{CLIENT, CONFIG, FULL, Pair, SERVER, StockReceiver, word};
use crate::app::App;
use crate::link::{Shape, ms};

const WINDOW: u32 = 8192;
/// The first packet that a [`steady`] sender has yet to send.
const NEXT: u32 = 2 * WINDOW;
const LIMIT: Duration = Duration::from_secs(600);

/// A connection whose hosts take in packets in batches, as real ones do.
fn connected(algorithm: Algorithm, stock: bool, loss: f64, seed: u64) -> Pair {
    let shape = Shape { megabits: 500.0, delay: ms(50), loss, ..Shape::CLEAN };
    let config = Config { window: WINDOW, ..CONFIG };
    let mut pair = Pair::with(config, shape, seed, 0, [App::open(0), App::open(0)]);
    pair.stock = stock;
    pair.congestion.algorithm = algorithm;
    pair.batch_interval = Duration::from_micros(250);
    pair.run_until(LIMIT, |pair| pair.ends.iter().all(Option::is_some)).unwrap();
    if stock {
        pair.ends[SERVER] = None;
        pair.stock_receiver = Some(StockReceiver::new(pair.now, WINDOW));
    }
    pair
}

/// Returns Mbit/s.
fn upload(pair: &mut Pair, bytes: usize) -> f64 {
    pair.apps[CLIENT].to_write += bytes;
    let has_arrived = |pair: &Pair| {
        let received = pair.stock_receiver.as_ref().map_or(pair.apps[SERVER].read, |stock| stock.received);
        received == pair.apps[CLIENT].to_write
    };
    bytes as f64 * 8e-6 / pair.run_until(LIMIT, has_arrived).unwrap().as_secs_f64()
}

/// GridFTP authenticates its data channel in a few short exchanges before it sends the file.
fn upload_after_login(mut pair: Pair, bytes: usize) -> f64 {
    for _ in 0..3 {
        upload(&mut pair, 2000);
        pair.run_for(ms(50));
    }
    upload(&mut pair, bytes)
}

#[test]
fn native_control_never_settles_at_its_smallest_window() {
    for seed in 0..50 {
        // The smallest window, of 16 packets, carries 2 Mbit/s.
        let megabits = upload_after_login(connected(Algorithm::Native, false, 0.01, seed), 5_000_000);
        assert!(megabits > 15.0, "seed {seed}: {megabits}");
    }
}

/// Stock moves about 30 Mbit/s here. Five times that is 150, and 210 if GridFTP's 3 s of logging in are to be made up.
#[test]
fn the_model_outruns_stock_under_loss_whatever_the_receiver() {
    for stock in [false, true] {
        let run = |seed| upload_after_login(connected(Algorithm::Model, stock, 0.01, seed), 200_000_000);
        let mut megabits = [0, 1, 2].map(run);
        megabits.sort_by(f64::total_cmp);
        let [worst, median, _] = megabits;
        assert!(worst > 150.0 && median > 210.0, "stock {stock}: {megabits:?}");
    }
}

#[test]
fn the_model_fills_a_clean_path_to_a_stock_receiver() {
    let mut pair = connected(Algorithm::Model, true, 0.0, 0);
    upload(&mut pair, 100_000_000);
    let megabits = upload(&mut pair, 100_000_000);
    assert!(megabits > 400.0, "{megabits}");
}

/// A steady sender that has been connected for long enough to know the round trip.
fn steady(stock: bool) -> Pair {
    let mut pair = connected(Algorithm::Custom(|| Box::new(Witness)), stock, 0.0, 0);
    upload(&mut pair, NEXT as usize * FULL);
    pair.run_for(ms(500));
    pair
}

thread_local! {
    static LOST: Cell<u32> = const { Cell::new(0) };
    static TIMEOUTS: Cell<u32> = const { Cell::new(0) };
}

/// Sends at 480 Mbit/s, and counts the bad news that it gets.
struct Witness;

impl Controller for Witness {
    fn init(&mut self, _setup: &Setup) {}

    fn on_ack(&mut self, _ack: &Ack) {}

    fn on_loss(&mut self, _loss: &Loss) {}

    fn on_timeout(&mut self, _now: Instant) {
        TIMEOUTS.set(TIMEOUTS.get() + 1);
    }

    fn on_outcome(&mut self, outcome: &Outcome) {
        LOST.set(LOST.get() + u32::from(!outcome.has_arrived()));
    }

    fn period(&self) -> Duration {
        Duration::from_micros(25)
    }

    fn window(&self) -> u64 {
        u64::MAX
    }
}

#[test]
fn holes_that_stock_does_not_report_again_are_not_taken_for_an_outage() {
    let mut pair = steady(true);
    // Each of five packets is lost, and so is its retransmission.
    let mut drops = [2; 5];
    pair.links[CLIENT].tap = Some(Box::new(move |datagram| {
        let offset = word(datagram, 0).wrapping_sub(NEXT) as usize;
        let Some(left) = drops.get_mut(offset / 100).filter(|left| offset.is_multiple_of(100) && **left > 0)
        else {
            return true;
        };
        *left -= 1;
        false
    }));
    upload(&mut pair, 1000 * FULL);
    assert_eq!((LOST.get(), TIMEOUTS.get()), (5, 0));
}

#[test]
fn an_outage_during_a_repair_still_reaches_the_controller() {
    let mut pair = steady(true);
    pair.drop_first(CLIENT, 1, |datagram| word(datagram, 0) == NEXT);
    pair.apps[CLIENT].to_write += 1000 * FULL;
    pair.run_for(ms(75));
    pair.set_loss(1.0);
    pair.run_for(ms(1000));
    assert!(TIMEOUTS.get() > 0 && LOST.get() > 900, "{} {}", TIMEOUTS.get(), LOST.get());
}

#[test]
fn a_loss_is_resent_twice_only_when_it_has_filled_the_window() {
    for (packets, copies) in [(WINDOW / 2, 1), (WINDOW, 2)] {
        let mut pair = steady(false);
        // The window is then sent before the repair can be acknowledged.
        pair.links[CLIENT].shape.delay = ms(60);
        pair.drop_first(CLIENT, 1, |datagram| word(datagram, 0) == NEXT);
        upload(&mut pair, packets as usize * FULL);
        pair.run_for(ms(500));
        assert_eq!(pair.links[CLIENT].resent, copies);
    }
}
