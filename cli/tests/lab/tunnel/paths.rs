//! Addresses that change or are ambiguous, and packet sizes.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::thread;

use longhaul_bench::load::MIB;
use longhaul_bench::{
    Conditions, Config, Datapath, Direction, Family, INTERFACE, Lab, Route, Site, TunnelPlan, require_root,
    wait_until,
};

use crate::support::{
    Flow, Pair, Via, bare_lab, binary, cases, emulated_lab, on_both_datapaths, session, short_path,
};

/// The near gateway uses the kernel's sockets, since AF_XDP would bypass its site's nftables.
fn behind_nftables(lab: &Lab, route: &Route, far: Datapath) -> TunnelPlan {
    TunnelPlan::new(binary(), route, (&lab.a, Config::new(Datapath::Udp)), (&lab.b, Config::new(far)))
        .unwrap()
}

/// Replaces the site's rules with one for arriving packets and one for those that leave.
fn set_rules(site: &Site, arriving: &str, leaving: &str) {
    let chain = |hook, rule| format!("chain {hook} {{ type filter hook {hook} priority 0 ; {rule} ; }} ;");
    let chains = chain("prerouting", arriving) + &chain("postrouting", leaving);
    site.run(&format!("nft flush ruleset ; table inet lab {{ {chains} }}")).unwrap();
}

on_both_datapaths!(the_tunnel_follows_a_changed_nat_mapping);
fn the_tunnel_follows_a_changed_nat_mapping(datapath: Datapath) {
    // Without checksum offload, Linux spoils the checksums of a GSO batch whose port its own nftables rewrite.
    let lab = Lab::builder().keep_offloads().build().unwrap();
    let route = Route::to(&lab.b, Family::V4);
    let plan = behind_nftables(&lab, &route, datapath);
    let inside = plan.near.listen.port();
    // Stateless, so that the old mapping ends the moment the new one begins.
    let map_to = |outside: u16| {
        let arriving = format!("udp dport {outside} udp dport set {inside}");
        set_rules(&lab.a, &arriving, &format!("udp sport {inside} udp sport set {outside}"));
    };
    map_to(20_001);
    let pair = plan.start().unwrap();
    let flow = Flow::open(&lab, &route);
    assert_eq!(pair.far.peer().unwrap().address.unwrap().port(), 20_001);

    map_to(20_002);
    flow.exchange(MIB);
    assert_eq!(pair.far.peer().unwrap().address.unwrap().port(), 20_002);
}

cases!(a_wildcard_listener_replies_from_the_address_that_was_dialled:
    xdp_ipv4(Datapath::Xdp, Family::V4),
    xdp_ipv6(Datapath::Xdp, Family::V6),
    udp_ipv4(Datapath::Udp, Family::V4),
    udp_ipv6(Datapath::Udp, Family::V6),
);
fn a_wildcard_listener_replies_from_the_address_that_was_dialled(datapath: Datapath, family: Family) {
    // A secondary or deprecated address is one that the kernel would not choose as a source.
    let (wildcard, second, details, protocol) = match family {
        Family::V4 => ("0.0.0.0", "192.0.2.20", "/24", "ip"),
        Family::V6 => ("::", "2001:db8::20", "/64 nodad preferred_lft 0", "ip6"),
    };
    let lab = bare_lab();
    lab.b.run(&format!("ip address add dev {INTERFACE} {second}{details}")).unwrap();
    set_rules(&lab.a, &format!("meta l4proto udp {protocol} saddr != {second} drop"), "accept");
    let route = Route::to(&lab.b, family);
    let at = |ip: &str| SocketAddr::new(ip.parse::<IpAddr>().unwrap(), route.crossing.port());
    let mut plan = behind_nftables(&lab, &route, datapath);
    (plan.far.listen, plan.near.dials) = (at(wildcard), Some(at(second).to_string()));

    let pair = plan.start().unwrap();
    Flow::open(&lab, &route).exchange(MIB);
    assert_eq!(pair.near.peer().unwrap().address, Some(at(second)));
}

/// Keeps `flow` busy until both gateways have settled on an MTU within `range`.
#[track_caller]
fn await_mtu(pair: &Pair, flow: &Flow, range: RangeInclusive<u64>) {
    wait_until(&format!("the MTU is within {range:?}"), || {
        flow.exchange(MIB);
        Ok(pair.gateways().iter().all(|gateway| range.contains(&session(gateway).mtu_bytes)))
    })
    .unwrap();
}

cases!(the_mtu_is_found_and_a_black_hole_is_survived:
    xdp(Datapath::Xdp, Family::V6),
    udp(Datapath::Udp, Family::V4),
);
fn the_mtu_is_found_and_a_black_hole_is_survived(datapath: Datapath, family: Family) {
    let lab = emulated_lab(Conditions { mtu: Some(1420), ..short_path() });
    let pair = Pair::across(Via::Tunnel, lab, family, datapath);
    let (flow, link) = (pair.open_flow(), pair.lab.link());
    await_mtu(&pair, &flow, 1380..=1420);

    let before = link.counters(Direction::AToB).delivered;
    thread::scope(|scope| {
        scope.spawn(|| flow.exchange(16 * MIB));
        wait_until("data is in flight", || Ok(link.counters(Direction::AToB).delivered > before + 500))
            .unwrap();
        link.change(|link| link.mtu = Some(1300));
    });
    await_mtu(&pair, &flow, 1280..=1300);
}

#[test]
fn a_jumbo_path_uses_its_mtu_on_udp() {
    require_root!();
    let pair =
        Pair::across(Via::Tunnel, Lab::builder().mtu(9000).build().unwrap(), Family::V4, Datapath::Udp);
    let flow = pair.open_flow();
    await_mtu(&pair, &flow, 9000..=9000);
    flow.exchange(32 << 20);
}
