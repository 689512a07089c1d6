//! Who may ask what, and what a bad client can do.

use std::os::unix::fs::MetadataExt;

use longhaul_bench::{Signal, require_root};

use super::*;

#[test]
fn the_sockets_have_their_owners_and_modes_and_go_with_the_gateway() {
    require_root!();
    let mut gateway = lone_gateway(
        "stream_socket = 'streams.sock'\nstream_socket_owner = 4321\nstream_socket_group = 'daemon'\n\
         stream_socket_mode = 620",
    );
    let sockets = [gateway.api_socket(), gateway.api_socket().with_file_name("streams.sock")];
    let access =
        |path: &PathBuf| fs::metadata(path).map(|file| (file.uid(), file.gid(), file.mode() & 0o777));
    let daemon = nix::unistd::Group::from_name("daemon").unwrap().unwrap().gid.as_raw();
    assert_eq!(sockets.each_ref().map(|path| access(path).unwrap()), [(0, 0, 0o660), (4321, daemon, 0o620)]);

    gateway.process.signal(Signal::SIGTERM).unwrap();
    assert!(gateway.process.wait(PATIENCE).unwrap().success());
    assert!(sockets.iter().all(|path| !path.exists()));
}

#[test]
fn the_stream_socket_opens_streams_and_nothing_else() {
    require_root!();
    let config = || Config::new(Datapath::Udp).gateway("stream_socket = 'streams.sock'");
    let family = longhaul_bench::Family::V4;
    let pair = Pair::configured(crate::support::Via::Tunnel, bare_lab(), family, config(), config());
    let socket = pair.near.api_socket().with_file_name("streams.sock");
    for line in ["GET /v1/status", "GET /v1/flows", "DELETE /v1/flows/1", "POST /v1/reload", "GET /metrics"] {
        assert_contains(&call(&socket, line, 403), "`api_socket`");
    }
    let _listener = pair.lab.b.listen(pair.route.target).unwrap();
    expect_head(send(&socket, &connect_request("other", pair.route.target)), 200);
}

#[test]
fn bad_requests_get_their_status() {
    let gateway = lone_gateway("");
    let socket = gateway.api_socket();
    for (line, status) in [
        ("GET /v2/status", 404),
        ("GET /v1/flows/7", 404),
        ("DELETE /v1/flows/7", 404),
        ("GET /v1/peers/nobody", 404),
        ("GET /v1/flows?peer=nobody", 404),
        ("DELETE /v1/flows/all", 400),
        ("GET /ready?pear=b", 400),
        ("POST /v1/services/a%0Ab/accept", 400),
        ("GET /v1/reload", 405),
        ("\u{1}\u{2}", 400),
        (&format!("GET /{}", "a".repeat(9000)), 431),
        (&format!("GET / HTTP/1.1\r\n{}Last:", "A: b\r\n".repeat(100)), 431),
    ] {
        let problem: Value = serde_json::from_str(&call(&socket, line, status)).unwrap();
        assert!(problem["error"].is_string(), "{problem}");
    }
    assert_eq!(call(&socket, "HEAD /v1/status", 200), "");
    expect_answer(send(&socket, "POST /v1/reload HTTP/1.1\r\nContent-Length: 2\r\n\r\n{}"), 200);
}

#[test]
fn stuck_clients_give_way_and_are_dismissed() {
    let gateway = lone_gateway("");
    let stuck: Vec<_> = (0..300).map(|_| send(&gateway.api_socket(), "GET /v1/sta")).collect();
    gateway.status().unwrap();
    // The oldest was cut off to make room, without the answer that the time limit gives.
    assert_eq!(io::read_to_string(&stuck[0]).unwrap_or_default(), "");
    expect_answer(&stuck[299], 408);
}
