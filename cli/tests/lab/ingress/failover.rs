//! Several peers for a forward, and several addresses for a peer. Each test prints how long it took.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::{Duration, Instant};
use std::{fs, thread};

use longhaul_bench::load::MIB;
use longhaul_bench::{
    Conditions, Datapath, Family, Rate, Route, Signal, TunnelEnd, TunnelPlan, require_root,
};
use socket2::SockRef;

use super::support::{add_second_peer, add_tables, await_all_peers, await_new_flows};
use crate::support::{Flow, cases, emulated_lab, short_path, tunnel_plan};

fn dial(end: &mut TunnelEnd, addresses: [String; 2]) {
    end.dials = None;
    end.peer_lines.push(format!("address = {addresses:?}"));
}

cases!(a_forward_takes_the_first_peer_that_is_up: killed(Signal::SIGKILL), draining(Signal::SIGTERM));
fn a_forward_takes_the_first_peer_that_is_up(signal: Signal) {
    let lab = emulated_lab(short_path());
    let route = Route::to(&lab.b, Family::V4);
    let mut plan = tunnel_plan(&lab, &route, Datapath::Udp);
    let second_end = add_second_peer(&mut plan, &route);
    let (entrance, target) = (route.shifted(1).entrance, route.target);
    add_tables(
        &mut plan.near,
        &format!("[[forward]]\nlisten = '{entrance}'\npeer = ['other', 'second']\nto = '{target}'"),
    );
    let (_second, mut pair) = (second_end.start().unwrap(), plan.start().unwrap());
    await_all_peers(&pair.near);
    // This flow, by a forward of its own, keeps a draining gateway from stopping.
    let flow = Flow::open(&lab, &route);

    let target = lab.b.listen(target).unwrap();
    pair.far.process.signal(signal).unwrap();
    await_new_flows(&format!("{signal} to the first peer"), &lab.a, entrance, &target);
    if signal == Signal::SIGTERM {
        pair.near.wait_for_peer("draining").unwrap();
        flow.exchange(MIB);
    }

    pair.far.restart().unwrap();
    pair.far.wait_for_peer("up").unwrap();
    await_all_peers(&pair.near);
    await_new_flows("the first peer's return", &lab.a, entrance, &target);
    assert!(pair.far.status().unwrap().counters["flows_opened"] > 0);
}

/// How the first peer fails.
#[derive(Clone, Copy, PartialEq)]
enum Failure {
    Killed,
    /// It still delivers what it is sent, but its answers are lost.
    Muted,
}

cases!(flows_opened_before_a_failure_is_noticed_move_on_unless_they_have_sent_bytes:
    killed(Failure::Killed),
    muted(Failure::Muted),
);
fn flows_opened_before_a_failure_is_noticed_move_on_unless_they_have_sent_bytes(failure: Failure) {
    // On a busy machine the failure may be noticed before the bytes have left, which proves nothing about them.
    const ATTEMPTS: usize = 10;
    for _ in 0..ATTEMPTS {
        let (was_reset, delivered) = open_flows_just_after(failure);
        assert!(delivered.is_empty() || delivered == ["once"], "the target received {delivered:?}");
        let reached_first_peer = failure == Failure::Killed || !delivered.is_empty();
        if was_reset && reached_first_peer {
            return;
        }
    }
    panic!("in {ATTEMPTS} attempts, no flow was reset for having sent its bytes to the first peer");
}

/// Greets each connection, reads it to its end and echoes it. Once `listener` is shut down and every connection
/// has ended, it returns what those that sent anything have sent.
fn greet_and_echo(listener: TcpListener) -> Vec<String> {
    let serve = |mut server: TcpStream| {
        let mut received = Vec::new();
        // Bytes count even if their connection is then reset.
        _ = server.write_all(b"hello");
        _ = server.read_to_end(&mut received);
        _ = server.write_all(&received);
        String::from_utf8_lossy(&received).into_owned()
    };
    let connections = listener.incoming().map_while(Result::ok);
    let threads: Vec<_> = connections.map(|server| thread::spawn(move || serve(server))).collect();
    threads.into_iter().map(|thread| thread.join().unwrap()).filter(|text| !text.is_empty()).collect()
}

