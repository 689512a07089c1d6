//! Stopping, killing and watching a gateway.

use std::net::Shutdown;
use std::time::Duration;

use longhaul_bench::load::MIB;
use longhaul_bench::{Config, Datapath, Family, PATIENCE, Protocol, Route, Signal, require_root, wait_until};

use crate::support::{
    Bridged, Flow, assert_ends_after, assert_reset, await_counter, bare_lab, on_both_datapaths, start_gateway,
};

on_both_datapaths!(killing_a_gateway_resets_both_ends);
fn killing_a_gateway_resets_both_ends(datapath: Datapath) {
    let lab = bare_lab();
    let route = Route::to(&lab.b, Family::V4);
    let mut far = start_gateway(&lab.b, &route.far_bridge(Config::new(datapath)));
    let _near =
        start_gateway(&lab.a, &route.near_bridge(Config::new(datapath)).append(r#"peer_timeout = "3s""#));
    let flow = Flow::open(&lab, &route);
    flow.exchange(MIB);

    far.process.kill().unwrap();
    assert_reset(&flow.server);
    assert_reset(&flow.client);
}

on_both_datapaths!(sigterm_stops_accepting_and_lets_flows_end);
fn sigterm_stops_accepting_and_lets_flows_end(datapath: Datapath) {
    let patient = Config::new(datapath).gateway(r#"drain_timeout = "600s""#);
    let mut bridged = Bridged::configured(bare_lab(), Family::V4, patient, Config::new(datapath));
    let flow = bridged.open_flow();

    bridged.near.process.signal(Signal::SIGTERM).unwrap();
    let entrance = bridged.route.entrance.port();
    wait_until("the entrance closes", || Ok(!bridged.lab.a.is_listening(Protocol::Tcp, entrance)?)).unwrap();
    flow.exchange(MIB);
    for (ending, other) in [(&flow.client, &flow.server), (&flow.server, &flow.client)] {
        ending.shutdown(Shutdown::Write).unwrap();
        assert_ends_after(other, 0);
    }
    assert!(bridged.near.process.wait(PATIENCE).unwrap().success());
}

#[test]
fn flows_that_outlast_the_drain_are_reset() {
    require_root!();
    let hasty = Config::new(Datapath::Udp).gateway(r#"drain_timeout = "1s""#);
    let mut bridged = Bridged::configured(bare_lab(), Family::V4, hasty, Config::new(Datapath::Udp));
    let flow = bridged.open_flow();

    bridged.near.process.signal(Signal::SIGTERM).unwrap();
    // Sooner than the default of 30 s, so the setting has been heeded.
    assert!(bridged.near.process.wait(Duration::from_secs(20)).unwrap().success());
    assert_reset(&flow.client);
    assert_reset(&flow.server);
}

#[test]
fn status_and_metrics_count_the_traffic() {
    require_root!();
    let bridged = Bridged::on(Datapath::Xdp);
    let flow = bridged.open_flow();
    flow.exchange(MIB);
    let packets = MIB / 1500;
    for gateway in bridged.gateways() {
        for (name, at_least) in
            [("flows_opened", 1), ("packets_sent", packets), ("packets_received", packets)]
        {
            await_counter(gateway, name, at_least);
            assert!(gateway.metric(&format!("longhaul_{name}_total")).unwrap() >= at_least as f64);
        }
        assert_eq!(gateway.status().unwrap().flows_open, 1);
    }
}
