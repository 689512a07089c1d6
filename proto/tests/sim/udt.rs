//! Two plain UDT connections.

mod controllers;
mod long_paths;
mod messages;
mod rendezvous;
mod stock_receiver;

use std::time::Duration;

use longhaul_proto::congestion::{Algorithm, Choice};
use longhaul_proto::udt::{AnyController, Config, Connection, Dialer, Kind, Negotiated, Rendezvous, screen};
use longhaul_proto::wire::{SeqNo, SocketId, destination};
use longhaul_proto::{CookieJar, Discard, Ending, Failure, Instant, Packet, Path, earliest};
use proptest::prelude::*;

use self::stock_receiver::StockReceiver;
use crate::app::App;
use crate::link::{Bytes, Link, Shape, ms, reversed};

const CLIENT: usize = 0;
const SERVER: usize = 1;
const FULL: usize = 1456;
const CONFIG: Config = Config {
    kind: Kind::Stream,
    mtu: 1500,
    window: 2048,
    flight: 1 << 16,
    close_delay: Duration::from_secs(5),
    peer_timeout: Duration::from_secs(30),
};

fn path() -> Path {
    Path { local: "192.0.2.1:1".parse().unwrap(), remote: "192.0.2.2:2".parse().unwrap() }
}

fn word(datagram: &[u8], index: usize) -> u32 {
    u32::from_be_bytes(datagram.as_chunks().0[index])
}

fn is_control(datagram: &[u8], kind: u32) -> bool {
    word(datagram, 0) >> 16 == 0x8000 | kind
}

struct Pair {
    now: Instant,
    config: Config,
    congestion: Choice,
    controller: fn(Choice) -> AnyController,
    cookies: CookieJar,
    /// Hides Longhaul's offer, so that each end takes the other for stock UDT.
    stock: bool,
    /// Takes the place of the server's connection.
    stock_receiver: Option<StockReceiver>,
    /// Each host takes in packets only this often, so that they share a timestamp.
    batch_interval: Duration,
    dialer: Option<Dialer>,
    meetings: [Option<Rendezvous>; 2],
    dial_failure: Option<Failure>,
    ends: [Option<Connection<Bytes>>; 2],
    apps: [App; 2],
    mail: [messages::Mail; 2],
    /// Indexed by the end that sends into it.
    links: [Link; 2],
}

impl Pair {
    fn new(shape: Shape, apps: [App; 2]) -> Self {
        Self::with(CONFIG, shape, 0, 0, apps)
    }

    fn with(config: Config, shape: Shape, seed: u64, initial_seq: u32, apps: [App; 2]) -> Self {
        Self {
            now: Instant::ZERO,
            config,
            cookies: CookieJar::new([1; 16]),
            congestion: Choice { algorithm: Algorithm::Native, cap: None },
            controller: |choice| choice.build().into(),
            stock: false,
            stock_receiver: None,
            batch_interval: Duration::from_nanos(1),
            dialer: Some(Dialer::new(Instant::ZERO, config, path(), SocketId(1), SeqNo::new(initial_seq))),
            meetings: [None, None],
            mail: Default::default(),
            dial_failure: None,
            ends: [None, None],
            apps,
            links: [Link::new(shape, seed), Link::new(shape, !seed)],
        }
    }

    fn end(&mut self, side: usize) -> &mut Connection<Bytes> {
        self.ends[side].as_mut().expect("connected")
    }

    fn listen(&mut self, mut datagram: Packet<Bytes>) {
        if self.stock {
            datagram.unshared()[4..8].fill(0);
        }
        let mut sink = self.links[SERVER].sink(self.now, path());
        let Ok(Some(request)) = screen(self.now, &self.cookies, reversed(path()), &datagram, &mut sink)
        else {
            return;
        };
        match &mut self.ends[SERVER] {
            Some(server) => server.accept_again(),
            vacant => {
                let Ok(negotiated) = request.accept(self.config, SocketId(2)) else {
                    return request.refuse(&mut sink);
                };
                *vacant = Some(Connection::new(self.now, negotiated, (self.controller)(self.congestion)));
            }
        }
    }

    fn conclude(&mut self, side: usize, outcome: Result<Negotiated, Failure>) {
        self.dial_failure = outcome.err();
        self.ends[side] = outcome
            .ok()
            .map(|negotiated| Connection::new(self.now, negotiated, (self.controller)(self.congestion)));
    }