/// Opens two flows that send nothing, which must move on, and one that sends `once`. Returns whether that one was
/// reset, and what the target has received.
fn open_flows_just_after(failure: Failure) -> (bool, Vec<String>) {
    let lab = emulated_lab(Conditions::wan(Rate::mbit(200), Duration::from_millis(100)));
    let route = Route::to(&lab.b, Family::V4);
    let mut plan = tunnel_plan(&lab, &route, Datapath::Udp);
    let second_end = add_second_peer(&mut plan, &route);
    let (peers, target) = ("peer = ['other', 'second']", route.target);
    add_tables(&mut plan.near, &format!("[[forward]]\nlisten = '127.0.0.1:8000'\n{peers}\nto = '{target}'"));
    add_tables(&mut plan.near, &format!("[[proxy]]\nlisten = 'http://127.0.0.1:3128'\n{peers}"));
    // Only failing over can end these flows within the lab's patience.
    plan.near.peer_lines.insert(0, "outage_timeout = '1h'".into());
    let (second, mut pair) = (second_end.start().unwrap(), plan.start().unwrap());
    await_all_peers(&pair.near);
    let listener = lab.b.listen(target).unwrap();
    let accepting = listener.try_clone().unwrap();
    let server = thread::spawn(move || greet_and_echo(accepting));

    match failure {
        Failure::Killed => pair.far.process.kill().unwrap(),
        Failure::Muted => {
            let rule = format!("udp sport {} drop", route.crossing.port());
            let chain = format!("chain input {{ type filter hook input priority 0 ; {rule} ; }} ;");
            lab.a.run(&format!("nft table inet lab {{ {chain} }}")).unwrap();
        }
    }
    let failed = Instant::now();
    let [mut silent, mut proxied] =
        [8000, 3128].map(|port| lab.a.connect(Family::V4.loopback(port)).unwrap());
    write!(proxied, "CONNECT {target} HTTP/1.1\r\n\r\n").unwrap();
    let mut talker = lab.a.connect(Family::V4.loopback(8000)).unwrap();
    talker.write_all(b"once").unwrap();

    let mut answer = [0; 24];
    proxied.read_exact(&mut answer).unwrap();
    assert_eq!(&answer, b"HTTP/1.1 200 OK\r\n\r\nhello");
    silent.read_exact(&mut [0; 5]).unwrap();
    println!("flows opened at once went on {:.2?} after the failure, at 100 ms", failed.elapsed());

    let was_reset = match talker.read_exact(&mut [0; 5]) {
        Ok(()) => {
            // A flow that goes on must not have left its bytes with the first peer.
            talker.shutdown(Shutdown::Write).unwrap();
            assert_eq!(io::read_to_string(&talker).unwrap(), "once");
            false
        }
        Err(error) => {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset);
            true
        }
    };
    // A copy of the bytes by way of the second peer would have left before this flow.
    lab.a.connect(Family::V4.loopback(8000)).unwrap().read_exact(&mut [0; 5]).unwrap();
    drop((pair, second));
    SockRef::from(&listener).shutdown(Shutdown::Both).unwrap();
    (was_reset, server.join().unwrap())
}

#[test]
fn a_standby_with_the_same_key_takes_over_at_the_next_address() {
    require_root!();
    let lab = emulated_lab(short_path());
    let route = Route::to(&lab.b, Family::V4);
    let TunnelPlan { mut near, far } = tunnel_plan(&lab, &route, Datapath::Udp);
    let mut standby = tunnel_plan(&lab, &route, Datapath::Udp).far;
    (standby.listen, standby.peer_key) = (route.shifted(1).crossing, far.peer_key.clone());
    fs::copy(far.key.file(), standby.key.file()).unwrap();
    dial(&mut near, [&far, &standby].map(|end| end.listen.to_string()));
    let (mut active, near) = (far.start().unwrap(), near.start().unwrap());
    near.wait_for_peer("up").unwrap();
    Flow::open(&lab, &route).exchange(MIB);
    let _standby = standby.start().unwrap();

    let target = lab.b.listen(route.target).unwrap();
    active.process.kill().unwrap();
    await_new_flows("the active gateway was killed", &lab.a, route.entrance, &target);
}

cases!(open_flows_move_to_another_address_of_the_same_gateway: xdp(Datapath::Xdp), udp(Datapath::Udp));
fn open_flows_move_to_another_address_of_the_same_gateway(datapath: Datapath) {
    let lab = emulated_lab(short_path());
    let route = Route::to(&lab.b, Family::V4);
    lab.b.run("ip address add 192.0.2.22/24 dev wan0").unwrap();
    let mut plan = tunnel_plan(&lab, &route, datapath);
    plan.far.listen = "0.0.0.0:9100".parse().unwrap();
    dial(&mut plan.near, ["192.0.2.22:9100".into(), "192.0.2.23:9100".into()]);
    let pair = plan.start().unwrap();
    let flow = Flow::open(&lab, &route);

    let target = lab.b.listen(route.target).unwrap();
    lab.b.run("ip address add 192.0.2.23/24 dev wan0").unwrap();
    lab.b.run("ip address delete 192.0.2.22/24 dev wan0").unwrap();
    await_new_flows("the first address went", &lab.a, route.entrance, &target);
    flow.exchange(MIB);
    assert_eq!(pair.near.peer().unwrap().address, "192.0.2.23:9100".parse().ok());
}
