//! What is particular to the AF_XDP datapath: attaching, sharing the interface, and doing the kernel's work.

use std::net::SocketAddr;
use std::thread;
use std::time::Duration;

use longhaul_bench::load::{MIB, ping};
use longhaul_bench::{
    BridgePair, Config, Datapath, Family, Gateway, INTERFACE, Lab, PATIENCE, Route, Signal, Site,
    require_root, wait_until,
};

use crate::support::{
    Flow, Pair, Via, await_counter, await_log, bare_lab, binary, cases, emulated_lab, mode, short_path,
    start_gateway,
};

/// Datagrams that may go through the kernel while a neighbour is being resolved.
const NEAR_ZERO: u64 = 100;

pub(crate) fn has_xdp_program(site: &Site) -> bool {
    site.run(&format!("ip link show dev {INTERFACE}")).unwrap().contains("prog/xdp")
}

#[track_caller]
fn assert_kernel_is_bypassed(site: &Site) {
    let counters = site.udp_counters().unwrap();
    assert!(counters.received + counters.sent + counters.dropped < NEAR_ZERO, "{counters:?}");
}

/// Moves the site's addresses to a macvlan device, whose driver has no XDP of its own.
fn move_to_macvlan(site: &Site) {
    // Otherwise the lower device answers ARP too, and the packets never reach the macvlan.
    site.sysctl("net/ipv4/conf/all/arp_ignore", "1").unwrap();
    site.run(&format!("ip address flush dev {INTERFACE} scope global")).unwrap();
    site.run(&format!("ip link add link {INTERFACE} name stacked up type macvlan")).unwrap();
    site.assign_addresses("stacked").unwrap();
}

cases!(only_our_packets_bypass_the_kernel: ipv4(Family::V4), ipv6(Family::V6));
fn only_our_packets_bypass_the_kernel(family: Family) {
    let pair = Pair::across(Via::Bridge, bare_lab(), family, Datapath::Xdp);
    let Pair { lab, route, .. } = &pair;
    pair.open_flow().exchange(16 * MIB);
    assert_kernel_is_bypassed(&lab.a);
    assert_kernel_is_bypassed(&lab.b);

    assert_eq!(ping(&lab.a, lab.b.ip(family), 5, Duration::from_millis(50)).unwrap().round_trips.len(), 5);
    // TCP on the very port number that UDT uses.
    Flow::open(lab, &Route { entrance: route.crossing, target: route.crossing, ..*route }).exchange(MIB);
    let other_port = lab.b.bind_udp(SocketAddr::new(lab.b.ip(family), 9101)).unwrap();
    let sender = lab.a.bind_udp(SocketAddr::new(lab.a.ip(family), 0)).unwrap();
    sender.send_to(b"hello", other_port.local_addr().unwrap()).unwrap();
    assert_eq!(other_port.recv(&mut [0; 16]).unwrap(), 5);

    for gateway in pair.gateways() {
        assert_eq!(gateway.status().unwrap().datapath.interface.as_deref(), Some(INTERFACE));
        await_counter(gateway, "xdp_redirected", 16 * MIB / 1500);
        await_counter(gateway, "xdp_passed", MIB / 1500);
    }
}

cases!(cold_neighbour_tables_are_filled: ipv4(Family::V4), ipv6(Family::V6));
fn cold_neighbour_tables_are_filled(family: Family) {
    let pair = Pair::across(Via::Bridge, emulated_lab(short_path()), family, Datapath::Xdp);
    let sites = [&pair.lab.a, &pair.lab.b];
    let forget_neighbours = || {
        for site in sites {
            site.run(&format!("ip neighbour flush dev {INTERFACE}")).unwrap();
        }
    };
    forget_neighbours();
    let flow = pair.open_flow();
    flow.exchange(4 * MIB);
    sites.into_iter().for_each(assert_kernel_is_bypassed);

    forget_neighbours();
    flow.exchange(4 * MIB);
}

cases!(a_kernel_peer_may_keep_its_offloads: ipv4(Family::V4), ipv6(Family::V6));
fn a_kernel_peer_may_keep_its_offloads(family: Family) {
    let lab = Lab::builder().keep_offloads().build().unwrap();
    let pair =
        Pair::configured(Via::Bridge, lab, family, Config::new(Datapath::Udp), Config::new(Datapath::Xdp));
    pair.open_flow().exchange(32 * MIB);
    assert_eq!(mode(&pair.far), "xdp-copy");
    assert_eq!(pair.far.status().unwrap().drops["bad_checksum"], 0);
    assert_kernel_is_bypassed(&pair.lab.b);
}

#[test]
fn a_driver_without_xdp_gets_the_generic_mode() {
    require_root!();
    let lab = bare_lab();
    move_to_macvlan(&lab.b);
    let pair = Pair::across(Via::Bridge, lab, Family::V4, Datapath::Xdp);
    assert_eq!(pair.gateways().map(mode), ["xdp-copy", "xdp-generic"]);
    pair.open_flow().exchange(16 * MIB);
    assert_kernel_is_bypassed(&pair.lab.b);
}

