//! Programs that accept streams under a name.

use std::net::Shutdown;

use longhaul_bench::require_root;

use super::*;
use crate::support::await_no_flows;

fn accept(gateway: &Gateway, name: &str) -> UnixStream {
    send(&gateway.api_socket(), &format!("POST /v1/services/{name}/accept HTTP/1.1\r\n\r\n"))
}

fn call_echo(pair: &Pair, words: &str) -> UnixStream {
    let client = send(&pair.near.api_socket(), &(connect_request("other", "@Echo") + words));
    client.shutdown(Shutdown::Write).unwrap();
    client
}

fn echo(mut stream: UnixStream) {
    assert_contains(&expect_head(&stream, 101), "\r\nLonghaul-Peer: other\r\n");
    let words = io::read_to_string(&stream).unwrap();
    stream.write_all(words.as_bytes()).unwrap();
}

#[test]
fn streams_and_accepts_wait_for_each_other() {
    require_root!();
    let pair = tunnel();
    let _another_service = accept(&pair.far, "other");
    let (gone, waiting) = (accept(&pair.far, "echo"), accept(&pair.far, "echo"));
    gone.shutdown(Shutdown::Both).unwrap();
    let client = call_echo(&pair, "first");
    echo(waiting);
    assert_eq!(expect_answer(client, 200), "first");

    let clients = ["a", "b", "c"].map(|words| (call_echo(&pair, words), words));
    clients.each_ref().map(|_| accept(&pair.far, "@ECHO")).into_iter().for_each(echo);
    clients.into_iter().for_each(|(client, words)| assert_eq!(expect_answer(client, 200), words));
    await_no_flows(&pair.far);
}

#[test]
fn a_stream_that_nobody_accepts_is_refused() {
    require_root!();
    let pair = tunnel();
    assert_contains(&expect_answer(call_echo(&pair, "anyone?"), 502), "accepts streams under that name");
    await_no_flows(&pair.far);
}

#[test]
fn a_forward_reaches_a_service_and_its_reset_is_an_error_there() {
    require_root!();
    let pair = Pair::tunnel(bare_lab(), Datapath::Udp, |plan| {
        plan.far.allow = vec!["@echo".into()];
        plan.near.forwards[0].1 = "@echo".into();
    });
    let mut service = accept(&pair.far, "echo");
    let mut client = pair.lab.a.connect(pair.route.entrance).unwrap();
    expect_head(&service, 101);
    service.write_all(b"!").unwrap();
    client.read_exact(&mut [0]).unwrap();
    assert_eq!(flows(&pair.far)[0]["target"], "@echo");

    socket2::SockRef::from(&client).set_linger(Some(std::time::Duration::ZERO)).unwrap();
    drop(client);
    assert_cut_off(service);
}

#[test]
fn an_accept_that_is_given_up_leaves_nothing_behind() {
    let gateway = lone_gateway("");
    let descriptors = || fs::read_dir(format!("/proc/{}/fd", gateway.process.id())).unwrap().count();
    let before = descriptors();
    let accepts: Vec<_> = (0..50).map(|_| accept(&gateway, "echo")).collect();
    longhaul_bench::wait_until("they wait", || Ok(descriptors() >= before + 40)).unwrap();
    drop(accepts);
    longhaul_bench::wait_until("they are gone", || Ok(descriptors() <= before)).unwrap();
}
