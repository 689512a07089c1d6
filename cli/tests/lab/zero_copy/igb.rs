//! Zero-copy on Intel's igb driver, with the default datapath, four queues and four workers.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, thread};

use longhaul_bench::load::MIB;
use longhaul_bench::{
    Config, Datapath, Family, Gateway, INTERFACE, Lab, LabBuilder, Nic, PATIENCE, Route, Scratch, Signal,
    Site, UdpCounters, wait_until,
};

use super::{assert_nothing_was_damaged, assert_takes_full_size_pings, assert_zero_copy, survives_loss};
use crate::support::{Flow, Pair, Via, await_counter, await_log, binary, mode, start_gateway};
use crate::xdp::{has_xdp_program, overfill_rings};

const QUEUES: usize = 4;

fn igb() -> LabBuilder {
    Lab::builder().nic(Nic::Igb).queues(QUEUES)
}

fn four_workers() -> Config {
    Config::new(Datapath::Auto).gateway("cores = [0, 1, 2, 3]")
}

fn tunnel(lab: Lab, family: Family) -> Pair {
    let pair = Pair::configured(Via::Tunnel, lab, family, four_workers(), four_workers());
    assert_zero_copy(&pair);
    for gateway in pair.gateways() {
        wait_until("every lane is up", || Ok(gateway.peer()?.lanes == 4)).unwrap();
    }
    pair
}

fn exchange_on_all(flows: &[Flow], length: u64) {
    thread::scope(|scope| {
        for (flow, length) in flows.iter().zip((length..).step_by(2)) {
            scope.spawn(move || flow.exchange(length));
        }
    });
}

fn count(pair: &Pair, name: &str) -> u64 {
    pair.gateways().iter().map(|gateway| gateway.status().unwrap().counters[name]).sum()
}

/// Moves data, and checks that AF_XDP has carried it in both directions.
#[track_caller]
fn assert_bypasses_the_kernel(pair: &Pair, flows: &[Flow]) {
    let udp_counters = || [&pair.lab.a, &pair.lab.b].map(|site| site.udp_counters().unwrap());
    let total = |sites: &[UdpCounters; 2]| sites.iter().map(|site| site.sent + site.received).sum::<u64>();
    let (before, received) = (udp_counters(), count(pair, "packets_received"));
    exchange_on_all(flows, MIB);
    let (after, received) = (udp_counters(), count(pair, "packets_received") - received);
    println!("{before:?} became {after:?} over {received} packets");
    assert!(total(&after) - total(&before) < received / 50, "the kernel should handle next to none");
    assert_zero_copy(pair);
}

fn doctor(site: &Site, config: &Config) -> String {
    let scratch = Scratch::new().unwrap();
    let file = scratch.path("longhaul.toml");
    fs::write(&file, config.to_string()).unwrap();
    let mut doctor = site.spawn(binary(), ["doctor".as_ref(), file.as_os_str()]).unwrap();
    doctor.wait(PATIENCE).unwrap();
    doctor.stdout()
}

fn carries_flows_without_hashing_ports(family: Family) {
    let pair = tunnel(igb().build().unwrap(), family);
    assert_bypasses_the_kernel(&pair, &Vec::from_iter((0..4).map(|_| pair.open_flow())));
    assert_nothing_was_damaged(&pair);
    assert!(count(&pair, "packets_handed_over") > 0);
    for gateway in pair.gateways() {
        await_log(gateway, "zero-copy has delivered a full-size packet");
        await_log(gateway, "ethtool -N wan0 rx-flow-hash udp4 sdfn");
    }
}

#[test]
#[ignore = "run by `make test-vm`"]
fn flows_cross_by_ipv4() {
    carries_flows_without_hashing_ports(Family::V4);
}

#[test]
#[ignore = "run by `make test-vm`"]
fn flows_cross_by_ipv6() {
    carries_flows_without_hashing_ports(Family::V6);
}

#[test]
#[ignore = "run by `make test-vm`"]
fn loss_is_repaired_by_ipv4() {
    survives_loss(igb(), &four_workers(), Via::Tunnel, Family::V4, 4 * MIB);
}

#[test]
#[ignore = "run by `make test-vm`"]
fn loss_is_repaired_by_ipv6() {
    survives_loss(igb(), &four_workers(), Via::Tunnel, Family::V6, 4 * MIB);
}

