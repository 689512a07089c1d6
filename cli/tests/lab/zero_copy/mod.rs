//! AF_XDP in zero-copy mode, which veth lacks. `make test-vm` runs these on the NICs of a virtual machine.

mod faulty_driver;
mod igb;
mod stacks;
mod virtio;

use std::time::Duration;

use longhaul_bench::load::MIB;
use longhaul_bench::{Conditions, Config, Direction, Family, LabBuilder, Rate, Site};

use crate::support::{Pair, Via, mode};

/// Fails unless full-size pings from `from` to `to` are answered, and not by way of fragments.
#[track_caller]
fn assert_takes_full_size_pings(from: &Site, to: &Site) {
    for (family, payload) in [(Family::V4, 1472), (Family::V6, 1452)] {
        from.run(&format!("ping -n -c 3 -i 0.2 -w 30 -M do -s {payload} {}", to.ip(family))).unwrap();
    }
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

fn survives_loss(lab: LabBuilder, config: &Config, via: Via, family: Family, length: u64) {
    let path = Conditions::wan(Rate::mbit(100), Duration::from_millis(20)).with_loss(0.03);
    let pair = Pair::configured(via, lab.link(path).build().unwrap(), family, config.clone(), config.clone());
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
    assert_nothing_was_damaged(&pair);
}

#[track_caller]
fn assert_nothing_was_damaged(pair: &Pair) {
    for gateway in pair.gateways() {
        let drops = gateway.status().unwrap().drops;
        let damaged = ["malformed", "bad_checksum", "unauthentic"].map(|reason| drops[reason]);
        assert_eq!(damaged, [0; 3], "no frame should change while a NIC has it");
    }
}