    /// When a host next takes in what `side` has sent.
    fn next_batch(&self, side: usize) -> Option<Instant> {
        let arrival = (self.links[side].next_arrival()? - Instant::ZERO).as_nanos() as u64;
        let batch = arrival.next_multiple_of(self.batch_interval.as_nanos() as u64);
        Some(Instant::ZERO + Duration::from_nanos(batch))
    }

    fn receive(&mut self, side: usize) -> Option<Packet<Bytes>> {
        self.next_batch(1 - side).filter(|&at| at <= self.now)?;
        self.links[1 - side].pop(self.now).map(|arrival| arrival.datagram)
    }

    fn step(&mut self) {
        if let Some(receiver) = &mut self.stock_receiver {
            receiver.run_timers(self.now, &mut self.links[SERVER]);
        }
        for side in [CLIENT, SERVER] {
            while let Some(datagram) = self.receive(side) {
                if let (SERVER, Some(receiver)) = (side, &mut self.stock_receiver) {
                    receiver.handle(self.now, &datagram, &mut self.links[SERVER]);
                    continue;
                }
                if let Some(meeting) = &mut self.meetings[side] {
                    _ = meeting.handle(self.now, &datagram);
                    continue;
                }
                match (&mut self.ends[side], &mut self.dialer) {
                    _ if destination(&datagram) == Ok(SocketId::LISTENER) => self.listen(datagram),
                    (Some(end), _) => _ = end.handle(self.now, datagram),
                    (None, Some(dialer)) => _ = dialer.handle(self.now, &datagram),
                    (None, None) => {}
                }
            }
        }
        let mut sink = self.links[CLIENT].sink(self.now, path());
        if let Some(outcome) = self.dialer.as_mut().and_then(|dialer| dialer.transmit(self.now, &mut sink)) {
            self.dialer = None;
            self.conclude(CLIENT, outcome);
        }
        for side in [CLIENT, SERVER] {
            let mut sink = self.links[side].sink(self.now, path());
            if let Some(outcome) =
                self.meetings[side].as_mut().and_then(|meeting| meeting.transmit(self.now, &mut sink))
            {
                self.meetings[side] = None;
                self.conclude(side, outcome);
            }
            if let Some(end) = &mut self.ends[side] {
                self.apps[side].run(end);
                self.mail[side].run(end);
                end.transmit(self.now, &mut self.links[side].sink(self.now, path()));
                self.apps[side].run(end);
                self.mail[side].run(end);
            }
        }
    }

    /// Runs until `done` or for `limit`, and returns how long it took if `done` came true.
    fn run_until(&mut self, limit: Duration, done: impl Fn(&Self) -> bool) -> Option<Duration> {
        let start = self.now;
        let mut steps_at_this_instant = 0;
        loop {
            self.step();
            if done(self) {
                return Some(self.now - start);
            }
            let [client, server] = [CLIENT, SERVER].map(|side| {
                earliest([
                    self.next_batch(side),
                    self.meetings[side].as_ref().map(Rendezvous::deadline),
                    self.ends[side].as_ref().and_then(Connection::deadline),
                ])
            });
            let stock = self.stock_receiver.as_ref().map(StockReceiver::deadline);
            let next = earliest([client, server, stock, self.dialer.as_ref().map(Dialer::deadline)]);
            let Some(next) = next.filter(|&next| next <= start + limit) else {
                self.now = start + limit;
                return None;
            };
            steps_at_this_instant = if next > self.now { 0 } else { steps_at_this_instant + 1 };
            assert!(steps_at_this_instant < 1000, "a deadline never clears");
            self.now = self.now.max(next);
        }
    }

    fn run_for(&mut self, duration: Duration) {
        self.run_until(duration, |_| false);
    }

    fn endings(&self) -> [Option<Ending>; 2] {
        self.apps.each_ref().map(|app| app.ending)
    }

    fn set_loss(&mut self, loss: f64) {
        self.links.iter_mut().for_each(|link| link.shape.loss = loss);
    }

    /// Drops the first `count` packets from `side` that match.
    fn drop_first(&mut self, side: usize, mut count: usize, matches: impl Fn(&[u8]) -> bool + 'static) {
        self.links[side].tap = Some(Box::new(move |datagram| {
            let dropped = count > 0 && matches(datagram);
            count -= usize::from(dropped);
            !dropped
        }));
    }
}

