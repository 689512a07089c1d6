//! Zero-copy on virtio-net, with one queue.

use std::fs;

use longhaul_bench::load::MIB;
use longhaul_bench::{Config, Datapath, Family, Lab, Nic, wait_until};

use super::{assert_zero_copy, has_zero_copy_socket, survives_loss};
use crate::support::{Pair, Via, mode};

fn direct_lab() -> Lab {
    Lab::builder().nic(Nic::Virtio).build().unwrap()
}

#[test]
#[ignore = "run by `make test-vm`"]
fn a_tunnel_resends_lost_packets_from_their_frames() {
    survives_loss(
        Lab::builder().nic(Nic::Virtio),
        &Config::new(Datapath::XdpZerocopy),
        Via::Tunnel,
        Family::V4,
        16 * MIB,
    );
}

#[test]
#[ignore = "run by `make test-vm`"]
fn a_bridge_resends_lost_packets_from_their_frames() {
    survives_loss(
        Lab::builder().nic(Nic::Virtio),
        &Config::new(Datapath::XdpZerocopy),
        Via::Bridge,
        Family::V6,
        2 * MIB,
    );
}

#[test]
#[ignore = "run by `make test-vm`"]
fn auto_takes_zero_copy_and_gets_it_again_after_a_kill() {
    let mut pair = Pair::across(Via::Tunnel, direct_lab(), Family::V4, Datapath::Auto);
    assert_zero_copy(&pair);
    pair.open_flow().exchange(16 * MIB);

    pair.near.restart().unwrap();
    pair.near.wait_for_peer("up").unwrap();
    assert_zero_copy(&pair);
    pair.open_flow().exchange(MIB);
}

#[test]
#[ignore = "run by `make test-vm`"]
fn a_worker_can_poll_the_driver_itself() {
    let config = Config::new(Datapath::XdpZerocopy);
    let polling = config.clone().gateway("cores = [0]\nbusy_poll = true");
    let pair = Pair::configured(Via::Tunnel, direct_lab(), Family::V6, polling, config);
    assert_zero_copy(&pair);
    pair.open_flow().exchange(MIB);
}

#[test]
#[ignore = "run by `make test-vm`"]
fn copying_can_be_forced_on_a_driver_that_has_zero_copy() {
    let pair = Pair::across(Via::Tunnel, direct_lab(), Family::V4, Datapath::XdpCopy);
    assert_eq!(pair.gateways().map(mode), ["xdp-copy"; 2]);
    assert!(!has_zero_copy_socket(&pair.lab.a));
    pair.open_flow().exchange(MIB);
}

#[test]
#[ignore = "run by `make test-vm`"]
fn frames_lie_in_huge_pages_while_there_are_enough() {
    const PAGES: &str = "/sys/kernel/mm/hugepages/hugepages-2048kB";
    let free = || fs::read_to_string(format!("{PAGES}/free_hugepages")).unwrap().trim().parse::<u32>();
    // This comes first since it fails outside the guest, whose memory is ours to set aside.
    let lab = direct_lab();
    // Each gateway has 60 MiB of frames, so the second finds too few.
    fs::write(format!("{PAGES}/nr_hugepages"), "34").unwrap();
    assert_eq!(free(), Ok(34));

    let pair = Pair::across(Via::Tunnel, lab, Family::V4, Datapath::Xdp);
    assert_zero_copy(&pair);
    assert_eq!(free(), Ok(4));
    pair.open_flow().exchange(MIB);
    drop(pair);
    wait_until("the pages are free again", || Ok(free()? == 34)).unwrap();
    fs::write(format!("{PAGES}/nr_hugepages"), "0").unwrap();
}
