//! Unmodified curl and iperf3 through two gateways.

use std::time::Duration;

use longhaul_bench::load::{MIB, Payload, download, iperf3};
use longhaul_bench::{Conditions, Datapath, Direction, Family, Rate, Reordering};

use crate::support::{
    Pair, Via, await_counter, await_drops, bare_lab, by_bridge_and_tunnel, cases, emulated_lab, mode,
    on_both_datapaths, short_path,
};

fn assert_curl_fetches(Pair { lab, route, .. }: &Pair, length: u64) {
    let payload = Payload::new(length);
    let received = download(&lab.a, &lab.b, route, payload.clone(), length).unwrap();
    assert_eq!(received.digest, payload.digest());
}

cases!(curl_and_iperf3_work:
    xdp_ipv4(Datapath::Xdp, Family::V4, "xdp-copy"),
    xdp_ipv6(Datapath::Xdp, Family::V6, "xdp-copy"),
    udp_ipv4(Datapath::Udp, Family::V4, "udp"),
    udp_ipv6(Datapath::Udp, Family::V6, "udp"),
);
fn curl_and_iperf3_work(datapath: Datapath, family: Family, expected_mode: &str) {
    let pair = Pair::across(Via::Bridge, bare_lab(), family, datapath);
    assert_eq!(pair.gateways().map(mode), [expected_mode; 2]);
    assert_curl_fetches(&pair, 8 * MIB);
    for options in ["--time 1", "--time 1 --reverse --parallel 4"] {
        let goodput = iperf3(&pair.lab.a, &pair.lab.b, &pair.route, options).unwrap();
        assert!(goodput > 0.0, "iperf3 {options} moved nothing");
    }
}

on_both_datapaths!(a_gibibyte_arrives_intact);
fn a_gibibyte_arrives_intact(datapath: Datapath) {
    assert_curl_fetches(&Pair::on(Via::Bridge, datapath), 1024 * MIB);
}

cases!(fifty_mebibytes_cross_a_long_lossy_path:
    xdp(Datapath::Xdp, Family::V4),
    udp(Datapath::Udp, Family::V6),
);
fn fifty_mebibytes_cross_a_long_lossy_path(datapath: Datapath, family: Family) {
    let path = Conditions::wan(Rate::mbit(500), Duration::from_millis(100)).with_loss(0.01);
    let pair = Pair::across(Via::Bridge, emulated_lab(path), family, datapath);
    assert_curl_fetches(&pair, 50 * MIB);
    assert!(pair.lab.link().counters(Direction::BToA).lost > 100);
    await_counter(&pair.far, "packets_retransmitted", 100);
}

by_bridge_and_tunnel!(reordering_and_duplication_do_no_harm);
fn reordering_and_duplication_do_no_harm(via: Via, datapath: Datapath) {
    let reordering = Reordering { share: 0.02, late_by: Duration::from_millis(5) };
    let path = Conditions { reordering, duplication: 0.05, ..short_path() };
    let pair = Pair::across(via, emulated_lab(path), Family::V4, datapath);
    assert_curl_fetches(&pair, 4 * MIB);
    let counters = pair.lab.link().counters(Direction::BToA);
    assert!(counters.reordered > 0 && counters.duplicated > 0, "{counters:?}");
}

cases!(checksums_catch_corruption:
    xdp_ipv4(Datapath::Xdp, Family::V4),
    xdp_ipv6(Datapath::Xdp, Family::V6),
    udp_ipv4(Datapath::Udp, Family::V4),
);
fn checksums_catch_corruption(datapath: Datapath, family: Family) {
    let path = Conditions { corruption: 0.01, ..short_path() };
    let pair = Pair::across(Via::Bridge, emulated_lab(path), family, datapath);
    assert_curl_fetches(&pair, 4 * MIB);
    match datapath {
        Datapath::Udp => assert!(pair.lab.a.udp_counters().unwrap().bad_checksum > 0),
        _ => await_drops(&pair.near, "bad_checksum", 1),
    }
}
