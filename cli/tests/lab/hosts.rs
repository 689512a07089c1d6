//! Hosts with more than one plain NIC: jumbo frames, several uplinks, routing rules and IPsec.

use std::ffi::OsStr;
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;

use longhaul_bench::load::MIB;
use longhaul_bench::{
    Conditions, Config, Datapath, Family, Gateway, INTERFACE, Lab, Route, TunnelPlan, require_root,
    wait_until,
};

use crate::support::{
    Flow, Pair, Via, await_log, bare_lab, binary, cases, mode, on_both_datapaths, short_path,
};

pub(crate) const SECOND: &str = "wan1";

/// The packets that AF_XDP has sent by `device`, and received from it.
pub(crate) fn by_xdp(gateway: &Gateway, device: &str) -> [u64; 2] {
    let devices = gateway.status().unwrap().datapath.devices;
    let found = devices.iter().find(|known| known.name == device);
    found.map_or([0; 2], |device| [device.packets_sent, device.packets_received])
}

/// Moves a mebibyte each way, and returns the shares of the near gateway's packets that took AF_XDP on `device`.
fn shares_by_xdp(pair: &Pair, flow: &Flow, device: &str) -> [f64; 2] {
    let counts = || {
        let counters = pair.near.status().unwrap().counters;
        (by_xdp(&pair.near, device), [counters["packets_sent"], counters["packets_received"]])
    };
    let before = counts();
    flow.exchange(MIB);
    let after = counts();
    [0, 1].map(|way| (after.0[way] - before.0[way]) as f64 / (after.1[way] - before.1[way]) as f64)
}

#[track_caller]
pub(crate) fn await_xdp_both_ways(pair: &Pair, flow: &Flow, device: &str) {
    let is_carried = || Ok(shares_by_xdp(pair, flow, device).iter().all(|&share| share > 0.9));
    wait_until(&format!("AF_XDP on {device} carries the flow"), is_carried).unwrap();
}

#[track_caller]
fn await_kernel_sending(pair: &Pair, flow: &Flow) {
    wait_until("the kernel sends", || Ok(shares_by_xdp(pair, flow, INTERFACE)[0] == 0.0)).unwrap();
}

fn await_mtu(pair: &Pair, flow: &Flow, expected: std::ops::RangeInclusive<u64>) {
    let has_found = || {
        flow.exchange(MIB / 16);
        let mtu = |gateway: &Gateway| gateway.peer().unwrap().session.map_or(0, |session| session.mtu_bytes);
        Ok(pair.gateways().iter().all(|gateway| expected.contains(&mtu(gateway))))
    };
    wait_until("the path's MTU is found", has_found).unwrap();
}

cases!(jumbo_packets_cross_by_af_xdp: v4(Family::V4), v6(Family::V6));
fn jumbo_packets_cross_by_af_xdp(family: Family) {
    let lab = Lab::builder().mtu(9001).link(short_path().with_loss(0.01)).build().unwrap();
    let pair = Pair::across(Via::Tunnel, lab, family, Datapath::XdpCopy);
    let flow = pair.open_flow();
    await_mtu(&pair, &flow, 8990..=9001);
    await_xdp_both_ways(&pair, &flow, INTERFACE);
    flow.exchange(16 * MIB);
    for gateway in pair.gateways() {
        let drops = gateway.status().unwrap().drops;
        assert_eq!(["malformed", "bad_checksum", "unauthentic"].map(|reason| drops[reason]), [0; 3]);
    }
}

on_both_datapaths!(a_jumbo_interface_before_a_plain_path_has_as_many_frames_as_any);
fn a_jumbo_interface_before_a_plain_path_has_as_many_frames_as_any(datapath: Datapath) {
    let frames = [1500, 9001].map(|mtu| {
        let lab =
            Lab::builder().mtu(mtu).link(Conditions { mtu: Some(1500), ..short_path() }).build().unwrap();
        let pair = Pair::across(Via::Tunnel, lab, Family::V4, datapath);
        let flow = pair.open_flow();
        await_mtu(&pair, &flow, 1490..=1500);
        flow.exchange(4 * MIB);
        pair.near.metric("longhaul_frames").unwrap()
    });
    assert!(frames[1] >= frames[0], "{frames:?}");
}

