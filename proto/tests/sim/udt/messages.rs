//! Message mode.

use std::collections::VecDeque;

use longhaul_proto::Stream;
use longhaul_proto::udt::Delivery;

use super::*;
use crate::link::empty_packet;

const RELIABLE: Delivery = Delivery { ttl: None, in_order: false };
const IN_ORDER: Delivery = Delivery { ttl: None, in_order: true };
const MESSAGES: Config = Config { kind: Kind::Messages, ..CONFIG };

/// One end's application.
#[derive(Default)]
pub(super) struct Mail {
    /// What is left of each message.
    outbox: VecDeque<(Vec<u8>, Delivery)>,
    inbox: Vec<Vec<u8>>,
}

impl Mail {
    pub(super) fn run(&mut self, end: &mut Connection<Bytes>) {
        while let Some(packets) = end.take_message() {
            self.inbox.push(packets.iter().flat_map(|packet| packet.to_vec()).collect());
        }
        let room = end.write_room();
        for _ in 0..room.bytes / room.per_packet {
            let Some((rest, delivery)) = self.outbox.front_mut() else { return };
            let mut packet = empty_packet();
            packet.grow_back(room.headroom);
            packet.advance(room.headroom);
            packet.append(rest.drain(..rest.len().min(room.per_packet)).as_slice());
            end.write_message_part(packet, *delivery, rest.is_empty());
            self.outbox.pop_front_if(|(rest, _)| rest.is_empty());
        }
    }
}

/// Its first byte is its number.
fn message(number: usize, len: usize) -> Vec<u8> {
    (0..len).map(|index| (number + index % 251) as u8).collect()
}

impl Pair {
    fn posting(
        config: Config,
        shape: Shape,
        seed: u64,
        initial_seq: u32,
        messages: &[(usize, Delivery)],
    ) -> Self {
        let mut pair = Self::with(config, shape, seed, initial_seq, [App::open(0), App::open(0)]);
        pair.mail[CLIENT].outbox =
            messages.iter().enumerate().map(|(number, &(len, how))| (message(number, len), how)).collect();
        pair
    }

    fn clean(messages: &[(usize, Delivery)]) -> Self {
        Self::posting(MESSAGES, Shape::CLEAN, 0, 0, messages)
    }

    fn delivered(&self) -> Vec<usize> {
        self.mail[SERVER].inbox.iter().map(|message| message[0].into()).collect()
    }
}

fn mortal(millis: u64) -> Delivery {
    Delivery { ttl: Some(ms(millis)), in_order: true }
}

fn any_message() -> impl Strategy<Value = (usize, Delivery)> {
    (prop_oneof![1..2 * FULL, 1..=32 * FULL], prop::option::of(0..400u64), any::<bool>())
        .prop_map(|(len, ttl, in_order)| (len, Delivery { ttl: ttl.map(ms), in_order }))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn each_message_arrives_whole_once_and_in_its_turn_unless_it_expires(
        shape in Shape::any(),
        seed: u64,
        packets_before_wrap in 0..300u32,
        window in prop_oneof![Just(32), 32..2000u32],
        messages in prop::collection::vec(any_message(), 1..60),
        stock: bool,
    ) {
        let mut pair = Pair::posting(Config { window, ..MESSAGES }, shape, seed, (1 << 31) - 1 - packets_before_wrap, &messages);
        pair.stock = stock;
        let is_done = |pair: &Pair| pair.mail[CLIENT].outbox.is_empty() && pair.ends[CLIENT].as_ref().is_some_and(Connection::is_delivered);
        prop_assert!(pair.run_until(ms(3_600_000), is_done).is_some(), "stalled after {:?}", pair.delivered());

        let delivered = pair.delivered();
        for (position, &number) in delivered.iter().enumerate() {
            let ((len, delivery), later) = (messages[number], &delivered[position + 1..]);
            prop_assert!(pair.mail[SERVER].inbox[position] == message(number, len) && !later.contains(&number));
            prop_assert!(!delivery.in_order || later.iter().all(|&other| other > number), "{:?}", delivered);
        }
        prop_assert!((0..messages.len()).all(|number| messages[number].1.ttl.is_some() || delivered.contains(&number)));
        prop_assert_eq!(pair.end(SERVER).receive_buffer_used(), 0);
    }

    #[test]
    fn arbitrary_labels_and_drop_requests_cause_no_panic_and_hold_bounded_memory(
        packets in prop::collection::vec((any::<bool>(), 0..8u32, 0..3u32, 0..120u32, 0..120u32), 1..300),
    ) {
        let mut pair = Pair::posting(Config { window: 32, ..MESSAGES }, Shape::CLEAN, 0, 0, &[]);
        pair.run_for(ms(250));
        for (is_drop, flags, number, first, last) in packets {
            let words = if is_drop { [0x8007_0000, number, 0, 2, first, last] } else { [first, flags << 29 | number, 0, 2, 0, 0] };
            let now = pair.now;
            _ = pair.end(SERVER).handle(now, control(&words));
            pair.step();
            prop_assert!(pair.end(SERVER).receive_buffer_used() <= 2 * 32 * FULL);
        }
    }
}

