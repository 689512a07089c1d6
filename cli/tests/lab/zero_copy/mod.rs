//! AF_XDP in zero-copy mode, which veth lacks. `make test-vm` runs these on the virtio NICs of a guest.

use std::fs;
use std::time::Duration;

use longhaul_bench::load::MIB;
use longhaul_bench::{Conditions, Config, Datapath, Direction, Family, Lab, Rate, Site, wait_until};

use crate::support::{Pair, Via, mode};

fn direct_lab() -> Lab {
    Lab::builder().virtio().build().unwrap()
}

/// Asks the kernel, not the gateway.
fn has_zero_copy_socket(site: &Site) -> bool {
    let sockets = site.run("ss --xdp --extended").unwrap();
    assert!(sockets.contains("zc:"), "there should be an AF_XDP socket:\n{sockets}");
    sockets.contains("zc:1")
}

#[track_caller]
fn assert_zero_copy(pair: &Pair) {
    assert_eq!(pair.gateways().map(mode), ["xdp-zerocopy"; 2]);
    assert!(has_zero_copy_socket(&pair.lab.a) && has_zero_copy_socket(&pair.lab.b));
}

fn survives_loss(via: Via, family: Family, length: u64) {
    let path = Conditions::wan(Rate::mbit(100), Duration::from_millis(20)).with_loss(0.03);
    let lab = Lab::builder().virtio().link(path).build().unwrap();
    let pair = Pair::across(via, lab, family, Datapath::XdpZerocopy);
    assert_zero_copy(&pair);
    let flow = pair.open_flow();
    // By the end of this the neighbours are known, so the kernel has nothing more to send.
    flow.exchange(MIB / 16);

    let ends = [(&pair.near, &pair.lab.a, Direction::AToB), (&pair.far, &pair.lab.b, Direction::BToA)];
    let counts = || {
        ends.map(|(gateway, site, direction)| {
            let resent = gateway.status().unwrap().counters["packets_retransmitted"];
            [pair.lab.link().counters(direction).lost, resent, site.udp_counters().unwrap().sent]
        })
    };
    let before = counts();
    flow.exchange(length);
    for (before, after) in before.into_iter().zip(counts()) {
        let [lost, resent, by_kernel] = std::array::from_fn(|count| after[count] - before[count]);
        println!(
            "{length} bytes match: {lost} packets lost, {resent} resent, {by_kernel} sent by the kernel"
        );
        assert!(lost > 20 && resent > by_kernel + 10, "lost packets should be resent through AF_XDP");
    }
    for gateway in pair.gateways() {
        let drops = gateway.status().unwrap().drops;
        let damaged = ["malformed", "bad_checksum", "unauthentic"].map(|reason| drops[reason]);
        assert_eq!(damaged, [0; 3], "no frame should change while a NIC has it");
    }
}

#[test]
#[ignore = "run by `make test-vm`"]
fn a_tunnel_resends_lost_packets_from_their_frames() {
    survives_loss(Via::Tunnel, Family::V4, 16 * MIB);
}

#[test]
#[ignore = "run by `make test-vm`"]
fn a_bridge_resends_lost_packets_from_their_frames() {
    survives_loss(Via::Bridge, Family::V6, 2 * MIB);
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
    // Each gateway has 64 MiB of frames, so the second finds too few.
    fs::write(format!("{PAGES}/nr_hugepages"), "34").unwrap();
    assert_eq!(free(), Ok(34));

    let pair = Pair::across(Via::Tunnel, lab, Family::V4, Datapath::Xdp);
    assert_zero_copy(&pair);
    assert_eq!(free(), Ok(2));
    pair.open_flow().exchange(MIB);
    drop(pair);
    wait_until("the pages are free again", || Ok(free()? == 34)).unwrap();
    fs::write(format!("{PAGES}/nr_hugepages"), "0").unwrap();
}
