//! `longhaul-bench serve` and `run`, between two sites.

use std::time::Duration;

use longhaul_bench::{Conditions, Family, Lab, Loss, PATIENCE, Process, Protocol, Rate, require_root};
use serde_json::Value;

const BINARY: &str = env!("CARGO_BIN_EXE_longhaul-bench");

fn serve(lab: &Lab, options: &str) -> Process {
    let mut server = lab.b.spawn(BINARY, format!("serve {options}").split_whitespace()).unwrap();
    lab.b.wait_for_port(&mut server, Protocol::Tcp, 9700).unwrap();
    server
}

fn run(lab: &Lab, family: Family, options: &str) -> anyhow::Result<String> {
    let line = format!("run {} --seconds 1 {options}", lab.b.ip(family));
    lab.a.spawn(BINARY, line.split_whitespace())?.finish(PATIENCE)
}

fn report(lab: &Lab, family: Family, options: &str) -> Value {
    serde_json::from_str(&run(lab, family, &format!("--json {options}")).unwrap()).unwrap()
}

#[test]
fn one_server_serves_tunnels_and_raw_datagrams_both_ways() {
    require_root!();
    let lab = Lab::builder().queues(2).build().unwrap();
    let _server = serve(&lab, "--datapath xdp --cores 0,1");

    let text = run(&lab, Family::V4, "--datapath udp --rate 50M").unwrap();
    assert!(
        text.contains("sender: udp, 1 worker; receiver: xdp-copy, 2 workers") && text.contains("p99"),
        "{text}"
    );

    for (family, options) in [(Family::V6, "--streams 4"), (Family::V4, "--raw")] {
        let report = report(&lab, family, &format!("--reverse --rate 50M {options}"));
        assert_eq!((&report["sender"]["workers"], &report["receiver"]["workers"]), (&2.into(), &1.into()));
        // The rate is a limit, however slow the machine.
        assert!((1.0..60e6).contains(&report["total"]["bits_per_second"].as_f64().unwrap()), "{report}");
        assert_eq!(report["latency_microseconds"].is_null(), options == "--raw");
    }
}

#[test]
fn a_lossy_path_shows_in_retransmissions_and_its_delay_in_the_latency() {
    require_root!();
    let path =
        Conditions { loss: Loss::Random(0.05), ..Conditions::wan(Rate::mbit(50), Duration::from_millis(20)) };
    let lab = Lab::builder().link(path).build().unwrap();
    let _server = serve(&lab, "--one-off");
    let report = report(&lab, Family::V4, "--omit 1");
    assert!(report["total"]["retransmissions"].as_u64() > Some(0), "{report}");
    assert!(report["latency_microseconds"]["p50"].as_u64() >= Some(20_000), "{report}");
}

#[test]
fn a_missing_server_and_one_that_cannot_start_are_explained() {
    require_root!();
    let lab = Lab::builder().build().unwrap();
    let complaint = || format!("{:#}", run(&lab, Family::V4, "").unwrap_err());
    assert!(complaint().contains("start `longhaul-bench serve` there"));
    let _server = serve(&lab, "--interface nowhere0");
    assert!(complaint().contains("there is no interface"));
}