#[test]
fn a_loss_holds_up_only_the_messages_that_asked_for_order() {
    let mut pair = Pair::clean(&[(3 * FULL, RELIABLE), (10, IN_ORDER), (2 * FULL, RELIABLE)]);
    pair.drop_first(CLIENT, 1, |datagram| word(datagram, 0) == 1);
    pair.run_for(ms(1000));
    assert_eq!(pair.delivered(), [2, 0, 1]);
    let [sender, receiver] = [CLIENT, SERVER].map(|side| pair.end(side).statistics().counts);
    assert_eq!((sender.sent, sender.retransmitted, sender.send_losses, sender.naks_received), (7, 1, 1, 1));
    assert_eq!((receiver.received, receiver.receive_losses, receiver.naks_sent), (6, 1, 1));
    assert_eq!(receiver.acks_sent, sender.acks_received);
}

#[test]
fn a_message_is_repaired_until_it_expires_and_then_dropped_by_its_exact_range() {
    for (ttl, expected, drops) in [(10_000, &[0, 1, 2][..], &[][..]), (100, &[0, 2], &[[2, 1, 3]])] {
        let mut pair = Pair::clean(&[(1, IN_ORDER), (3 * FULL, mortal(ttl)), (1, IN_ORDER)]);
        let (requests, mut losses) = (std::sync::mpsc::channel(), 0..4);
        pair.links[CLIENT].tap = Some(Box::new(move |datagram| {
            if is_control(datagram, 7) {
                requests.0.send([1, 4, 5].map(|index| word(datagram, index))).unwrap();
            }
            word(datagram, 0) != 2 || losses.next().is_none()
        }));
        pair.run_for(ms(3000));
        let mut requests = Vec::from_iter(requests.1.try_iter());
        requests.dedup();
        assert_eq!((&pair.delivered()[..], &requests[..]), (expected, drops));
    }
}

#[test]
fn an_expired_tail_is_given_up_even_if_drop_requests_are_lost() {
    let mut pair = Pair::clean(&[(2 * FULL, mortal(0))]);
    pair.drop_first(CLIENT, 5, |datagram| word(datagram, 0) < 2 || is_control(datagram, 7));
    pair.run_for(ms(5000));
    assert!(pair.end(CLIENT).is_delivered() && pair.delivered().is_empty());
    assert_eq!(pair.links[CLIENT].resent, 0);
}

#[test]
fn stocks_overlong_drop_range_spares_the_next_message() {
    let mut pair = Pair::clean(&[(3 * FULL, IN_ORDER), (2 * FULL, IN_ORDER)]);
    pair.drop_first(CLIENT, 1000, |datagram| word(datagram, 0) == 1);
    pair.run_for(ms(300));
    let now = pair.now;
    pair.end(SERVER).handle(now, control(&[0x8007_0000, 1, 0, 2, 1, 3])).unwrap();
    pair.step();
    assert_eq!(pair.mail[SERVER].inbox, [message(1, 2 * FULL)]);
}

#[test]
fn drop_requests_open_no_gaps_beyond_the_window() {
    let mut pair = Pair::clean(&[]);
    pair.run_for(ms(300));
    let now = pair.now;
    pair.end(SERVER).limit_receive_buffer(10 * FULL, 0);
    for (packet, outcome) in [(10, Err(Discard::NoRoom)), (9, Ok(()))] {
        assert_eq!(pair.end(SERVER).handle(now, control(&[0x8007_0000, 1, 0, 2, packet, packet])), outcome);
    }
}

#[test]
fn a_stream_takes_no_drop_request_and_no_message_client() {
    let mut pair = Pair::new(Shape::CLEAN, [App::open(0), App::open(0)]);
    pair.run_for(ms(300));
    let now = pair.now;
    assert_eq!(
        pair.end(SERVER).handle(now, control(&[0x8007_0000, 1, 0, 2, 0, 0])),
        Err(Discard::Unexpected)
    );

    let mut pair = Pair::clean(&[]);
    pair.config = CONFIG;
    pair.run_for(ms(300));
    assert_eq!(pair.dial_failure, Some(Failure::Refused));
}
