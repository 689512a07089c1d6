//! Two ends that dial each other.

use super::*;

impl Pair {
    /// Nobody has started to dial.
    fn apart(shape: Shape, seed: u64, apps: [App; 2]) -> Self {
        Self { dialer: None, ..Self::with(CONFIG, shape, seed, 0, apps) }
    }

    fn call(&mut self, side: usize, config: Config, initial_seq: u32) {
        let id = SocketId(side as u32 + 1);
        self.meetings[side] = Some(Rendezvous::new(self.now, config, path(), id, SeqNo::new(initial_seq)));
    }

    fn calling(apps: [App; 2]) -> Self {
        let mut pair = Self::apart(Shape::CLEAN, 0, apps);
        pair.call(CLIENT, CONFIG, 100);
        pair.call(SERVER, CONFIG, 9000);
        pair
    }
}

fn is_step(datagram: &[u8], step: i32) -> bool {
    is_control(datagram, 0) && word(datagram, 9).cast_signed() == step
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn ends_meet_whoever_starts_and_each_direction_has_its_own_numbers(
        shape in Shape::any(),
        seed: u64,
        head_start in prop_oneof![0..300u64, 0..20_000u64],
        initial_seqs in [(1 << 31) - 50..1u32 << 31, 0..1u32 << 31],
        mtus in [600..=1500usize, 600..=1500usize],
    ) {
        let mut pair = Pair::apart(shape, seed, [App::sending(60_000), App::sending(90_000)]);
        for side in [CLIENT, SERVER] {
            pair.call(side, Config { mtu: mtus[side], ..CONFIG }, initial_seqs[side]);
            pair.run_for(ms(head_start));
        }
        prop_assert!(pair.run_until(ms(600_000), |pair| pair.endings() == BOTH_FINISHED).is_some());
        prop_assert_eq!([pair.apps[SERVER].read, pair.apps[CLIENT].read], [60_000, 90_000]);
        prop_assert_eq!([CLIENT, SERVER].map(|side| pair.end(side).statistics().gauges.mss as usize), [mtus[0].min(mtus[1]); 2]);
    }
}

#[test]
fn either_a_handshake_or_data_completes_the_side_that_is_behind() {
    let only_data: fn(&[u8]) -> bool = |datagram| is_step(datagram, -1) || is_step(datagram, -2);
    let only_answers: fn(&[u8]) -> bool = |datagram| is_step(datagram, -1) || !is_control(datagram, 0);
    for is_lost in [only_data, only_answers] {
        let mut pair = Pair::calling([App::open(1), App::open(0)]);
        pair.drop_first(CLIENT, usize::MAX, is_lost);
        assert!(pair.run_until(ms(1000), |pair| pair.ends.iter().all(Option::is_some)).is_some());
    }
}

#[test]
fn connected_ends_stop_shaking_hands() {
    let mut pair = Pair::calling([App::open(0), App::open(0)]);
    pair.run_for(ms(1000));
    let sent = pair.links[CLIENT].record();
    pair.run_for(ms(10_000));
    assert!(
        pair.ends.iter().all(Option::is_some)
            && !sent.borrow().iter().any(|datagram| is_control(datagram, 0))
    );
}

#[test]
fn a_lone_end_gives_up_after_thirty_seconds() {
    let mut pair = Pair::apart(Shape::CLEAN, 0, [App::open(0), App::open(0)]);
    pair.call(CLIENT, CONFIG, 0);
    assert_eq!(
        pair.run_until(ms(60_000), |pair| pair.dial_failure == Some(Failure::Unanswered)),
        Some(ms(30_000))
    );
}

#[test]
fn ends_of_different_kinds_both_give_up() {
    let mut pair = Pair::apart(Shape::CLEAN, 0, [App::open(0), App::open(0)]);
    pair.call(CLIENT, CONFIG, 0);
    pair.run_for(ms(100));
    pair.call(SERVER, Config { kind: Kind::Messages, ..CONFIG }, 0);
    assert!(pair.run_until(ms(100), |pair| pair.meetings.iter().all(Option::is_none)).is_some());
    assert!(pair.dial_failure == Some(Failure::Refused) && pair.ends.iter().all(Option::is_none));
}
