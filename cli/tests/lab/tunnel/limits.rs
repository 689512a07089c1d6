//! Limits on memory and on rate, and the choice of controller.

use std::io::{ErrorKind, Write};
use std::thread;
use std::time::{Duration, Instant};

use longhaul_bench::load::MIB;
use longhaul_bench::{Config, Datapath, Family, TunnelEnd};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::support::{
    Flow, Pair, Via, bare_lab, cases, emulated_lab, on_both_datapaths, session, short_path, transfer,
};

on_both_datapaths!(a_thousand_stalled_readers_stay_within_the_budget);
fn a_thousand_stalled_readers_stay_within_the_budget(datapath: Datapath) {
    const BUDGET: u64 = 64 * MIB;
    /// The budget is for packet buffers. This is for code, stacks, rings and tables.
    const OVERHEAD: u64 = 24 * MIB;
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files).unwrap();
    let lab = bare_lab();
    // Or the kernel would buffer gigabytes before the gateways felt anything.
    for site in [&lab.a, &lab.b] {
        site.sysctl("net/ipv4/tcp_rmem", "4096 32768 32768").unwrap();
        site.sysctl("net/ipv4/tcp_wmem", "4096 32768 32768").unwrap();
    }
    let config = Config::new(datapath).gateway(&format!("memory = \"{BUDGET}B\""));
    let pair = Pair::configured(Via::Tunnel, lab, Family::V4, config.clone(), config);

    let stalled: Vec<_> = (0..1000).map(|_| pair.open_flow()).collect();
    let written = write_until_held_back(&stalled, 16 * BUDGET);
    assert!(written > BUDGET, "only {written} bytes were taken, which cannot strain the budget");

    pair.open_flow().exchange(16 * MIB);
    assert!(session(&pair.far).buffered_bytes > 0);
    for gateway in pair.gateways() {
        let (buffered, resident) = (session(gateway).buffered_bytes, gateway.process.peak_memory().unwrap());
        assert!(
            buffered <= BUDGET && resident <= BUDGET + OVERHEAD,
            "{buffered} buffered, {resident} resident"
        );
        assert_eq!(gateway.status().unwrap().counters["flows_reset"], 0);
    }
}

/// Writes to every client until none has taken anything for a second. Returns how much they took.
fn write_until_held_back(flows: &[Flow], limit: u64) -> u64 {
    flows.iter().for_each(|flow| flow.client.set_nonblocking(true).unwrap());
    let (block, mut written, mut last_progress) = ([7; 1 << 16], 0, Instant::now());
    while last_progress.elapsed() < Duration::from_secs(1) {
        for flow in flows {
            match (&flow.client).write(&block) {
                Ok(count) => (written, last_progress) = (written + count as u64, Instant::now()),
                Err(error) => assert_eq!(error.kind(), ErrorKind::WouldBlock),
            }
        }
        assert!(written < limit, "the senders are never held back");
        thread::sleep(Duration::from_millis(20));
    }
    written
}

cases!(a_rate_is_not_exceeded:
    peer(Datapath::Xdp, |end| &mut end.peer_lines, "max_rate"),
    forward(Datapath::Udp, |end| &mut end.forward_lines, "max_rate"),
    fixed(Datapath::Udp, |end| &mut end.peer_lines, "congestion = \"fixed\"\nrate"),
);
fn a_rate_is_not_exceeded(datapath: Datapath, table: fn(&mut TunnelEnd) -> &mut Vec<String>, key: &str) {
    const BITS_PER_SECOND: u64 = 40_000_000;
    const BYTES_PER_FLOW: u64 = 4 * MIB;
    /// For the burst with which a pacer may begin.
    const TOLERANCE: f64 = 1.1;
    let line = format!("{key} = \"{}Mbit/s\"", BITS_PER_SECOND / 1_000_000);
    let pair = Pair::tunnel(bare_lab(), datapath, |plan| table(&mut plan.near).push(line));
    // Two, because the limit is on their sum.
    let flows = [pair.open_flow(), pair.open_flow()];

    let start = Instant::now();
    thread::scope(|scope| {
        for flow in &flows {
            scope.spawn(|| transfer(&flow.client, &flow.server, BYTES_PER_FLOW));
        }
    });
    let rate = (2 * 8 * BYTES_PER_FLOW) as f64 / start.elapsed().as_secs_f64();
    assert!(rate <= TOLERANCE * BITS_PER_SECOND as f64, "{rate:.0} bit/s");
}

cases!(the_other_controllers_carry_data_through_loss:
    fixed(Datapath::Xdp, "congestion = \"fixed\"\nrate = \"100Mbit/s\""),
    udt(Datapath::Udp, "congestion = \"udt\""),
);
fn the_other_controllers_carry_data_through_loss(datapath: Datapath, lines: &str) {
    let pair =
        Pair::tunnel(emulated_lab(short_path().with_loss(0.01)), datapath, |plan| plan.add_peer_line(lines));
    pair.open_flow().exchange(4 * MIB);
}
