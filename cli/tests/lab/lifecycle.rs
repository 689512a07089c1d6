//! Stopping, killing and watching a gateway.

use std::net::Shutdown;
use std::time::Duration;

use longhaul_bench::load::MIB;
use longhaul_bench::{Config, Datapath, Family, PATIENCE, Protocol, Signal, require_root, wait_until};

use crate::support::{
    Pair, Via, assert_ends_after, assert_reset, await_counter, bare_lab, by_bridge_and_tunnel,
};

by_bridge_and_tunnel!(killing_a_gateway_resets_both_ends);
fn killing_a_gateway_resets_both_ends(via: Via, datapath: Datapath) {
    let mut pair = Pair::with_short_timeout(via, bare_lab(), datapath);
    let flow = pair.open_flow();
    flow.exchange(MIB);

    pair.far.process.kill().unwrap();
    assert_reset(&flow.server);
    assert_reset(&flow.client);
}

by_bridge_and_tunnel!(sigterm_stops_accepting_and_lets_flows_end);
fn sigterm_stops_accepting_and_lets_flows_end(via: Via, datapath: Datapath) {
    let patient = Config::new(datapath).gateway(r#"drain_timeout = "600s""#);
    let mut pair = Pair::configured(via, bare_lab(), Family::V4, patient, Config::new(datapath));
    let flow = pair.open_flow();

    pair.near.process.signal(Signal::SIGTERM).unwrap();
    let entrance = pair.route.entrance.port();
    wait_until("the entrance closes", || Ok(!pair.lab.a.is_listening(Protocol::Tcp, entrance)?)).unwrap();
    flow.exchange(MIB);
    for (ending, other) in [(&flow.client, &flow.server), (&flow.server, &flow.client)] {
        ending.shutdown(Shutdown::Write).unwrap();
        assert_ends_after(other, 0);
    }
    assert!(pair.near.process.wait(PATIENCE).unwrap().success());
}

#[test]
fn flows_that_outlast_the_drain_are_reset() {
    require_root!();
    let hasty = Config::new(Datapath::Udp).gateway(r#"drain_timeout = "1s""#);
    let mut pair = Pair::configured(Via::Bridge, bare_lab(), Family::V4, hasty, Config::new(Datapath::Udp));
    let flow = pair.open_flow();

    pair.near.process.signal(Signal::SIGTERM).unwrap();
    // Sooner than the default of 30 s, so the setting has been heeded.
    assert!(pair.near.process.wait(Duration::from_secs(20)).unwrap().success());
    assert_reset(&flow.client);
    assert_reset(&flow.server);
}

#[test]
fn status_and_metrics_count_the_traffic() {
    require_root!();
    let pair = Pair::on(Via::Bridge, Datapath::Xdp);
    let flow = pair.open_flow();
    flow.exchange(MIB);
    let packets = MIB / 1500;
    for gateway in pair.gateways() {
        for (name, at_least) in
            [("flows_opened", 1), ("packets_sent", packets), ("packets_received", packets)]
        {
            await_counter(gateway, name, at_least);
            assert!(gateway.metric(&format!("longhaul_{name}_total")).unwrap() >= at_least as f64);
        }
        assert_eq!(gateway.status().unwrap().flows_open, 1);
    }
}
