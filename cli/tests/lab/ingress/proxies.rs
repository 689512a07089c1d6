//! SOCKS5 and HTTP CONNECT.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use longhaul_bench::load::MIB;
use longhaul_bench::{Family, Scratch, require_root};

use super::support::{Tunnel, WebServer, add_tables, fetch};
use crate::support::{Flow, assert_reset, await_log};

const SOCKS5: u16 = 1080;
const HTTP: u16 = 3128;
const ANN: &[u8] = b"\x03ann\x06sesame";
const BOB: &[u8] = b"\x03bob\x09swordfish";
const CONNECT_TO_TARGET: &[u8] = b"\x05\x01\0\x01\x7f\0\0\x01\x1b\x59";

/// Both proxies, with these further keys.
fn proxies(keys: &str) -> String {
    let table =
        |scheme, port| format!("[[proxy]]\nlisten = '{scheme}://127.0.0.1:{port}'\npeer = 'other'\n{keys}\n");
    table("socks5", SOCKS5) + &table("http", HTTP)
}

fn connect(tunnel: &Tunnel, port: u16) -> TcpStream {
    tunnel.lab.a.connect(Family::V4.loopback(port)).unwrap()
}

#[track_caller]
fn assert_reads(mut stream: &TcpStream, expected: &[u8]) {
    let mut bytes = vec![0; expected.len()];
    stream.read_exact(&mut bytes).unwrap();
    assert_eq!(bytes.escape_ascii().to_string(), expected.escape_ascii().to_string());
}

fn log_in(tunnel: &Tunnel, login: &[u8]) -> TcpStream {
    let mut client = connect(tunnel, SOCKS5);
    client.write_all(&[b"\x05\x01\x02\x01", login].concat()).unwrap();
    assert_reads(&client, b"\x05\x02\x01\0");
    client
}

fn open_flow_as(tunnel: &Tunnel, login: &[u8], target: &TcpListener) -> Flow {
    let mut client = log_in(tunnel, login);
    client.write_all(CONNECT_TO_TARGET).unwrap();
    assert_reads(&client, b"\x05\0\0\x01\0\0\0\0\0\0");
    Flow { client, server: target.accept().unwrap().0 }
}

#[track_caller]
fn assert_fails(outcome: Result<String, String>, words: &str) {
    let complaint = outcome.unwrap_err();
    assert!(complaint.contains(words), "{complaint}");
}

#[test]
fn curl_reaches_what_the_peer_allows_and_is_told_why_not() {
    require_root!();
    let scratch = Scratch::new().unwrap();
    fs::write(scratch.path("hosts"), "127.0.0.1 service.test\n").unwrap();
    let mut tunnel = Tunnel::start(|plan| {
        add_tables(&mut plan.near, &proxies(""));
        plan.far.site = plan.far.site.with_hosts_file(&scratch.path("hosts")).unwrap();
        plan.far.allow = vec!["127.0.0.1:80-81".into(), "[::1]:80".into()];
    });
    let _server = WebServer::start(&tunnel.lab.b, "[::]:80");
    let socks5 = |url| fetch(&tunnel.lab.a, &format!("--proxy socks5h://127.0.0.1:{SOCKS5} {url}"));
    let http = |url| fetch(&tunnel.lab.a, &format!("--proxytunnel --proxy http://127.0.0.1:{HTTP} {url}"));

    for (url, reached) in
        [("127.0.0.1", "127.0.0.1:80"), ("[::1]", "[::1]:80"), ("service.test", "127.0.0.1:80")]
    {
        assert_eq!([socks5(url), http(url)], [Ok(reached.into()), Ok(reached.into())]);
    }
    for (url, socks5_says, http_says) in [("127.0.0.2", "(2)", "403"), ("127.0.0.1:81", "(5)", "502")] {
        assert_fails(socks5(url), socks5_says);
        assert_fails(http(url), http_says);
    }

    tunnel.far.process.signal(longhaul_bench::Signal::SIGTERM).unwrap();
    tunnel.near.wait_for_peer("down").unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| assert_fails(socks5("127.0.0.1"), "(3)"));
        assert_fails(http("127.0.0.1"), "503");
    });
}

