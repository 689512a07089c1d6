use std::time::Duration;

use super::*;
use crate::emulator::{Policer, Rate, Reordering};

const MS: Duration = Duration::from_millis(1);
/// The rate at which one test packet takes a millisecond.
const PACKET_PER_MS: Rate = Rate::mbit(1);

/// An ECN-capable IPv4 packet in a frame of 1000 bits, numbered in its last four bytes.
fn packet(number: u32) -> Vec<u8> {
    let mut frame = vec![0; 121];
    frame[12..16].copy_from_slice(&[0x08, 0x00, 0x45, 0b10]);
    frame.extend(number.to_be_bytes());
    frame
}

struct Outcome {
    counters: Counters,
    /// Each frame that came out, with its time since the start.
    arrivals: Vec<(Duration, Vec<u8>)>,
}

impl Outcome {
    fn numbers(&self) -> Vec<u32> {
        self.arrivals.iter().map(|(_, frame)| u32::from_be_bytes(*frame.last_chunk().unwrap())).collect()
    }

    fn times(&self) -> Vec<Duration> {
        self.arrivals.iter().map(|(time, _)| *time).collect()
    }
}

fn drain(mut link: Link, start: Instant) -> Outcome {
    let mut arrivals = Vec::new();
    while let Some(due) = link.in_flight.next_due() {
        link.in_flight.release(due, |frames| {
            arrivals.extend(frames.iter().map(|frame| (due - start, frame.clone())));
        });
    }
    Outcome { counters: link.counters, arrivals }
}

fn send_seeded(conditions: Conditions, count: u32, gap: Duration, seed: u64) -> Outcome {
    let start = Instant::now();
    let mut link = Link::new(start, conditions, seed);
    for number in 0..count {
        link.offer(start + gap * number, &mut packet(number));
    }
    drain(link, start)
}

fn send(conditions: Conditions, count: u32, gap: Duration) -> Outcome {
    send_seeded(conditions, count, gap, 1)
}

#[track_caller]
fn assert_near(measured: u64, expected: u64) {
    assert!(measured.abs_diff(expected) <= expected / 10, "{measured} is not within 10% of {expected}");
}

#[test]
fn a_perfect_wire_changes_nothing() {
    let outcome = send(Conditions::default(), 200, Duration::ZERO);
    assert_eq!(outcome.arrivals, Vec::from_iter((0..200).map(|number| (Duration::ZERO, packet(number)))));
}

#[test]
fn a_burst_leaves_at_the_rate_and_its_tail_is_dropped() {
    let outcome =
        send(Conditions { queue: 2 * MS, ..Conditions::wan(PACKET_PER_MS, 20 * MS) }, 5, Duration::ZERO);
    assert_eq!(outcome.numbers(), [0, 1, 2]);
    assert_eq!(outcome.times(), [11 * MS, 12 * MS, 13 * MS]);
    assert_eq!(outcome.counters.overflowed, 2);
}

#[test]
fn an_idle_link_saves_no_credit() {
    assert_eq!(send(Conditions::wan(PACKET_PER_MS, Duration::ZERO), 2, 50 * MS).times(), [MS, 51 * MS]);
}

#[test]
fn a_new_rate_applies_behind_what_is_queued() {
    let start = Instant::now();
    let mut link = Link::new(start, Conditions::wan(PACKET_PER_MS, 20 * MS), 1);
    link.offer(start, &mut packet(0));
    link.conditions.rate = Some(Rate::kbit(500));
    link.offer(start, &mut packet(1));
    assert_eq!(drain(link, start).times(), [11 * MS, 13 * MS]);
}

#[test]
fn lost_packets_have_used_the_bottleneck() {
    let counters = send(Conditions::wan(PACKET_PER_MS, 20 * MS).with_loss(0.2), 20_000, MS / 2).counters;
    assert_near(counters.overflowed, 10_000);
    assert_near(counters.lost, 2_000);
    assert_eq!(counters.offered, counters.overflowed + counters.lost + counters.delivered);
}

