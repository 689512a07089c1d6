use std::thread;

use longhaul_socket::{Delivery, ErrorCode, Kind, Setting};

use crate::support::*;

const IN_ORDER: Delivery = Delivery { ttl: None, in_order: true };

#[test]
fn messages_keep_their_boundaries_up_to_the_size_of_the_buffers() {
    let (client, server) = pair(Kind::Messages, &SMALL_BUFFERS);
    let sizes = [1, 1455, 1456, 1457, 3, 32 * 1456, 1, 1, 32 * 1456, 31 * 1456 + 1, 9000].repeat(10);
    thread::scope(|scope| {
        scope.spawn(|| {
            sizes.iter().for_each(|&size| client.send_message(&pattern(size), IN_ORDER).unwrap());
            client.close().unwrap();
        });
        let mut buffer = vec![0; 100_000];
        for &size in sizes.iter().chain(&[0]) {
            let len = server.recv_message(&mut buffer).unwrap();
            assert!(buffer[..len] == pattern(size), "{len} bytes for {size}");
        }
    });
}

#[test]
fn what_does_not_fit_is_refused_or_cut_as_the_manual_says() {
    let listener = listener(Kind::Messages, &SMALL_BUFFERS);
    let client = socket(Kind::Messages, &[Setting::SendBuffer(100 * 1472)]);
    client.connect(listener.local_addr().unwrap()).unwrap();
    let (server, mut buffer) = (listener.accept().unwrap(), vec![0; 200_000]);
    assert_eq!(code(client.send_message(&pattern(100 * 1456 + 1), IN_ORDER)), ErrorCode::MessageTooLarge);
    for message in [&b"longer than the read"[..], b"", &pattern(60 * 1456), b"last"] {
        client.send_message(message, IN_ORDER).unwrap();
    }
    for (room, expected) in [(6, &b"longer"[..]), (200_000, &pattern(32 * 1456)), (200_000, b"last")] {
        let len = server.recv_message(&mut buffer[..room]).unwrap();
        assert!(buffer[..len] == *expected, "{len}");
    }
}

#[test]
fn tiny_messages_to_a_stalled_reader_take_bounded_memory() {
    let (client, server) = pair(Kind::Messages, &SMALL_BUFFERS);
    client.set(Setting::SendTimeout(Some(10 * BRIEFLY))).unwrap();
    let sent = (0..5000).take_while(|_| client.send_message(b"x", Delivery::default()).is_ok()).count();
    assert!(sent < 2000, "{sent}");
    (0..sent).for_each(|_| assert_eq!(server.recv_message(&mut [0; 9]).unwrap(), 1));
}