/// Runs a tunnel over the lab's first cable, and a bridge over a second.
pub(crate) fn carries_flows_on_two_uplinks(lab: Lab, config: &Config) {
    lab.add_cable(SECOND).unwrap();
    for (site, host) in [(&lab.a, 1), (&lab.b, 2)] {
        site.run(&format!("ip address add 198.51.100.{host}/24 dev {SECOND}")).unwrap();
    }
    let first = Route::to(&lab.b, Family::V4);
    let crossing = SocketAddr::from(([198, 51, 100, 2], first.crossing.port() + 1));
    let second = Route { crossing, ..first.shifted(1) };
    let (near, far) =
        ((&lab.a, second.near_bridge(config.clone())), (&lab.b, second.far_bridge(config.clone())));
    let plan = TunnelPlan::new(binary(), &first, near, far).unwrap();
    let pair = Pair::planned(lab, first, plan);
    await_xdp_both_ways(&pair, &pair.open_flow(), INTERFACE);
    await_xdp_both_ways(&pair, &Flow::open(&pair.lab, &second), SECOND);
    let series = format!("longhaul_device_xdp_packets_sent_total{{device=\"{SECOND}\"}}");
    assert!(pair.far.metric(&series).unwrap() > 500.0);
}

#[test]
fn each_of_two_uplinks_gets_af_xdp() {
    require_root!();
    carries_flows_on_two_uplinks(bare_lab(), &Config::new(Datapath::Xdp));
}

cases!(a_rule_that_may_route_elsewhere_leaves_sending_to_the_kernel:
    by_destination_port("dport 9000-9999"), by_source_port("sport 1024-65000"), by_mark("fwmark 7"));
fn a_rule_that_may_route_elsewhere_leaves_sending_to_the_kernel(selector: &str) {
    let pair = Pair::on(Via::Tunnel, Datapath::Xdp);
    let (flow, site) = (pair.open_flow(), &pair.lab.a);
    pair.lab.b.run(&format!("ip address add 192.0.2.9/24 dev {INTERFACE}")).unwrap();
    site.run("ip route add default via 192.0.2.9 table 7").unwrap();
    site.run("ip route add local default dev lo table 8").unwrap();
    site.run("ip rule add fwmark 8 table 8").unwrap();
    await_xdp_both_ways(&pair, &flow, INTERFACE);
    site.run(&format!("ip rule add {selector} table 7")).unwrap();
    await_kernel_sending(&pair, &flow);
    await_log(&pair.near, "the kernel sends to 192.0.2.2, because a rule");
    site.run(&format!("ip rule del {selector} table 7")).unwrap();
    await_xdp_both_ways(&pair, &flow, INTERFACE);
}

#[test]
fn an_ipsec_policy_leaves_sending_to_the_kernel() {
    require_root!();
    let pair = Pair::on(Via::Bridge, Datapath::Xdp);
    let (flow, site) = (pair.open_flow(), &pair.lab.a);
    site.run("ip xfrm policy add src 192.0.2.0/24 dst 203.0.113.0/24 dir out action block").unwrap();
    await_xdp_both_ways(&pair, &flow, INTERFACE);
    site.run("ip xfrm policy add src 192.0.2.1/32 dst 192.0.2.0/24 dir out action allow").unwrap();
    await_kernel_sending(&pair, &flow);
    site.run("ip xfrm policy flush").unwrap();
    await_xdp_both_ways(&pair, &flow, INTERFACE);
}

#[test]
fn an_alias_that_is_not_text_stops_nothing() {
    require_root!();
    let lab = bare_lab();
    for name in ["lo", INTERFACE] {
        let mut ip = lab.a.command("ip");
        assert!(
            ip.args(["link", "set", name, "alias"])
                .arg(OsStr::from_bytes(b"caf\xe9"))
                .status()
                .unwrap()
                .success()
        );
    }
    let pair = Pair::across(Via::Tunnel, lab, Family::V4, Datapath::Xdp);
    assert_eq!(mode(&pair.near), "xdp-copy");
    await_xdp_both_ways(&pair, &pair.open_flow(), INTERFACE);
}
