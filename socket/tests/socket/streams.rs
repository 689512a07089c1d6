use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::thread;
use std::time::Duration;

use longhaul_socket::{Congestion, ErrorCode, Kind, Setting, Socket, Status};

use crate::support::*;

fn read_all(mut socket: &Socket) -> Vec<u8> {
    let mut bytes = Vec::new();
    socket.read_to_end(&mut bytes).unwrap();
    bytes
}

/// Both ends send `len` bytes in writes of `piece`, and finish.
fn exchange((client, server): (Socket, Socket), len: usize, piece: usize) {
    let data = &pattern(len);
    thread::scope(|scope| {
        for mut end in [&client, &server] {
            scope.spawn(move || {
                data.chunks(piece).for_each(|piece| end.write_all(piece).unwrap());
                end.finish().unwrap();
            });
            scope.spawn(move || assert!(read_all(end) == *data));
        }
    });
}

#[test]
fn bulk_data_crosses_both_ways_at_once() {
    exchange(pair(Kind::Stream, &[]), 30_000_000, 100_000);
    exchange(pair(Kind::Stream, &[Setting::Congestion(Congestion::Model)]), 5_000_000, usize::MAX);
}

#[test]
fn small_writes_and_small_buffers_lose_nothing() {
    exchange(pair(Kind::Stream, &SMALL_BUFFERS), 500_000, 37);
    exchange(pair(Kind::Stream, &[Setting::Mss(76), Setting::SendBuffer(1)]), 1000, 100);
}

#[test]
fn an_ipv6_listener_serves_both_versions() {
    let listener = socket(Kind::Stream, &[]);
    listener.bind("[::]:0".parse().unwrap()).unwrap();
    listener.listen(1).unwrap();
    for ip in ["::1", "127.0.0.1"] {
        let (client, to) = (
            socket(Kind::Stream, &[]),
            SocketAddr::new(ip.parse().unwrap(), listener.local_addr().unwrap().port()),
        );
        client.connect(to).unwrap();
        let server = listener.accept().unwrap();
        assert_eq!((client.peer_addr().unwrap(), server.local_addr().unwrap()), (to, to));
        assert_eq!(server.peer_addr().unwrap(), client.local_addr().unwrap());
        exchange((client, server), 100_000, 100_000);
    }
}

#[test]
fn a_reply_can_follow_a_half_close() {
    let (mut client, mut server) = pair(Kind::Stream, &[]);
    client.write_all(b"question").unwrap();
    client.finish().unwrap();
    assert_eq!(client.write(b"more").unwrap_err().kind(), ErrorKind::BrokenPipe);
    assert_eq!(read_all(&server), b"question");
    server.write_all(b"answer").unwrap();
    drop(server);
    assert_eq!(read_all(&client), b"answer");
}

#[test]
fn a_stalled_reader_holds_the_writer_back_and_then_gets_everything() {
    let (client, server) = pair(Kind::Stream, &SMALL_BUFFERS);
    let sent = fill(&client, &server);
    assert!(sent <= 64 * 1456, "{sent}");
    client.set(Setting::SendTimeout(Some(BRIEFLY))).unwrap();
    assert_eq!([code(client.send(b"x")), code(client.wait_delivered())], [ErrorCode::TimedOut; 2]);
    // The lingering goes on without the socket.
    client.set(Setting::BlockingSend(false)).unwrap();
    client.close().unwrap();
    assert_eq!(client.status(), Status::Closing);
    assert_eq!(read_all(&server).len(), sent);
    wait_until(|| client.status() == Status::Closed);
}

#[test]
fn lingering_that_runs_out_never_looks_like_a_clean_end() {
    for linger in [Duration::ZERO, BRIEFLY] {
        let (client, mut server) = pair(Kind::Stream, &SMALL_BUFFERS);
        fill(&client, &server);
        client.set(Setting::Linger(linger)).unwrap();
        client.close().unwrap();
        assert_eq!(client.status(), Status::Closed);
        assert_eq!(server.read_to_end(&mut Vec::new()).unwrap_err().kind(), ErrorKind::ConnectionReset);
    }
}

#[test]
fn what_arrived_stays_readable_after_the_peer_has_closed() {
    let (mut client, server) = pair(Kind::Stream, &[]);
    client.write_all(&pattern(50_000)).unwrap();
    client.wait_delivered().unwrap();
    assert_eq!((client.unacknowledged(), server.unread()), (0, 50_000));
    drop(client);
    wait_until(|| server.status() == Status::Broken);
    assert_eq!([code(server.send(b"x")), code(server.statistics())], [ErrorCode::ConnectionLost; 2]);
    assert_eq!(read_all(&server), pattern(50_000));
}

#[test]
fn statistics_count_in_total_and_by_interval() {
    let (mut client, server) = pair(Kind::Stream, &[]);
    client.write_all(&pattern(100 * 1456)).unwrap();
    client.wait_delivered().unwrap();
    let first = client.take_statistics().unwrap();
    assert_eq!((first.total.sent - first.total.retransmitted, first.recent), (100, first.total));
    assert!(first.send_rate > 0.0 && first.total.acks_received > 0 && first.total.busy > Duration::ZERO);
    assert_eq!((first.gauges.mss, first.gauges.flight, first.send_room), (1500, 0, 8192 * 1456));
    let second = client.statistics().unwrap();
    assert_eq!((second.total.sent, second.recent.sent, second.send_rate), (first.total.sent, 0, 0.0));
    wait_until(|| server.statistics().unwrap().total.received >= 100);
    assert_eq!(server.statistics().unwrap().receive_room, (8192 - 100) * 1456);
}
