//! Packets, sources and configurations that a gateway must turn away.

use std::fs;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::Path;

use longhaul_bench::load::MIB;
use longhaul_bench::{Config, Datapath, Family, PATIENCE, Route, Scratch, Site};

use crate::support::{
    Flow, Pair, Via, assert_new_flow_is_reset, assert_no_connection, await_drops, bare_lab, binary,
    on_both_datapaths, start_gateway,
};

const CONTROL: u32 = 1 << 31;

fn packet(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

/// A well-formed stream handshake.
fn handshake(request_type: i32, cookie: u32) -> Vec<u8> {
    packet(&[CONTROL, 0, 0, 0, 4, 1, 1000, 1500, 8192, request_type.cast_unsigned(), 77, cookie, 0, 0, 0, 0])
}

on_both_datapaths!(bad_packets_are_counted_and_get_no_reply);
fn bad_packets_are_counted_and_get_no_reply(datapath: Datapath) {
    let pair = Pair::on(Via::Bridge, datapath);
    let flow = pair.open_flow();
    let stranger = pair.lab.a.bind_udp(SocketAddr::new(pair.lab.a.ip(Family::V4), 0)).unwrap();
    stranger.connect(pair.route.crossing).unwrap();

    let no_such_socket = 0x0bad_1dea;
    let bad_packets = [
        ("malformed", b"short".to_vec()),
        ("malformed", handshake(1, 0)[..40].to_vec()),
        ("unknown_connection", packet(&[1000, 0, 0, no_such_socket, 42])),
        ("unknown_connection", packet(&[CONTROL | 5 << 16, 0, 0, no_such_socket, 0])),
        ("bad_cookie", handshake(-1, 0x1234_5678)),
        // A rendezvous opener, which a listener does not serve.
        ("unexpected", handshake(0, 0)),
    ];
    for (reason, bytes) in bad_packets {
        let before = pair.far.status().unwrap().drops[reason];
        stranger.send(&bytes).unwrap();
        await_drops(&pair.far, reason, before + 1);
        let series = format!("longhaul_packets_dropped_total{{reason=\"{reason}\"}}");
        assert!(pair.far.metric(&series).unwrap() > before as f64);
    }

    flow.exchange(MIB);
    assert_eq!(pair.far.status().unwrap().flows_open, 1);
    stranger.set_nonblocking(true).unwrap();
    assert_eq!(stranger.recv(&mut [0; 64]).map_err(|error| error.kind()), Err(ErrorKind::WouldBlock));
}

on_both_datapaths!(only_allowed_sources_get_through);
fn only_allowed_sources_get_through(datapath: Datapath) {
    let lab = bare_lab();
    let (allowed, refused) = (Route::to(&lab.b, Family::V4), Route::to(&lab.b, Family::V6));
    let allow = r#"sources = ["192.0.2.0/24", "2001:db8:ffff::/48"]"#;
    let far = allowed.far_bridge(Config::new(datapath)).append(allow);
    let far = start_gateway(&lab.b, &refused.far_bridge(far).append(allow));
    let _near = start_gateway(&lab.a, &refused.near_bridge(allowed.near_bridge(Config::new(datapath))));

    let target = lab.b.listen(refused.target).unwrap();
    assert_new_flow_is_reset(&lab.a, &refused);
    await_drops(&far, "source_not_allowed", 1);
    assert_no_connection(&target);

    Flow::open(&lab, &allowed).exchange(MIB);
}

#[test]
fn a_wrong_configuration_is_refused_with_file_line_and_remedy() {
    let bridge = "[[bridge]]\nlisten = \"tcp://127.0.0.1:7000\"\n";
    let mistakes = [
        ("[gateway]\ndatapath = \"xpd\"\n".to_owned(), 2, "xdp"),
        ("[gateway]\n\ndatapth = \"udp\"\n".to_owned(), 3, "datapath"),
        (format!("[gateway]\ndatapath = \"udp\"\n{bridge}to = \"127.0.0.1:9100\"\n"), 5, "udt://"),
    ];
    let scratch = Scratch::new().unwrap();
    let file = scratch.path("wrong.toml");
    for (text, line, remedy) in mistakes {
        fs::write(&file, text).unwrap();
        for subcommand in ["check", "run"] {
            let mut process = Site::HOST.spawn(binary(), [Path::new(subcommand), &file]).unwrap();
            assert!(!process.wait(PATIENCE).unwrap().success());
            let complaint = process.stderr();
            assert!(complaint.contains(&format!("wrong.toml:{line}")) && complaint.contains(remedy));
        }
    }
}