const BOTH_FINISHED: [Option<Ending>; 2] = [Some(Ending::Finished); 2];

proptest! {
    #![proptest_config(ProptestConfig { cases: 400, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn what_is_read_equals_what_was_written_and_nothing_stalls(
        shape in Shape::any(),
        seed: u64,
        packets_before_wrap in 0..300u32,
        window in prop_oneof![2..64u32, 64..4096u32],
        sizes in [0..400_000usize, 0..400_000usize],
        largest_write in 500..3000usize,
        stock: bool,
        algorithm in prop_oneof![Just(Algorithm::Native), Just(Algorithm::Model)],
    ) {
        let mut apps = sizes.map(App::sending);
        apps[CLIENT].largest_write = largest_write;
        let config = Config { window, ..CONFIG };
        let mut pair = Pair::with(config, shape, seed, (1 << 31) - 1 - packets_before_wrap, apps);
        (pair.stock, pair.congestion.algorithm) = (stock, algorithm);
        // Only a real stock peer's keepalive proves that it has nothing left to send.
        pair.apps.iter_mut().for_each(|app| app.finishes = !stock);
        let delivered = |pair: &Pair| [pair.apps[SERVER].read, pair.apps[CLIENT].read] == sizes;
        prop_assert!(pair.run_until(ms(3_600_000), delivered).is_some(), "stalled: {:?}", pair.apps);
        if !stock {
            pair.run_for(ms(20_000));
            prop_assert_eq!(pair.endings(), BOTH_FINISHED);
            prop_assert!(pair.ends.iter().flatten().all(|end| end.deadline().is_none()));
        }
    }

    #[test]
    fn arbitrary_packets_cause_no_panic(
        packets in prop::collection::vec((0..12u32, any::<u32>(), prop::collection::vec(prop_oneof![0..400u32, any::<u32>()], 0..14)), 1..60),
    ) {
        let mut pair = Pair::new(Shape::CLEAN, [App::open(200_000), App::open(0)]);
        pair.run_for(ms(250));
        pair.apps[CLIENT].reads = false;
        for (kind, info, body) in packets {
            let first = match kind { 9 => 0xFFFF_4C01, 10.. => info % 5000, _ => (0x8000 | kind) << 16 };
            let words = [first, info % 300, 0, 1].into_iter().chain(body);
            let now = pair.now;
            _ = pair.end(CLIENT).handle(now, control(&words.collect::<Vec<_>>()));
            pair.run_for(ms(5));
        }
        prop_assert!(pair.end(CLIENT).receive_buffer_used() <= CONFIG.window as usize * FULL);
    }
}

#[test]
fn native_control_fills_a_clean_path() {
    let mut pair = Pair::new(Shape::CLEAN, [App::open(usize::MAX), App::open(0)]);
    pair.run_for(ms(10_000));
    let megabits = pair.apps[SERVER].read as f64 * 8.0 / 10e6;
    assert!(megabits > 80.0, "{megabits}");
}

#[test]
fn a_lost_tail_is_resent_despite_reverse_traffic() {
    let mut pair = Pair::new(Shape::CLEAN, [App::open(10 * FULL), App::open(usize::MAX)]);
    pair.drop_first(CLIENT, 3, |datagram| (7..10).contains(&word(datagram, 0)));
    assert!(pair.run_until(ms(700), |pair| pair.apps[SERVER].read == 10 * FULL).is_some());
}

#[test]
fn a_lost_nak_is_repeated() {
    let mut pair = Pair::new(Shape::CLEAN, [App::open(10 * FULL), App::open(0)]);
    // The sender's own timer is kept from helping.
    pair.drop_first(CLIENT, 100, |datagram| word(datagram, 0) == 3);
    let replies = pair.links[SERVER].record();
    pair.run_for(ms(1100));
    let naks: Vec<_> =
        replies.borrow().iter().filter(|reply| is_control(reply, 3)).map(|nak| word(nak, 4)).collect();
    assert!((3..20).contains(&naks.len()) && naks.iter().all(|&lost| lost == 3), "{naks:?}");
}

