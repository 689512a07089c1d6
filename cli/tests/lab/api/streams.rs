//! CONNECT.

use std::net::{Shutdown, TcpStream};
use std::thread;
use std::time::Duration;

use longhaul_bench::load::{Digest, MIB, Payload};
use longhaul_bench::{Signal, require_root};
use socket2::SockRef;

use super::*;
use crate::support::{await_counter, await_log, await_no_flows, cases, on_both_datapaths};

/// The two ends of a stream that CONNECT has opened.
fn open(pair: &Pair) -> (UnixStream, TcpStream) {
    let listener = pair.lab.b.listen(pair.route.target).unwrap();
    let client = send(&pair.near.api_socket(), &connect_request("other", pair.route.target));
    expect_head(&client, 200);
    let (server, _) = listener.accept().unwrap();
    SockRef::from(&listener).shutdown(Shutdown::Both).unwrap();
    (client, server)
}

on_both_datapaths!(a_stream_carries_bytes_each_way_and_closes_by_halves);
fn a_stream_carries_bytes_each_way_and_closes_by_halves(datapath: Datapath) {
    let pair = Pair::tunnel(bare_lab(), datapath, |_| ());
    let (client, server) = open(&pair);
    thread::scope(|scope| {
        scope.spawn(|| {
            io::copy(&mut Payload::new(4 * MIB), &mut &client).unwrap();
            client.shutdown(Shutdown::Write).unwrap();
            assert_eq!(Digest::of(&client).unwrap(), Payload::new(3 * MIB).digest());
        });
        assert_eq!(Digest::of(&server).unwrap(), Payload::new(4 * MIB).digest());
        io::copy(&mut Payload::new(3 * MIB), &mut &server).unwrap();
        server.shutdown(Shutdown::Write).unwrap();
    });

    let (mut client, server) = open(&pair);
    server.shutdown(Shutdown::Write).unwrap();
    assert_eq!(io::read_to_string(&client).unwrap(), "");
    client.write_all(b"after the end").unwrap();
    drop(client);
    assert_eq!(io::read_to_string(&server).unwrap(), "after the end");
    await_counter(&pair.near, "flows_finished", 2);
}

#[test]
fn a_request_may_come_in_pieces_with_data_and_an_end_behind_it() {
    require_root!();
    let pair = tunnel();
    let listener = pair.lab.b.listen(pair.route.target).unwrap();
    let bytes = connect_request("OTHER", pair.route.target) + "early";
    for piece in [1, bytes.len() - "\nearly".len(), bytes.len()] {
        let mut client = send(&pair.near.api_socket(), "");
        for piece in bytes.as_bytes().chunks(piece) {
            client.write_all(piece).unwrap();
            thread::sleep(Duration::from_millis(1));
        }
        client.shutdown(Shutdown::Write).unwrap();
        let (mut server, _) = listener.accept().unwrap();
        assert_eq!(io::read_to_string(&server).unwrap(), "early");
        server.write_all(b"late").unwrap();
        drop(server);
        // Reading only now shows that a clean end stays clean after the gateway has closed its socket.
        await_no_flows(&pair.near);
        assert_eq!(expect_answer(client, 200), "late");
    }
}

enum Cut {
    TargetResets,
    OperatorCloses,
    GatewayIsKilled,
}

cases!(a_stream_that_is_cut_off_is_an_error_and_not_an_end:
    by_its_target(Cut::TargetResets),
    by_the_operator(Cut::OperatorCloses),
    by_a_kill(Cut::GatewayIsKilled),
);
fn a_stream_that_is_cut_off_is_an_error_and_not_an_end(cut: Cut) {
    let mut pair = tunnel();
    let (mut silent, mut talker, mut finished) = (open(&pair), open(&pair), open(&pair));
    for (client, server) in [&mut talker, &mut finished] {
        client.write_all(b"ping").unwrap();
        server.read_exact(&mut [0; 4]).unwrap();
    }
    finished.0.shutdown(Shutdown::Write).unwrap();
    assert_eq!(io::read_to_string(&finished.1).unwrap(), "");
    silent.1.write_all(b"half of an ans").unwrap();

    let (clients, servers): (Vec<_>, Vec<_>) = [silent, talker, finished].into_iter().unzip();
    match cut {
        Cut::TargetResets => {
            servers
                .into_iter()
                .for_each(|server| SockRef::from(&server).set_linger(Some(Duration::ZERO)).unwrap());
        }
        Cut::OperatorCloses => flows(&pair.near).iter().for_each(|flow| {
            call(&pair.near.api_socket(), &format!("DELETE /v1/flows/{}", flow["id"]), 204);
        }),
        Cut::GatewayIsKilled => pair.near.process.kill().unwrap(),
    }
    clients.into_iter().for_each(assert_cut_off);
}

#[test]
fn each_refusal_has_its_status_and_says_why() {
    require_root!();
    let mut pair = tunnel();
    let (socket, target) = (pair.near.api_socket(), pair.route.target);
    for (request, status, why) in [
        (connect_request("other", "127.0.0.1:1"), 403, "`allow`"),
        (connect_request("other", "127.0.0.1:1") + "early data", 403, "`allow`"),
        (connect_request("other", "@unlisted"), 403, "`allow`"),
        (connect_request("other", target), 502, "refused"),
        (connect_request("nobody", target), 404, "no peer is named"),
        (connect_request("other", "no-port"), 400, "HOST:PORT"),
        (connect_request("other\r\nContent-Length: 1", target), 400, "body"),
        (format!("CONNECT {target} HTTP/1.1\r\n\r\n"), 400, "Longhaul-Peer"),
    ] {
        assert_contains(&expect_answer(send(&socket, &request), status), why);
    }

    let _holds_up_the_drain = open(&pair);
    pair.near.process.signal(Signal::SIGTERM).unwrap();
    await_log(&pair.near, "draining");
    assert_contains(&expect_answer(send(&socket, &connect_request("other", target)), 503), "draining");
}

#[test]
fn a_peer_that_is_down_is_unavailable_or_passed_over() {
    require_root!();
    let absent = longhaul_bench::Key::generate(binary()).unwrap().public;
    let pair = Pair::tunnel(bare_lab(), Datapath::Udp, |plan| {
        plan.near.peer_lines.push(format!("[[peer]]\nname = 'absent'\npublic_key = '{absent}'"));
    });
    let (socket, target) = (pair.near.api_socket(), pair.route.target);
    let _listener = pair.lab.b.listen(target).unwrap();
    let hopeless = send(&socket, &connect_request("absent", target));
    expect_head(send(&socket, &connect_request("absent\r\nLonghaul-Peer: other", target)), 200);
    assert_contains(&expect_answer(hopeless, 503), "through absent");
}
