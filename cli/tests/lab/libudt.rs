//! Stock libudt as the peer, and Wireshark as a second opinion on the wire format.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::path::Path;
use std::sync::LazyLock;
use std::thread;
use std::time::Duration;

use longhaul_bench::libudt::{Program, Relay};
use longhaul_bench::load::{Digest, MIB, Payload};
use longhaul_bench::{
    Config, Datapath, Direction, Family, Gateway, INTERFACE, Lab, PATIENCE, Process, Protocol, Route,
    Scratch, Signal, Site, require_root,
};

use crate::support::{
    Flow, assert_ends_after, await_counter, await_no_flows, bare_lab, cases, emulated_lab, send, short_path,
    start_gateway, transfer,
};

const FILE_BYTES: u64 = 8 * MIB;

// Each is compiled once. Statics are never dropped, but scratch directories go with the process.
pub(crate) static RELAY: LazyLock<Relay> = LazyLock::new(|| Relay::compile().unwrap());
static SENDFILE: LazyLock<Program> = LazyLock::new(|| Program::example("sendfile").unwrap());
static RECVFILE: LazyLock<Program> = LazyLock::new(|| Program::example("recvfile").unwrap());

/// The end of a route that libudt takes.
#[derive(Clone, Copy)]
enum Stock {
    Client,
    Listener,
}

/// A route with the libudt relay at one end and a gateway at the other.
struct Mixed {
    gateway: Gateway,
    _relay: Process,
    route: Route,
}

impl Mixed {
    fn start(lab: &Lab, family: Family, stock: Stock, datapath: Datapath, bridge_keys: &str) -> Self {
        let (route, config) = (Route::to(&lab.b, family), Config::new(datapath));
        let (relay, site, config) = match stock {
            Stock::Client => (RELAY.start_near(&lab.a, &route), &lab.b, route.far_bridge(config)),
            Stock::Listener => (RELAY.start_far(&lab.b, &route), &lab.a, route.near_bridge(config)),
        };
        let gateway = start_gateway(site, &config.append(bridge_keys));
        Self { gateway, _relay: relay.unwrap(), route }
    }
}

cases!(data_crosses_both_ways:
    client_to_xdp(Stock::Client, Datapath::Xdp, Family::V4, 0.0),
    client_to_xdp_with_loss(Stock::Client, Datapath::Xdp, Family::V6, 0.01),
    client_to_udp(Stock::Client, Datapath::Udp, Family::V6, 0.0),
    client_to_udp_with_loss(Stock::Client, Datapath::Udp, Family::V4, 0.01),
    xdp_to_listener(Stock::Listener, Datapath::Xdp, Family::V6, 0.0),
    xdp_to_listener_with_loss(Stock::Listener, Datapath::Xdp, Family::V4, 0.01),
    udp_to_listener(Stock::Listener, Datapath::Udp, Family::V4, 0.0),
    udp_to_listener_with_loss(Stock::Listener, Datapath::Udp, Family::V6, 0.01),
);
fn data_crosses_both_ways(stock: Stock, datapath: Datapath, family: Family, loss: f64) {
    let lab = emulated_lab(short_path().with_loss(loss));
    let mixed = Mixed::start(&lab, family, stock, datapath, "");
    let Flow { client, server } = Flow::open(&lab, &mixed.route);
    transfer(&client, &server, 4 * MIB);
    transfer(&server, &client, 4 * MIB);
    for direction in [Direction::AToB, Direction::BToA] {
        assert_eq!(lab.link().counters(direction).lost > 0, loss > 0.0);
    }
}

