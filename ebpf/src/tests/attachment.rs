//! Attaches the program to a veth pair.

use std::process::Command;
use std::thread;
use std::time::Duration;

use nix::net::if_::if_nametoindex;

use super::in_namespace;
use crate::AttachMode::{self, Generic, Native};
use crate::{Error, Steering};

fn ip(arguments: &str) -> String {
    let output = Command::new("ip").args(arguments.split(' ')).output().unwrap();
    assert!(output.status.success(), "ip {arguments}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn veth(mtu: u32) -> u32 {
    ip(&format!("link add near mtu {mtu} type veth peer name far mtu {mtu}"));
    if_nametoindex("near").unwrap()
}

fn attached(ifindex: u32, mode: AttachMode) -> Result<Steering, Error> {
    let (mut steering, _) = Steering::load(1, 1514)?;
    steering.attach(ifindex, mode)?;
    Ok(steering)
}

#[test]
fn a_successor_attaches_once_its_predecessor_is_killed() {
    in_namespace(|| {
        let ifindex = veth(1500);
        for (before, after) in [(Native, Native), (Native, Generic), (Generic, Native)] {
            let link = attached(ifindex, before).unwrap().links.remove(&ifindex).unwrap();
            let mut predecessor = Command::new("sleep").arg("10").stdin(link).spawn().unwrap();
            assert!(ip("link show near").contains("xdp"));

            let (mut successor, _) = Steering::load(1, 1514).unwrap();
            let killer = thread::spawn(move || {
                thread::sleep(Duration::from_millis(100));
                predecessor.kill().unwrap();
                predecessor.wait().unwrap();
            });
            successor.attach(ifindex, after).unwrap();
            killer.join().unwrap();
            assert_eq!(ip("link show near").contains("xdpgeneric"), after == Generic);
        }
    });
}

#[test]
fn another_program_is_named_and_left_in_place() {
    in_namespace(|| {
        let ifindex = veth(1500);
        let _other = attached(ifindex, Native).unwrap();
        let before = ip("link show near");
        let error = attached(ifindex, Native).err().unwrap().to_string();
        assert!(error.contains("another XDP program"), "{error}");
        assert_eq!(ip("link show near"), before);
    });
}

#[test]
fn generic_mode_works_after_the_driver_refuses() {
    in_namespace(|| {
        ip("link add switch type bridge");
        let bridge = if_nametoindex("switch").unwrap();
        let (mut steering, _) = Steering::load(1, 1514).unwrap();
        for (ifindex, cause) in [(bridge, "no native XDP"), (veth(9000), "MTU is too large")] {
            let error = steering.attach(ifindex, Native).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
            steering.attach(ifindex, Generic).unwrap();
        }
    });
}

/// Without CAP_PERFMON the verifier is much stricter than it is with root.
#[test]
fn two_capabilities_are_enough() {
    const CAP_NET_ADMIN: u32 = 12;
    const CAP_BPF: u32 = 39;
    const VERSION_3: u32 = 0x2008_0522;

    in_namespace(|| {
        let ifindex = veth(1500);
        let mut this_thread = [VERSION_3, 0];
        let sets = [1u32 << CAP_NET_ADMIN, 1 << (CAP_BPF - 32)].map(|bits| [bits, bits, 0]);
        // SAFETY: both arrays are live, and have the layout that version 3 of capset takes.
        assert_eq!(unsafe { libc::syscall(libc::SYS_capset, &raw mut this_thread, &raw const sets) }, 0);
        let mut steering = attached(ifindex, Native).unwrap();
        steering.set_addresses(&[("192.0.2.1:9000".parse().unwrap(), crate::Service::Plain)]).unwrap();
        assert_eq!(steering.counters().read().unwrap().redirected, 0);
    });
}