#[test]
fn a_stalled_reader_stops_the_sender_without_loss_and_restarts_it() {
    let mut pair = Pair::new(Shape::CLEAN, [App::sending(5_000_000), App::sending(0)]);
    pair.links[CLIENT].shape.queue = ms(1000);
    pair.apps[SERVER].reads = false;
    pair.run_for(ms(100_000));
    assert_eq!(pair.end(SERVER).receive_buffer_used(), CONFIG.window as usize * FULL);
    pair.apps[SERVER].reads = true;
    assert!(pair.run_until(ms(2000), |pair| pair.endings() == BOTH_FINISHED).is_some());
    assert_eq!((pair.apps[SERVER].read, pair.links[CLIENT].resent), (5_000_000, 0));
}

#[test]
fn a_listener_sends_only_handshakes_until_a_stock_client_speaks() {
    let mut pair = Pair::new(Shape::CLEAN, [App::open(0), App::open(100)]);
    pair.stock = true;
    pair.drop_first(CLIENT, 1, |datagram| !is_control(datagram, 0));
    let sent = pair.links[SERVER].record();
    pair.run_for(ms(500));
    assert!(sent.borrow().iter().all(|datagram| is_control(datagram, 0)));
    assert!(pair.run_until(ms(1000), |pair| pair.apps[CLIENT].read == 100).is_some());
}

#[test]
fn a_client_whose_cookie_has_died_asks_for_another() {
    let mut pair = Pair::new(Shape::CLEAN, [App::open(1), App::open(0)]);
    pair.run_for(ms(40));
    pair.cookies = CookieJar::new([2; 16]);
    assert!(pair.run_until(ms(3000), |pair| pair.apps[SERVER].read == 1).is_some());
}

#[test]
fn dialling_nobody_fails() {
    let mut pair = Pair::new(Shape { loss: 1.0, ..Shape::CLEAN }, [App::open(0), App::open(0)]);
    pair.run_for(ms(6000));
    assert_eq!(pair.dial_failure, Some(Failure::Unanswered));
}

#[test]
fn longhaul_ends_half_close_and_the_reply_may_come_minutes_later() {
    let mut pair = Pair::new(Shape::CLEAN, [App::sending(100), App::open(0)]);
    pair.run_for(ms(600_000));
    assert_eq!(pair.endings(), [None, Some(Ending::Finished)]);
    (pair.apps[SERVER].to_write, pair.apps[SERVER].finishes) = (5000, true);
    pair.run_for(ms(500));
    assert_eq!((pair.endings(), pair.apps[CLIENT].read), (BOTH_FINISHED, 5000));
}

#[test]
fn with_a_stock_peer_the_close_waits_for_the_reply() {
    let mut pair = Pair::new(Shape::CLEAN, [App::sending(100), App::open(0)]);
    pair.stock = true;
    for _ in 0..3 {
        pair.run_for(ms(4000));
        pair.apps[SERVER].to_write += 1000;
    }
    let closed_after = pair.run_until(ms(20_000), |pair| pair.endings() == BOTH_FINISHED).unwrap();
    assert!(closed_after >= CONFIG.close_delay);
    assert_eq!(pair.apps[CLIENT].read, 3000);
}

#[test]
fn an_outage_after_our_finish_is_not_mistaken_for_a_stock_peers_silence() {
    let mut pair = Pair::new(Shape::CLEAN, [App::sending(100), App::open(usize::MAX)]);
    pair.stock = true;
    pair.run_for(ms(300));
    pair.set_loss(1.0);
    pair.run_for(ms(40_000));
    assert_eq!(pair.endings(), [Some(Ending::Cut(Failure::TimedOut)); 2]);
}

#[test]
fn a_reset_follows_its_data_even_if_shutdowns_are_lost() {
    let mut pair = Pair::new(Shape::CLEAN, [App::open(0), App::open(0)]);
    pair.run_for(ms(500));
    pair.drop_first(CLIENT, 3, |datagram| is_control(datagram, 5));
    pair.apps[CLIENT].to_write = 3000;
    pair.step();
    pair.end(CLIENT).reset(Failure::Reset);
    pair.run_for(ms(1000));
    assert_eq!((pair.apps[SERVER].read, pair.apps[SERVER].ending), (3000, Some(Ending::Cut(Failure::Reset))));
}

#[test]
fn a_stock_shutdown_that_leaves_a_gap_is_no_clean_end() {
    let mut pair = Pair::new(Shape::CLEAN, [App::open(5 * FULL), App::open(0)]);
    pair.stock = true;
    pair.drop_first(CLIENT, 100, |datagram| word(datagram, 0) == 2);
    pair.run_for(ms(300));
    pair.end(CLIENT).reset(Failure::Reset);
    pair.run_for(ms(3000));
    assert_eq!(pair.apps[SERVER].ending, Some(Ending::Cut(Failure::Truncated)));
}