cases!(the_generic_mode_copes_with_a_kernel_peers_offloads: ipv4(Family::V4), ipv6(Family::V6));
fn the_generic_mode_copes_with_a_kernel_peers_offloads(family: Family) {
    let lab = Lab::builder().keep_offloads().build().unwrap();
    move_to_macvlan(&lab.b);
    let pair =
        Pair::configured(Via::Bridge, lab, family, Config::new(Datapath::Udp), Config::new(Datapath::Xdp));
    assert_eq!(mode(&pair.far), "xdp-generic");
    pair.open_flow().exchange(16 * MIB);
    assert_eq!(pair.far.status().unwrap().drops["bad_checksum"], 0);
}

#[test]
fn ten_restarts_in_a_row_all_get_the_queue() {
    require_root!();
    let lab = Lab::builder().keep_offloads().build().unwrap();
    let far = Config::new(Datapath::Xdp).gateway(r#"drain_timeout = "100ms""#);
    let mut pair = Pair::configured(Via::Bridge, lab, Family::V4, Config::new(Datapath::Udp), far);
    for round in 0..10 {
        // Every other time, the restart's SIGKILL finds the gateway already gone.
        if round % 2 == 1 {
            pair.far.process.signal(Signal::SIGTERM).unwrap();
            assert!(pair.far.process.wait(PATIENCE).unwrap().success());
        }
        pair.far.restart().unwrap();
        assert_eq!(mode(&pair.far), "xdp-copy");
        pair.open_flow().exchange(MIB);
    }
}

#[test]
fn the_program_detaches_when_the_gateway_is_killed() {
    require_root!();
    let lab = bare_lab();
    let mut gateway =
        start_gateway(&lab.b, &Route::to(&lab.b, Family::V4).far_bridge(Config::new(Datapath::Xdp)));
    assert!(has_xdp_program(&lab.b));
    gateway.process.kill().unwrap();
    wait_until("the program has gone", || Ok(!has_xdp_program(&lab.b))).unwrap();
}

#[test]
fn sockets_follow_the_number_of_queues_under_a_flow() {
    require_root!();
    let lab = Lab::builder().queues(4).build().unwrap();
    let set_queues =
        |site: &Site, count| site.run(&format!("ethtool -L {INTERFACE} rx {count} tx {count}")).unwrap();
    set_queues(&lab.a, 1);
    set_queues(&lab.b, 1);
    let pair = Pair::configured(
        Via::Tunnel,
        lab,
        Family::V4,
        Config::new(Datapath::Udp),
        Config::new(Datapath::Xdp),
    );
    let flow = pair.open_flow();
    thread::scope(|scope| {
        scope.spawn(|| flow.exchange(32 * MIB));
        pair.lab.b.run(&format!("ethtool -L {INTERFACE} rx 4")).unwrap();
        pair.lab.a.run(&format!("ethtool -L {INTERFACE} tx 4")).unwrap();
        await_log(&pair.far, "AF_XDP has followed");
    });
    let by_kernel = || pair.lab.b.udp_counters().unwrap().received;
    let before = by_kernel();
    flow.exchange(4 * MIB);
    assert!(by_kernel() - before < NEAR_ZERO);
    drop(flow);
    pair.far.wait_until_at_rest(usize::MAX).unwrap();
}

#[test]
fn what_a_late_worker_drops_is_counted() {
    require_root!();
    let lab = bare_lab();
    let route = Route::to(&lab.b, Family::V4);
    let mut gateway = start_gateway(&lab.b, &route.far_bridge(Config::new(Datapath::Xdp)));
    gateway.process.signal(Signal::SIGSTOP).unwrap();
    let sent = 6000;
    overfill_rings(&lab.a, route.crossing, sent);
    gateway.process.signal(Signal::SIGCONT).unwrap();
    wait_until("every packet is accounted for", || {
        let counters = gateway.status()?.counters;
        Ok(counters["xdp_overflowed"] > 0
            && counters["xdp_overflowed"] + counters["packets_received"] == sent)
    })
    .unwrap();
}

/// Sends `count` datagrams that the XDP program steers to a bridge's worker, once the neighbour is known.
pub(crate) fn overfill_rings(from: &Site, to: SocketAddr, count: u64) {
    ping(from, to.ip(), 1, Duration::from_millis(200)).unwrap();
    let socket = from.bind_udp(SocketAddr::new(from.ip(Family::V4), 0)).unwrap();
    let mut datagram = [0; 64];
    datagram[14] = 1;
    for sent in 0..count {
        socket.send_to(&datagram, to).unwrap();
        // No queue on the way is to overflow, but ours.
        if sent % 50 == 49 {
            thread::sleep(Duration::from_millis(5));
        }
    }
}

#[track_caller]
fn refusal(site: &Site, datapath: Datapath) -> String {
    let config = Route::to(site, Family::V4).far_bridge(Config::new(datapath));
    let refusal = Gateway::start(binary(), site, &config).err().expect("it must not fall back");
    let refusal = format!("{refusal:#}");
    assert!(refusal.contains("exit status") && refusal.contains("datapath = \"auto\""), "{refusal}");
    refusal
}

#[test]
fn xdp_fails_on_an_occupied_interface() {
    require_root!();
    let lab = bare_lab();
    let elsewhere = Route::to(&lab.b, Family::V4).shifted(1);
    let _occupant = start_gateway(&lab.b, &elsewhere.far_bridge(Config::new(Datapath::Xdp)));
    let refusal = refusal(&lab.b, Datapath::Xdp);
    assert!(refusal.contains(INTERFACE) && refusal.contains("another XDP program"), "{refusal}");
}

#[test]
fn without_zero_copy_auto_takes_udp_and_says_why() {
    require_root!();
    let pair = Pair::on(Via::Bridge, Datapath::Auto);
    let datapath = pair.far.status().unwrap().datapath;
    assert_eq!(datapath.mode, "udp");
    assert!(datapath.reason.contains("no zero-copy") && datapath.reason.contains("faster"), "{datapath:?}");
    await_log(&pair.far, &datapath.reason);
    assert!(!has_xdp_program(&pair.lab.b));
    pair.open_flow().exchange(MIB);
}

#[test]
fn a_forced_mode_is_the_one_that_the_kernel_runs() {
    require_root!();
    let [near, far] = [Datapath::XdpCopy, Datapath::XdpGeneric].map(Config::new);
    let pair = Pair::configured(Via::Tunnel, bare_lab(), Family::V4, near, far);
    assert_eq!(pair.gateways().map(mode), ["xdp-copy", "xdp-generic"]);
    for (site, flag) in [(&pair.lab.a, " xdp "), (&pair.lab.b, " xdpgeneric ")] {
        let link = site.run(&format!("ip link show dev {INTERFACE}")).unwrap();
        assert!(link.contains(flag), "{link}");
    }
    // The tunnel's first measurement of the path leaves before the next hop is known.
    let flow = pair.open_flow();
    flow.exchange(MIB);
    let by_kernel = || {
        let counters = [&pair.lab.a, &pair.lab.b].map(|site| site.udp_counters().unwrap());
        counters.iter().map(|site| site.received + site.sent + site.dropped).sum::<u64>()
    };
    let before = by_kernel();
    flow.exchange(4 * MIB);
    assert!(by_kernel() - before < NEAR_ZERO);
}

#[test]
fn a_forced_mode_that_cannot_be_had_fails_with_the_cause() {
    require_root!();
    let lab = bare_lab();
    assert!(refusal(&lab.a, Datapath::XdpZerocopy).contains("wan0 has no zero-copy"));
    move_to_macvlan(&lab.b);
    assert!(refusal(&lab.b, Datapath::XdpCopy).contains("no native XDP"));
}

#[test]
fn on_loopback_auto_is_udp_and_needs_no_root() {
    // With root the test stays in a namespace, where even a faulty gateway cannot touch the host's loopback.
    let (site, route) = match Lab::is_permitted() {
        true => (bare_lab().a, Route::to(&Site::HOST, Family::V4)),
        false => (Site::HOST, Route::on_host().unwrap()),
    };
    let end = || (&site, Config::new(Datapath::Auto));
    let gateways = BridgePair::start(binary(), &route, end(), end()).unwrap();
    let datapath = gateways.far.status().unwrap().datapath;
    assert_eq!(datapath.mode, "udp");
    assert!(!datapath.reason.is_empty());
    Flow::between(&site, &site, &route).exchange(MIB);
}

cases!(two_workers_carry_many_flows:
    bridge_xdp_on_two_queues(Via::Bridge, Datapath::Xdp, 2),
    bridge_xdp_on_four_queues(Via::Bridge, Datapath::Xdp, 4),
    bridge_udp(Via::Bridge, Datapath::Udp, 2),
    tunnel_xdp_on_two_queues(Via::Tunnel, Datapath::Xdp, 2),
    tunnel_xdp_on_four_queues(Via::Tunnel, Datapath::Xdp, 4),
    tunnel_udp(Via::Tunnel, Datapath::Udp, 2),
);
fn two_workers_carry_many_flows(via: Via, datapath: Datapath, queues: usize) {
    let config = Config::new(datapath).gateway("cores = [0, 1]");
    let lab = Lab::builder().queues(queues).build().unwrap();
    let pair = Pair::configured(via, lab, Family::V4, config.clone(), config);
    let flows: Vec<_> = (0..16).map(|_| pair.open_flow()).collect();
    thread::scope(|scope| {
        // Each length makes its own bytes, so flows that were mixed up cannot pass.
        for (flow, length) in flows.iter().zip((MIB..).step_by(2)) {
            scope.spawn(move || flow.exchange(length));
        }
    });
    for gateway in pair.gateways() {
        assert_eq!(gateway.status().unwrap().flows_open, 16);
    }
}
