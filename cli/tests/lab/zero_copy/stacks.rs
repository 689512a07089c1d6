//! Zero-copy on igb beneath bonds and VLANs, on two uplinks, and at a jumbo MTU.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use longhaul_bench::load::MIB;
use longhaul_bench::{Config, Datapath, Family, INTERFACE, Lab, Nic, Site, wait_until};

use super::{assert_nothing_was_damaged, assert_takes_full_size_pings, assert_zero_copy};
use crate::hosts::{SECOND, await_xdp_both_ways, by_xdp, carries_flows_on_two_uplinks};
use crate::support::{Pair, Via, await_counter, mode};

fn igb() -> Lab {
    Lab::builder().nic(Nic::Igb).build().unwrap()
}

fn run_all(site: &Site, commands: &[&str]) {
    for command in commands {
        site.run(&format!("ip {command}")).unwrap();
    }
}

/// Both sites get `bond0` on both cables, and their addresses on that or on a VLAN.
fn bonded(bond_mode: &str, vlan: bool) -> Pair {
    let lab = igb();
    lab.add_cable(SECOND).unwrap();
    for site in [&lab.a, &lab.b] {
        run_all(site, &["address flush dev wan0", "link set wan0 down", "link set wan1 down"]);
        run_all(site, &[&format!("link add bond0 type bond miimon 100 mode {bond_mode}")]);
        run_all(site, &["link set wan0 master bond0", "link set wan1 master bond0", "link set bond0 up"]);
        if vlan {
            run_all(site, &["link add link bond0 name tagged type vlan id 7", "link set tagged up"]);
        }
    }
    for site in [&lab.a, &lab.b] {
        site.assign_addresses(if vlan { "tagged" } else { "bond0" }).unwrap();
    }
    let pair = Pair::across(Via::Tunnel, lab, Family::V4, Datapath::Auto);
    assert_zero_copy(&pair);
    pair
}

#[test]
#[ignore = "run by `make test-vm`"]
fn a_flow_follows_a_bond_whose_active_member_is_pulled() {
    let pair = bonded("active-backup primary wan0", false);
    let (flow, is_over) = (pair.open_flow(), AtomicBool::new(false));
    await_xdp_both_ways(&pair, &flow, INTERFACE);
    thread::scope(|scope| {
        scope.spawn(|| (0..1000).take_while(|_| !is_over.load(Relaxed)).for_each(|_| flow.exchange(MIB / 4)));
        // The emulated cable does not pass on the loss of a link.
        for site in [&pair.lab.a, &pair.lab.b] {
            run_all(site, &["link set wan0 down"]);
        }
        let has_failed_over =
            |site: &Site| site.run("ip -details link show bond0").unwrap().contains("active_slave wan1");
        wait_until("the bonds fail over", || Ok([&pair.lab.a, &pair.lab.b].into_iter().all(has_failed_over)))
            .unwrap();
        let (since, written) = (Instant::now(), pair.far.status().unwrap().counters["tcp_bytes_written"]);
        await_counter(&pair.far, "tcp_bytes_written", written + MIB / 16);
        println!("the flow moved again {:?} after the failover", since.elapsed());
        is_over.store(true, Relaxed);
    });
    await_xdp_both_ways(&pair, &flow, SECOND);

    for site in [&pair.lab.a, &pair.lab.b] {
        run_all(site, &["link set wan0 up"]);
    }
    await_xdp_both_ways(&pair, &flow, INTERFACE);
    for site in [&pair.lab.a, &pair.lab.b] {
        run_all(site, &["link set wan0 nomaster"]);
    }
    await_xdp_both_ways(&pair, &flow, SECOND);
    wait_until("XDP leaves the former member", || Ok(!pair.lab.a.run("ip link show wan0")?.contains("xdp")))
        .unwrap();
    assert_nothing_was_damaged(&pair);
}

#[test]
#[ignore = "run by `make test-vm`"]
fn a_vlan_on_a_bond_with_lacp_carries_flows() {
    let pair = bonded("802.3ad lacp_rate fast", true);
    let flow = pair.open_flow();
    let total =
        |way: usize| [INTERFACE, SECOND].map(|device| by_xdp(&pair.near, device)[way]).iter().sum::<u64>();
    // With the offload the NIC takes the tag off, and without it the XDP program does.
    for state in ["on", "off"] {
        for device in [INTERFACE, SECOND] {
            pair.lab.a.run(&format!("ethtool --offload {device} rxvlan {state}")).unwrap();
        }
        let is_carried = || {
            let before = [0, 1].map(total);
            flow.exchange(MIB);
            Ok([0, 1].iter().all(|&way| total(way) > before[way] + 700))
        };
        wait_until("AF_XDP carries the flow", is_carried).unwrap();
        assert_takes_full_size_pings(&pair.lab.b, &pair.lab.a);
    }
    assert_zero_copy(&pair);
    assert_nothing_was_damaged(&pair);
}

#[test]
#[ignore = "run by `make test-vm`"]
fn each_of_two_uplinks_gets_zero_copy() {
    carries_flows_on_two_uplinks(igb(), &Config::new(Datapath::XdpZerocopy));
}

#[test]
#[ignore = "run by `make test-vm`"]
fn a_jumbo_mtu_gets_zero_copy_as_far_as_the_driver_goes() {
    for mtu in [3000, 9000] {
        let lab = Lab::builder().nic(Nic::Igb).mtu(mtu).build().unwrap();
        let pair = Pair::across(Via::Tunnel, lab, Family::V4, Datapath::Auto);
        let flow = pair.open_flow();
        flow.exchange(MIB);
        if mtu == 3000 {
            assert_zero_copy(&pair);
            await_xdp_both_ways(&pair, &flow, INTERFACE);
        } else {
            assert_eq!(mode(&pair.near), "udp");
            assert!(pair.near.status().unwrap().datapath.reason.contains("for lack of multi-buffer"));
        }
        assert!(pair.near.peer().unwrap().session.unwrap().mtu_bytes > mtu as u64 - 10);
    }
}
