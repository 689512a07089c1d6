//! A driver that takes zero-copy, and then does not deliver what it should.

use std::time::Duration;

use longhaul_bench::load::MIB;
use longhaul_bench::{
    Conditions, Config, Datapath, Family, Gateway, Lab, Nic, PATIENCE, Rate, Route, wait_until,
};

use super::{assert_takes_full_size_pings, has_zero_copy_socket};
use crate::support::{Flow, await_log, mode, start_gateway};
use crate::xdp::has_xdp_program;

/// A bridge to a gateway at site `b`, whose chunks igb rounds down to 1 KiB. Only small packets have crossed it.
struct SmallChunks {
    flow: Flow,
    far: Gateway,
    _near: Gateway,
    lab: Lab,
}

impl SmallChunks {
    fn open(datapath: Datapath) -> Self {
        let lab = Lab::builder().nic(Nic::Igb).queues(4).build().unwrap();
        // Otherwise the gateway's own pings would show the fault before there is a flow.
        lab.a.sysctl("net/ipv4/icmp_echo_ignore_all", "1").unwrap();
        let route = Route::to(&lab.b, Family::V4);
        let config =
            Config::new(datapath).gateway("cores = [0, 1, 2, 3]").env("LONGHAUL_LAB_SMALL_CHUNKS", "1");
        let far = start_gateway(&lab.b, &route.far_bridge(config));
        let near = start_gateway(&lab.a, &route.near_bridge(Config::new(Datapath::Udp)));
        assert_takes_small_pings(&lab);
        let flow = Flow::open(&lab, &route);
        assert_eq!(mode(&far), "xdp-zerocopy");
        Self { flow, far, _near: near, lab }
    }
}

/// Waits out the reset that attaching has caused.
fn assert_takes_small_pings(lab: &Lab) {
    lab.a.run(&format!("ping -n -c 1 -w 30 {}", lab.b.ip(Family::V4))).unwrap();
}

const CUT: &str = "the igb driver of wan0 cuts packets off after 1024 bytes";

#[test]
#[ignore = "run by `make test-vm`"]
fn cut_packets_send_an_open_flow_over_udp() {
    let SmallChunks { flow, far, lab, .. } = &SmallChunks::open(Datapath::Auto);
    flow.exchange(MIB);
    let datapath = far.status().unwrap().datapath;
    assert!(datapath.mode == "udp" && datapath.reason.contains(CUT), "{datapath:?}");
    assert_eq!(far.metric("longhaul_datapath_fallback").unwrap(), 1.0);
    await_log(far, CUT);
    assert!(!has_xdp_program(&lab.b) && !lab.b.run("ss --xdp --extended").unwrap().contains("zc:"));
    assert_takes_full_size_pings(&lab.a, &lab.b);
}

#[test]
#[ignore = "run by `make test-vm`"]
fn cut_packets_make_xdp_copy() {
    let SmallChunks { flow, far, lab, .. } = &SmallChunks::open(Datapath::Xdp);
    flow.exchange(MIB);
    let datapath = far.status().unwrap().datapath;
    assert!(datapath.mode == "xdp-copy" && datapath.reason.contains(CUT), "{datapath:?}");
    assert!(!has_zero_copy_socket(&lab.b));
}

#[test]
#[ignore = "run by `make test-vm`"]
fn cut_packets_end_a_gateway_that_demands_zero_copy() {
    let SmallChunks { far, lab, .. } = &mut SmallChunks::open(Datapath::XdpZerocopy);
    // These are answered only once the kernel has the NIC back.
    assert_takes_full_size_pings(&lab.a, &lab.b);
    assert_eq!(far.process.wait(PATIENCE).unwrap().code(), Some(78));
    let log = far.process.stderr();
    assert!(log.lines().last().is_some_and(|line| line.starts_with("error:") && line.contains(CUT)), "{log}");
}

/// A gateway at site `a` on an idle link that drops large packets.
fn behind_a_small_mtu() -> (Gateway, Lab) {
    let path = Conditions { mtu: Some(1000), ..Conditions::wan(Rate::mbit(100), Duration::from_millis(2)) };
    let lab = Lab::builder().nic(Nic::Igb).link(path).build().unwrap();
    let config = Route::to(&lab.b, Family::V4).near_bridge(Config::new(Datapath::Auto));
    (start_gateway(&lab.a, &config), lab)
}

/// No driver here drops in silence, so the link does it for as long as the program is attached.
#[test]
#[ignore = "run by `make test-vm`"]
fn large_packets_that_vanish_only_under_af_xdp_end_zero_copy() {
    let (gateway, lab) = &behind_a_small_mtu();
    for words in ["seemingly delivers no full-size packets", "a second try", "datapath is now udp"] {
        wait_until(words, || {
            let mtu = has_xdp_program(&lab.a).then_some(1000);
            lab.link().change(|link| link.mtu = mtu);
            Ok(gateway.process.stderr().contains(words))
        })
        .unwrap();
    }
    assert!(
        gateway
            .status()
            .unwrap()
            .datapath
            .reason
            .contains("igb driver of wan0 delivers no full-size packets")
    );
}

#[test]
#[ignore = "run by `make test-vm`"]
fn large_packets_that_vanish_anyway_are_not_held_against_the_driver() {
    let (gateway, lab) = &behind_a_small_mtu();
    await_log(gateway, "the same packets are missing without AF_XDP");
    wait_until("it is on zero-copy again", || Ok(mode(gateway) == "xdp-zerocopy")).unwrap();
    assert!(has_zero_copy_socket(&lab.a));
}