#[test]
#[ignore = "run by `make test-vm`"]
fn the_host_keeps_its_traffic_whatever_becomes_of_the_workers() {
    let lab = igb().build().unwrap();
    let route = Route::to(&lab.b, Family::V4);
    let direct = SocketAddr::new(lab.b.ip(Family::V4), 2222);
    let own_flow = Flow::open(&lab, &Route { entrance: direct, target: direct, ..route });
    let assert_host_is_served = || {
        assert_takes_full_size_pings(&lab.a, &lab.b);
        own_flow.exchange(MIB / 4);
    };
    let mut gateway = start_gateway(&lab.b, &route.far_bridge(four_workers()));
    assert_eq!(mode(&gateway), "xdp-zerocopy");
    assert_host_is_served();

    // Without hashing of ports, these fill the ring of the very queue that the pings take.
    gateway.process.signal(Signal::SIGSTOP).unwrap();
    overfill_rings(&lab.a, route.crossing, 3000);
    assert_host_is_served();
    gateway.process.signal(Signal::SIGCONT).unwrap();
    await_counter(&gateway, "xdp_overflowed", 1000);
    assert_eq!(mode(&gateway), "xdp-zerocopy");
    assert_host_is_served();

    gateway.process.kill().unwrap();
    wait_until("the program has gone", || Ok(!has_xdp_program(&lab.b))).unwrap();
    assert_host_is_served();
}

#[test]
#[ignore = "run by `make test-vm`"]
fn lanes_find_their_queues_once_the_doctors_advice_is_taken() {
    let lab = igb().build().unwrap();
    for site in [&lab.a, &lab.b] {
        let config = Route::to(site, Family::V4).far_bridge(four_workers());
        let findings = doctor(site, &config);
        let advice =
            findings.lines().skip_while(|line| !line.starts_with("WARN  hashing")).nth(1).expect(&findings);
        for command in advice.split_once("fix: ").unwrap().1.split(';') {
            site.run(command).unwrap();
        }
        assert!(!doctor(site, &config).contains("hashing"));
    }
    let pair = tunnel(lab, Family::V4);
    let flows = Vec::from_iter((0..4).map(|_| pair.open_flow()));
    let share_handed_over = || {
        let before = ["packets_handed_over", "packets_received"].map(|name| count(&pair, name));
        exchange_on_all(&flows, MIB);
        let handed_over = count(&pair, "packets_handed_over") - before[0];
        let received = count(&pair, "packets_received") - before[1];
        println!("{handed_over} of {received} packets were handed over");
        handed_over as f64 / received as f64
    };
    assert!((0..20).any(|_| share_handed_over() < 0.01), "the lanes should settle");
    assert!(share_handed_over() < 0.01, "and stay so");
}

#[test]
#[ignore = "run by `make test-vm`"]
fn a_flow_outlasts_resets_of_the_nic_and_more_queues() {
    let pair = tunnel(igb().queues(2).build().unwrap(), Family::V4);
    let (flows, is_over) = ([pair.open_flow()], AtomicBool::new(false));
    let sockets = |site: &Site| site.run("ss --xdp --extended").unwrap().matches("zc:1").count();
    assert_eq!(sockets(&pair.lab.b), 2);
    thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..1000).take_while(|_| !is_over.load(Relaxed)) {
                flows[0].exchange(MIB / 4);
            }
        });
        for (site, command) in [
            (&pair.lab.b, format!("ethtool --negotiate {INTERFACE}")),
            (&pair.lab.a, format!("ethtool --negotiate {INTERFACE}")),
            // At both sites, since a worker without a queue sends through the kernel.
            (&pair.lab.a, format!("ethtool --set-channels {INTERFACE} combined {QUEUES}")),
            (&pair.lab.b, format!("ethtool --set-channels {INTERFACE} combined {QUEUES}")),
        ] {
            let resets = carrier_changes(site);
            site.run(&command).unwrap();
            wait_until("the link is back", || Ok(carrier_changes(site) >= resets + 2)).unwrap();
            let written = pair.far.status().unwrap().counters["tcp_bytes_written"];
            await_counter(&pair.far, "tcp_bytes_written", written + MIB / 2);
        }
        pair.gateways().into_iter().for_each(|gateway| await_log(gateway, "AF_XDP has followed"));
        is_over.store(true, Relaxed);
    });
    assert_eq!(sockets(&pair.lab.b), QUEUES);
    assert_bypasses_the_kernel(&pair, &flows);
    assert_nothing_was_damaged(&pair);
}