#[test]
fn impossible_acks_and_naks_are_refused_and_change_nothing() {
    let mut pair = Pair::new(Shape::CLEAN, [App::sending(100_000), App::sending(0)]);
    pair.run_for(ms(120));
    let now = pair.now;
    for words in [
        &[0x8002_0000, 0, 0, 1, 5000][..],
        &[0x8003_0000, 0, 0, 1, 5000],
        &[0x8003_0000, 0, 0, 1, 0x8000_0005, 2],
    ] {
        assert_eq!(pair.end(CLIENT).handle(now, control(words)), Err(Discard::Unexpected));
    }
    pair.run_for(ms(1000));
    assert_eq!((pair.endings(), pair.links[CLIENT].resent), (BOTH_FINISHED, 0));
}

#[test]
fn the_model_controller_fills_a_lossy_path_whatever_the_receiver() {
    for stock in [false, true] {
        let (config, shape) = (Config { window: 1 << 16, ..CONFIG }, Shape { loss: 0.01, ..Shape::CLEAN });
        let mut pair = Pair::with(config, shape, 0, 0, [App::open(usize::MAX), App::open(0)]);
        (pair.stock, pair.congestion.algorithm) = (stock, Algorithm::Model);
        pair.run_for(ms(10_000));
        let megabits = pair.apps[SERVER].read as f64 * 8.0 / 10e6;
        assert!(megabits > 80.0, "{megabits}");
        assert!(pair.links[CLIENT].overflowed() * 50 < pair.links[CLIENT].sent);
    }
}

fn control(words: &[u32]) -> Packet<Bytes> {
    Packet::on_heap(&words.iter().copied().flat_map(u32::to_be_bytes).collect::<Vec<_>>())
}

#[test]
fn an_overtaken_ack_does_not_close_the_window() {
    let mut pair = Pair::new(Shape::CLEAN, [App::open(0), App::open(0)]);
    pair.run_for(ms(500));
    let now = pair.now;
    for (serial, window) in [(2, 100), (1, 0)] {
        pair.end(CLIENT).handle(now, control(&[0x8002_0000, serial, 0, 1, 0, 0, 0, window])).unwrap();
    }
    pair.apps[CLIENT].to_write = 1;
    assert!(pair.run_until(ms(100), |pair| pair.apps[SERVER].read == 1).is_some());
}

#[test]
fn an_idle_connection_survives_unequal_timeouts() {
    let impatient = Config { peer_timeout: ms(1000), ..CONFIG };
    let mut pair = Pair::with(impatient, Shape::CLEAN, 0, 0, [App::open(1), App::open(1)]);
    pair.config = CONFIG;
    pair.run_for(ms(60_000));
    assert_eq!(pair.endings(), [None; 2]);
}

#[test]
fn a_stock_shutdown_after_packets_that_found_no_room_is_no_clean_end() {
    let mut pair =
        Pair::with(Config { window: 8, ..CONFIG }, Shape::CLEAN, 0, 0, [App::open(10 * FULL), App::open(0)]);
    (pair.stock, pair.apps[SERVER].reads) = (true, false);
    pair.run_for(ms(1000));
    let now = pair.now;
    pair.end(SERVER).handle(now, control(&[0x8005_0000, 0, 0, 2, 0])).unwrap();
    pair.apps[SERVER].reads = true;
    pair.step();
    assert_eq!(pair.apps[SERVER].ending, Some(Ending::Cut(Failure::Truncated)));
}

#[test]
fn a_reset_waits_as_long_as_its_data_moves() {
    let mut pair = Pair::new(Shape::CLEAN, [App::open(20 * FULL), App::open(0)]);
    pair.congestion.cap = Some(longhaul_proto::congestion::Rate(100_000.try_into().unwrap()));
    pair.run_for(ms(150));
    pair.end(CLIENT).reset(Failure::Reset);
    pair.run_for(ms(5000));
    assert_eq!(
        (pair.apps[SERVER].read, pair.apps[SERVER].ending),
        (20 * FULL, Some(Ending::Cut(Failure::Reset)))
    );
}
