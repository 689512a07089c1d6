//! The TCP leg: bytes, closes and resets, in both directions.

use std::io::Write;
use std::net::Shutdown;

use socket2::SockRef;

use super::*;

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8).collect()
}

fn open() -> (Rig, TcpStream, usize) {
    let mut rig = Rig::new();
    let (client, key) = rig.open(on(LANE), details("target:1"));
    (rig, client, key)
}

#[test]
fn each_direction_ends_by_itself_after_its_bytes() {
    let (mut rig, mut client, key) = open();
    client.write_all(&pattern(30_500)).unwrap();
    client.shutdown(Shutdown::Write).unwrap();
    rig.run_until(|rig| rig.stream.is_finished);
    assert_eq!(rig.stream.bytes(), pattern(30_500));
    assert!(rig.stream.written.iter().all(|packet| packet.headroom() == 316 && packet.len() <= PER_PACKET));
    assert_eq!(rig.flows.len(), 1);

    rig.stream.deliver(b"the answer");
    rig.stream.ending = Some(Ending::Finished);
    rig.flows.wake(key);
    rig.run_until(|rig| rig.stream.released == [None]);
    assert_eq!(read_to_end(&client), (b"the answer".to_vec(), false));
    rig.stream.written.clear();
    assert_eq!(rig.runtime.pool.available(), FRAMES);
}

#[test]
fn it_reads_no_more_than_the_stream_has_room_for() {
    let (mut rig, mut client, key) = open();
    rig.stream.room = 2500;
    client.write_all(&pattern(9000)).unwrap();
    rig.run_until(|rig| rig.stream.room == 0);
    rig.run_a_while();
    assert_eq!(rig.stream.bytes(), pattern(2500));
    assert!(!rig.flows.has_work());

    rig.stream.room = 100_000;
    rig.flows.offer(key, &rig.stream);
    rig.run_until(|rig| rig.stream.bytes() == pattern(9000));
}

#[test]
fn without_frames_it_asks_once_and_waits_to_be_fed() {
    let (mut rig, mut client, key) = open();
    rig.frames.left = 0;
    client.write_all(b"hello").unwrap();
    rig.run_a_while();
    assert_eq!((&rig.frames.waiting[..], rig.stream.written.len()), (&[key][..], 0));
    assert!(!rig.flows.has_work());

    rig.frames.left = 100;
    rig.flows.feed(key);
    rig.run_until(|rig| rig.stream.bytes() == b"hello");
}

#[test]
fn a_clients_reset_follows_its_bytes_and_is_never_a_clean_end() {
    let (mut rig, mut client, _) = open();
    client.write_all(b"last words").unwrap();
    SockRef::from(&client).set_linger(Some(Duration::ZERO)).unwrap();
    drop(client);
    rig.run_until(|rig| rig.stream.released == [Some(Failure::Reset)]);
    assert_eq!((rig.stream.bytes(), rig.stream.is_finished), (b"last words".to_vec(), false));
}

#[test]
fn a_cut_stream_delivers_what_has_arrived_and_then_resets() {
    let (mut rig, client, _) = open();
    rig.stream.deliver(b"part of it");
    rig.stream.ending = Some(Ending::Cut(Failure::TimedOut));
    rig.run_until(|rig| rig.stream.inbox.is_empty());
    // It looks again on a timer until the client has acknowledged all.
    for _ in 0..10_000 {
        if rig.flows.len() > 0 {
            rig.advance(Duration::from_millis(1));
        }
        rig.turn();
        if rig.flows.len() == 0 {
            break;
        }
    }
    rig.turn();
    assert_eq!(rig.stream.released, [Some(Failure::TimedOut)]);
    assert_eq!(read_to_end(&client), (b"part of it".to_vec(), true));
}

#[test]
fn a_reader_that_pauses_has_its_data_spilled_and_holds_up_a_reset_only_for_a_while() {
    let (mut rig, _client, key) = open();
    rig.stream.deliver(&pattern(32 << 20));
    rig.run_until(|rig| !rig.flows.has_work() && rig.stream.inbox.len() < 32 << 20);
    assert_eq!(rig.stream.spills, 0);
    for _ in 0..100 {
        rig.advance(Duration::from_millis(50));
        rig.turn();
    }
    assert!(rig.stream.spills > 0 && !rig.stream.inbox.is_empty());

    rig.stream.ending = Some(Ending::Cut(Failure::Reset));
    rig.flows.wake(key);
    rig.run_a_while();
    assert_eq!(rig.flows.len(), 1);
    for _ in 0..100 {
        rig.advance(Duration::from_secs(1));
        rig.turn();
    }
    assert_eq!(rig.stream.released, [Some(Failure::Reset)]);
}