#[test]
fn bytes_sent_behind_the_request_belong_to_the_flow() {
    require_root!();
    let tunnel = Tunnel::start(|plan| add_tables(&mut plan.near, &proxies("")));
    let target = tunnel.lab.b.listen(tunnel.route.target).unwrap();
    let dialogues: [(u16, &[u8], &[u8]); 2] = [
        (SOCKS5, b"\x05\x01\0\x05\x01\0\x01\x7f\0\0\x01\x1b\x59", b"\x05\0\x05\0\0\x01\0\0\0\0\0\0"),
        (HTTP, b"CONNECT 127.0.0.1:7001 HTTP/1.1\r\nHost: x\r\n\r\n", b"HTTP/1.1 200 OK\r\n\r\n"),
    ];
    for (port, request, reply) in dialogues {
        for piece_len in [1, 5, usize::MAX] {
            let mut client = connect(&tunnel, port);
            client.set_nodelay(true).unwrap();
            for piece in [request, b"early"].concat().chunks(piece_len) {
                client.write_all(piece).unwrap();
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
            let (mut server, _) = target.accept().unwrap();
            server.write_all(b"banner").unwrap();
            assert_reads(&server, b"early");
            assert_reads(&client, &[reply, b"banner"].concat());
            Flow { client, server }.exchange(MIB / 4);
        }
    }
}

#[test]
fn what_is_not_served_gets_an_answer_and_a_clean_close() {
    require_root!();
    let tunnel = Tunnel::start(|plan| add_tables(&mut plan.near, &proxies("")));
    let endless = format!("CONNECT a:1 HTTP/1.1\r\nPadding: {}", "x".repeat(20_000));
    let dialogues: [(u16, &[u8], &[u8]); 8] = [
        (SOCKS5, b"\x04\x01\0\x50\x7f\0\0\x01\0", b"\x05\xff"),
        (SOCKS5, b"\x05\x01\x01", b"\x05\xff"),
        (SOCKS5, b"\x05\x01\0\x05\x03\0\x01\0\0\0\0\0\0", b"\x05\0\x05\x07"),
        (SOCKS5, b"\x05\x01\0\x05\x01\0\x03\x04@ssh\0\x16", b"\x05\0\x05\x04"),
        (HTTP, b"GET http://a/ HTTP/1.1\r\n\r\n", b"HTTP/1.1 405"),
        (HTTP, b"CONNECT @ssh HTTP/1.1\r\n\r\n", b"HTTP/1.1 400"),
        (HTTP, b"\x05\x01\0", b"HTTP/1.1 400"),
        (HTTP, endless.as_bytes(), b"HTTP/1.1 431"),
    ];
    for (port, request, answer) in dialogues {
        let mut client = connect(&tunnel, port);
        client.write_all(request).unwrap();
        assert_reads(&client, answer);
        client.read_to_end(&mut Vec::new()).unwrap();
    }
    assert_eq!(tunnel.near.status().unwrap().counters["flows_opened"], 0);
}

#[test]
fn passwords_are_checked_and_a_reload_ends_a_removed_users_flows() {
    require_root!();
    let scratch = Scratch::new().unwrap();
    let users = scratch.path("users");
    fs::write(&users, "ann:sesame\nbob:swordfish\n").unwrap();
    let mut tunnel = Tunnel::start(|plan| {
        add_tables(&mut plan.near, &proxies(&format!("credentials_file = '{}'", users.display())));
        plan.far.allow.push("127.0.0.1:80".into());
    });
    let _server = WebServer::start(&tunnel.lab.b, "127.0.0.1:80");
    for (proxy, complaint) in
        [(format!("socks5://127.0.0.1:{SOCKS5}"), "(97)"), (format!("127.0.0.1:{HTTP}"), "407")]
    {
        let fetch_as =
            |login| fetch(&tunnel.lab.a, &format!("--proxytunnel --proxy {proxy} {login} 127.0.0.1"));
        assert_eq!(fetch_as("--proxy-user ann:sesame").as_deref(), Ok("127.0.0.1:80"));
        assert_fails(fetch_as("--proxy-user ann:swordfish"), complaint);
        assert_fails(fetch_as(""), complaint);
    }
    await_log(&tunnel.near, "password is wrong");

    let target = tunnel.lab.b.listen(tunnel.route.target).unwrap();
    let [ann, bob] = [ANN, BOB].map(|login| open_flow_as(&tunnel, login, &target));
    let mut bob_in_mid_handshake = log_in(&tunnel, BOB);

    fs::write(&users, "ann:sesame\n").unwrap();
    tunnel.reload_near();
    assert_reset(&bob.client);
    assert_reset(&bob.server);
    bob_in_mid_handshake.write_all(CONNECT_TO_TARGET).unwrap();
    assert_reset(&bob_in_mid_handshake);
    ann.exchange(MIB);

    tunnel.plan.near.peer_lines.clear();
    tunnel.reload_near();
    assert_reset(&ann.client);
    assert!(!["sesame", "swordfish"].iter().any(|secret| tunnel.near.process.stderr().contains(secret)));
}

#[test]
fn a_login_is_revoked_however_many_reloads_ago_it_was_used() {
    require_root!();
    let scratch = Scratch::new().unwrap();
    let users = scratch.path("users");
    let guarded = proxies(&format!("credentials_file = '{}'", users.display()));
    let reload = |tunnel: &mut Tunnel, tables: &str, logins: &str| {
        fs::write(&users, logins).unwrap();
        tunnel.plan.near.peer_lines = vec![tables.into()];
        let log = tunnel.reload_near();
        assert!(!log.contains("not reloaded"), "{log}");
    };
    let mut tunnel = Tunnel::start(|_| {});
    let target = tunnel.lab.b.listen(tunnel.route.target).unwrap();
    reload(&mut tunnel, &guarded, "ann:sesame\nbob:swordfish");
    let [ann, bob] = [ANN, BOB].map(|login| open_flow_as(&tunnel, login, &target));

    // For two reloads no file names either of them.
    (0..2).for_each(|_| reload(&mut tunnel, &proxies(""), ""));
    let anonymous = open_flow_as(&tunnel, BOB, &target);
    bob.exchange(1000);

    reload(&mut tunnel, &guarded, "ann:sesame\nbob:changed");
    assert_reset(&bob.client);
    assert_reset(&anonymous.client);
    ann.exchange(1000);

    reload(&mut tunnel, &guarded, "ann:sesame\nbob:swordfish");
    let bob = open_flow_as(&tunnel, BOB, &target);
    reload(&mut tunnel, &guarded, "bob:swordfish");
    assert_reset(&ann.client);
    bob.exchange(1000);

    // The proxy is gone, though its address still admits everyone.
    let forward = format!("[[forward]]\nlisten = '127.0.0.1:{SOCKS5}'\npeer = 'other'\nto = 'a:1'");
    reload(&mut tunnel, &forward, "bob:swordfish");
    assert_reset(&bob.client);
}