cases!(the_model_controller_can_send_to_libudt:
    client(Stock::Client, Datapath::Udp),
    listener(Stock::Listener, Datapath::Xdp),
);
fn the_model_controller_can_send_to_libudt(stock: Stock, datapath: Datapath) {
    let lab = emulated_lab(short_path().with_loss(0.01));
    let mixed = Mixed::start(&lab, Family::V4, stock, datapath, r#"congestion = "model""#);
    Flow::open(&lab, &mixed.route).exchange(4 * MIB);
    await_counter(&mixed.gateway, "packets_retransmitted", 1);
}

cases!(xdp_takes_libudts_partial_checksums: client(Stock::Client), listener(Stock::Listener));
fn xdp_takes_libudts_partial_checksums(stock: Stock) {
    let lab = Lab::builder().keep_offloads().build().unwrap();
    let mixed = Mixed::start(&lab, Family::V4, stock, Datapath::Xdp, "");
    Flow::open(&lab, &mixed.route).exchange(FILE_BYTES);
    assert_eq!(mixed.gateway.status().unwrap().drops["bad_checksum"], 0);
}

#[test]
fn after_a_fin_replies_flow_until_libudt_falls_quiet() {
    require_root!();
    let lab = bare_lab();
    let mixed = Mixed::start(&lab, Family::V4, Stock::Listener, Datapath::Xdp, r#"close_delay = "3s""#);
    let Flow { client, mut server } = Flow::open(&lab, &mixed.route);
    thread::scope(|scope| {
        scope.spawn(|| {
            send(&client, MIB);
            client.shutdown(Shutdown::Write).unwrap();
        });
        assert_eq!(Digest::of((&server).take(MIB)).unwrap(), Payload::new(MIB).digest());
    });
    // Together these take longer than the close delay, which each of them must start afresh.
    for _ in 0..10 {
        thread::sleep(Duration::from_millis(400));
        server.write_all(b"reply").unwrap();
    }
    assert_eq!(io::read_to_string(&client).unwrap(), "reply".repeat(10));
    assert_ends_after(&server, 0);
    await_no_flows(&mixed.gateway);
}

#[test]
fn libudts_close_arrives_as_a_fin_behind_its_data() {
    require_root!();
    let lab = bare_lab();
    let mixed = Mixed::start(&lab, Family::V4, Stock::Client, Datapath::Xdp, "");
    let Flow { client, server } = Flow::open(&lab, &mixed.route);
    thread::scope(|scope| {
        scope.spawn(move || send(&client, FILE_BYTES));
        assert_ends_after(&server, FILE_BYTES);
    });
}

cases!(recvfile_fetches_from_sendfile: clean(Datapath::Udp, 0.0), with_loss(Datapath::Xdp, 0.01));
/// The gateway at site `a` turns UDT into TCP and back again, so both examples at `b` have it as their peer.
fn recvfile_fetches_from_sendfile(datapath: Datapath, loss: f64) {
    let lab = emulated_lab(short_path().with_loss(loss));
    let (inward, outward) = (Route::to(&lab.a, Family::V4), Route::to(&lab.b, Family::V4));
    let bridges = inward.far_bridge(Config::new(datapath)).tcp_to_udt(inward.target, outward.crossing);
    let _gateway = start_gateway(&lab.a, &bridges);

    let scratch = Scratch::new().unwrap();
    let (original, copy) = (scratch.path("original"), scratch.path("copy"));
    io::copy(&mut Payload::new(FILE_BYTES), &mut File::create(&original).unwrap()).unwrap();

    let mut server = SENDFILE.spawn(&lab.b, [outward.crossing.port().to_string()]).unwrap();
    lab.b.wait_for_port(&mut server, Protocol::Udp, outward.crossing.port()).unwrap();
    let (ip, port) = (inward.crossing.ip().to_string(), inward.crossing.port().to_string());
    let client = RECVFILE.spawn(&lab.b, [Path::new(&ip), Path::new(&port), &original, &copy]).unwrap();
    client.finish(2 * PATIENCE).unwrap();
    assert_eq!(Digest::of(File::open(copy).unwrap()).unwrap(), Payload::new(FILE_BYTES).digest());
}

#[test]
fn tshark_decodes_a_whole_conversation_as_udt() {
    require_root!();
    let lab = emulated_lab(short_path());
    let mixed = Mixed::start(&lab, Family::V4, Stock::Listener, Datapath::Xdp, r#"close_delay = "500ms""#);
    let scratch = Scratch::new().unwrap();
    let file = scratch.path("capture.pcapng");
    // AF_XDP traffic passes no tap, so the capture is made at libudt's site.
    let arguments = ["-q", "-i", INTERFACE, "-f", "udp", "-B", "16", "-w", file.to_str().unwrap()];
    let mut capture = lab.b.spawn("dumpcap", arguments).unwrap();
    capture.wait_until_ready(|capture| Ok(capture.stderr().contains("File: "))).unwrap();

    let flow = Flow::open(&lab, &mixed.route);
    lab.link().change(|link| *link = link.with_loss(0.02));
    flow.exchange(MIB);
    lab.link().change(|link| *link = link.with_loss(0.0));
    flow.client.shutdown(Shutdown::Write).unwrap();
    assert_ends_after(&flow.server, 0);

    // dumpcap discards what the kernel has not yet handed it, so it is stopped only when the end is on disk.
    let shutdown = [0x80, 5, 0, 0, 0, 0, 0, 0];
    capture.wait_until_ready(|_| Ok(fs::read(&file)?.windows(8).any(|bytes| bytes == shutdown))).unwrap();
    capture.signal(Signal::SIGINT).unwrap();
    capture.finish(PATIENCE).unwrap();

    assert_eq!(tshark(&file, "!udt || _ws.malformed || udp.checksum.status == 0", "frame.number"), "");
    let types = tshark(&file, &format!("ip.src == {}", lab.a.ip(Family::V4)), "udt.type");
    let types: BTreeSet<_> = types.lines().map(|code| code.trim_start_matches("0x0000000")).collect();
    for (code, name) in
        [("", "data"), ("0", "handshake"), ("2", "ACK"), ("3", "NAK"), ("5", "shutdown"), ("6", "ACK2")]
    {
        assert!(types.contains(code), "the gateway sent no {name} packet, only {types:?}");
    }
}

/// Prints one field of each packet that matches `filter`.
fn tshark(capture: &Path, filter: &str, field: &str) -> String {
    let mut command = Site::HOST.command("tshark");
    // Heuristics go first, or a random source port could be taken for some other protocol's.
    command.args(["-n", "-o", "udp.try_heuristic_first:TRUE", "-o", "udp.check_checksum:TRUE"]);
    command.args(["-Y", filter, "-T", "fields", "-e", field, "-r"]).arg(capture);
    Process::spawn(command).unwrap().finish(PATIENCE).unwrap()
}