fn carrier_changes(site: &Site) -> u64 {
    let links = site.run(&format!("ip -json -statistics -statistics link show dev {INTERFACE}")).unwrap();
    serde_json::from_str::<serde_json::Value>(&links).unwrap()[0]["stats64"]["tx"]["carrier_changes"]
        .as_u64()
        .unwrap()
}

#[test]
#[ignore = "run by `make test-vm`"]
fn a_start_that_fails_leaves_the_link_untouched() {
    let lab = igb().build().unwrap();
    let route = Route::to(&lab.b, Family::V4);
    let good = route.far_bridge(four_workers());
    let not_ours: SocketAddr = "198.51.100.1:80".parse().unwrap();
    let resets = carrier_changes(&lab.b);
    for (config, complaint) in [
        (good.clone().tcp_to_udt(not_ours, route.crossing), "cannot listen on TCP"),
        (good.clone().gateway(&format!("metrics_listen = \"{not_ours}\"")), "metrics_listen"),
        (good.clone().replace("api.sock", "/proc/longhaul/api.sock"), "api_socket"),
        (good.clone().replace("2, 3]", "2, 99]"), "core"),
    ] {
        let error = format!("{:#}", Gateway::start(binary(), &lab.b, &config).err().expect(complaint));
        assert!(error.contains(complaint), "{error}");
        assert_eq!(carrier_changes(&lab.b), resets, "{error}");
    }
    let _gateway = start_gateway(&lab.b, &good);
    assert!(carrier_changes(&lab.b) > resets, "attaching would have shown");
}

/// The guest has cores 0 and 1 on node 0, and the others on node 1.
#[test]
#[ignore = "run by `make test-vm`"]
fn frames_lie_on_their_workers_numa_node() {
    let lab = igb().build().unwrap();
    for (cores, node) in [("0, 1", "N0="), ("2, 3", "N1=")] {
        let config = Config::new(Datapath::Auto).gateway(&format!("cores = [{cores}]"));
        let gateway = start_gateway(&lab.b, &Route::to(&lab.b, Family::V4).far_bridge(config));
        assert_eq!(mode(&gateway), "xdp-zerocopy");
        let maps = fs::read_to_string(format!("/proc/{}/numa_maps", gateway.process.id())).unwrap();
        let pages = |line: &str, field| -> u64 {
            line.split(' ').find_map(|word| word.strip_prefix(field)?.parse().ok()).unwrap_or(0)
        };
        let pools: Vec<_> = maps.lines().filter(|line| pages(line, "anon=") > 6000).collect();
        assert!(
            !pools.is_empty() && pools.iter().all(|pool| pages(pool, node) == pages(pool, "anon=")),
            "{pools:?}"
        );
    }
}

/// QEMU's model of this NIC takes a batch that it should cut into datagrams for one datagram, and sends IP fragments
/// of that. The receiver's kernel joins them, and the gateway gets a whole batch as one packet.
#[test]
#[ignore = "run by `make test-vm`"]
fn udp_is_damaged_only_by_the_emulated_nics_segmentation() {
    let lab = igb().keep_offloads().build().unwrap();
    let set_segmentation = |site: &Site, state| {
        site.run(&format!("ethtool --offload {INTERFACE} tx-udp-segmentation {state}")).unwrap();
    };
    set_segmentation(&lab.a, "off");
    set_segmentation(&lab.b, "off");
    let pair = Pair::across(Via::Tunnel, lab, Family::V4, Datapath::Udp);
    let flow = pair.open_flow();
    flow.exchange(2 * MIB);
    assert_nothing_was_damaged(&pair);

    // No gateway is needed to show it.
    set_segmentation(&pair.lab.a, "on");
    let receiver = pair.lab.b.bind_udp(SocketAddr::new(pair.lab.b.ip(Family::V4), 0)).unwrap();
    let sender = pair.lab.a.bind_udp(SocketAddr::new(pair.lab.a.ip(Family::V4), 0)).unwrap();
    nix::sys::socket::setsockopt(&sender, nix::sys::socket::sockopt::UdpGsoSegment, &1000).unwrap();
    sender.send_to(&[7; 4000], receiver.local_addr().unwrap()).unwrap();
    assert_eq!(receiver.recv(&mut [0; 8000]).unwrap(), 4000, "a real NIC would deliver four of 1000 bytes");
}