#[test]
fn bursts_have_the_share_and_length_asked_for() {
    let outcome = send(Conditions { loss: Loss::bursts(0.05, 8.0), ..Conditions::default() }, 200_000, MS);
    let bursts = outcome.numbers().windows(2).filter(|pair| pair[1] != pair[0] + 1).count();
    assert_near(outcome.counters.lost, 10_000);
    assert_near(bursts as u64, 10_000 / 8);
}

#[test]
fn the_seed_decides_which_packets_are_lost() {
    let survivors = |seed| send_seeded(Conditions::default().with_loss(0.1), 500, MS, seed).numbers();
    assert_eq!(survivors(7), survivors(7));
    assert_ne!(survivors(7), survivors(8));
}

#[test]
fn late_packets_are_overtaken() {
    let reordering = Reordering { share: 0.1, late_by: 5 * MS };
    let outcome = send(Conditions { reordering, ..Conditions::default() }, 10_000, MS);
    let delays = outcome.times().into_iter().zip(outcome.numbers()).map(|(time, number)| time - number * MS);
    let late = delays.filter(|delay| !delay.is_zero()).inspect(|delay| assert_eq!(*delay, 5 * MS));
    assert_near(late.count() as u64, 1_000);
    assert!(outcome.times().is_sorted() && !outcome.numbers().is_sorted());
}

#[test]
fn duplicates_follow_their_originals() {
    assert_eq!(send(Conditions { duplication: 1.0, ..Conditions::default() }, 2, MS).numbers(), [0, 0, 1, 1]);
}

#[test]
fn corruption_flips_one_bit_past_the_ethernet_header() {
    let outcome = send(Conditions { corruption: 1.0, ..Conditions::default() }, 500, MS);
    assert_eq!(outcome.arrivals.len(), 500);
    for ((_, frame), original) in outcome.arrivals.iter().zip((0..).map(packet)) {
        assert_eq!(frame[..14], original[..14]);
        assert_eq!(frame.iter().zip(original).map(|(a, b)| (a ^ b).count_ones()).sum::<u32>(), 1);
    }
}

#[test]
fn the_mtu_counts_the_ip_packet() {
    let too_big = |mtu| send(Conditions { mtu: Some(mtu), ..Conditions::default() }, 1, MS).counters.too_big;
    assert_eq!((too_big(111), too_big(110)), (0, 1));
}

#[test]
fn the_policer_passes_its_burst_and_then_its_rate() {
    let policer = Some(Policer { rate: PACKET_PER_MS, burst: 3 * 125 });
    let conditions = Conditions { policer, ..Conditions::default() };
    assert_eq!(send(conditions, 10, Duration::ZERO).numbers(), [0, 1, 2]);
    assert_near(send(conditions, 4_000, MS / 4).counters.policed, 3_000);
}

#[test]
fn packets_that_queue_past_the_threshold_are_marked() {
    let conditions = Conditions { ecn_threshold: Some(MS), ..Conditions::wan(PACKET_PER_MS, 20 * MS) };
    let outcome = send(conditions, 4, Duration::ZERO);
    assert_eq!(Vec::from_iter(outcome.arrivals.iter().map(|(_, frame)| frame[15])), [0b10, 0b10, 0b11, 0b11]);
    assert_eq!(outcome.counters.marked, 2);
}

#[test]
fn only_neighbour_discovery_survives_an_outage() {
    let start = Instant::now();
    let mut link = Link::new(start, Conditions { loss: Loss::OUTAGE, delay: MS, ..Conditions::default() }, 1);
    let mut arp = packet(1);
    arp[13] = 0x06;
    link.offer(start, &mut packet(0));
    link.offer(start, &mut arp);
    assert_eq!(drain(link, start).arrivals, [(MS, arp)]);
}
