use std::time::Duration;

use super::*;
use crate::emulator::trace::{self, Playback};
use crate::emulator::{DelaySteps, Policer, Rate, Reordering};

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

    /// Of packets that were sent a millisecond apart.
    fn delays(&self) -> Vec<Duration> {
        self.times().into_iter().zip(self.numbers()).map(|(time, number)| time - number * MS).collect()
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
    let delays = outcome.delays().into_iter();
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

#[test]
fn jitter_spans_its_range_and_keeps_order() {
    let outcome = send(Conditions { jitter: 30 * MS, ..Conditions::default() }, 20_000, MS);
    let mut delays = outcome.delays();
    delays.sort();
    assert!(outcome.numbers().is_sorted());
    assert!(delays[2_000] < 8 * MS && delays[18_000] > 22 * MS && delays[19_999] <= 30 * MS);
}

#[test]
fn the_delay_steps_up_and_down_and_keeps_order() {
    let delay_steps = DelaySteps { by: 2 * MS, every: 3 * MS };
    let outcome = send(Conditions { delay_steps, ..Conditions::default() }, 9, MS);
    assert_eq!(outcome.delays(), [0, 0, 0, 2, 2, 2, 1, 0, 0].map(|ms| ms * MS));
}

#[test]
fn clumped_packets_arrive_together() {
    let outcome = send(Conditions { clumping: 3 * MS, ..Conditions::default() }, 6, MS);
    assert_eq!(outcome.times(), [0, 3, 3, 3, 6, 6].map(|ms| ms * MS));
}

#[test]
fn a_detour_delays_only_its_port() {
    let start = Instant::now();
    let mut link = Link::new(start, Conditions::wan(PACKET_PER_MS, 20 * MS), 1);
    link.detours.insert(7, 50 * MS);
    for (number, ports) in [(0, [0, 7, 0, 9]), (1, [0, 8, 0, 9]), (2, [0, 9, 0, 7])] {
        let mut frame = packet(number);
        frame[23] = 17;
        frame[34..38].copy_from_slice(&ports);
        link.offer(start, &mut frame);
    }
    let outcome = drain(link, start);
    assert_eq!((outcome.numbers(), outcome.times()), (vec![1, 0, 2], vec![12 * MS, 61 * MS, 63 * MS]));
}

fn under_codel(codel: CoDel) -> Conditions {
    Conditions { codel: Some(codel), queue: 1000 * MS, ..Conditions::wan(PACKET_PER_MS, Duration::ZERO) }
}

#[test]
fn codel_waits_an_interval_and_then_signals_ever_more_often() {
    // Packet n reaches the head after n ms. The 13th is the first to wait longer than a full frame takes.
    let outcome = send(under_codel(CoDel::Marking), 400, Duration::ZERO);
    let marked = outcome.arrivals.iter().zip(0..).filter(|((_, frame), _)| frame[15] == 0b11);
    assert_eq!(Vec::from_iter(marked.map(|(_, number)| number)), [113, 213, 284, 342, 392]);

    let outcome = send(under_codel(CoDel::Dropping), 400, Duration::ZERO);
    assert_eq!((outcome.counters.overflowed, outcome.counters.marked), (5, 0));
    assert_eq!(outcome.times().last(), Some(&(395 * MS)), "what it drops takes none of the link");
}

#[test]
fn codel_lets_a_short_burst_through() {
    assert_eq!(send(under_codel(CoDel::Dropping), 100, Duration::ZERO).counters.overflowed, 0);
}

#[test]
fn a_middlebox_drops_or_overwrites_ecn() {
    let through = |fault| send(Conditions { ecn_fault: Some(fault), ..Conditions::default() }, 1, MS);
    assert_eq!(through(EcnFault::Drop).counters.filtered, 1);
    assert_eq!([0, 1, 3].map(|bits| through(EcnFault::Overwrite(bits)).arrivals[0].1[15]), [0, 1, 3]);
}

/// Offers IP packets, each given by its millisecond and its length, to a queue of three.
fn replay(down: &str, delay: Option<&str>, offset: Duration, packets: &[(u32, usize)]) -> Outcome {
    let start = Instant::now();
    let playback = Playback::new(start, &trace::tests::load(down, delay).unwrap(), offset);
    let mut link = Link::new(start, Conditions::default(), 1);
    link.variation.recorded = Some(playback.clone());
    link.trace = Some(TraceQueue::new(playback, 3));
    for &(ms, length) in packets {
        let mut frame = packet(0);
        frame.resize(frame::ETHERNET_HEADER + length, 0);
        link.offer(start + ms * MS, &mut frame);
    }
    drain(link, start)
}

#[test]
fn a_trace_sends_at_its_lines_and_repeats() {
    let outcome = replay("2\n2\n10\n", None, Duration::ZERO, &[[(0, 1500); 4], [(25, 1500); 4]].concat());
    assert_eq!(outcome.times(), [2, 2, 10, 30, 32, 32].map(|ms| ms * MS));
    assert_eq!((outcome.counters.overflowed, outcome.counters.waited), (2, 33 * MS));
}

#[test]
fn small_packets_share_a_line_of_a_trace() {
    assert_eq!(replay("5\n", None, Duration::ZERO, &[(0, 700); 3]).times(), [5 * MS, 5 * MS, 10 * MS]);
}

#[test]
fn a_recorded_delay_is_followed_from_the_offset_and_keeps_order() {
    let outcome = replay("1\n", Some("3\n30\n5\n"), 10 * MS, &[(0, 1500), (10, 1500), (29, 1500)]);
    assert_eq!(outcome.times(), [30 * MS, 30 * MS, 32 * MS]);
}
