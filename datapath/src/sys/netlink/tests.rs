//! Each test builds a small network with `ip`, in a namespace of its own, and reads it back.

use std::io::{self, Write};
use std::net::IpAddr;
use std::process::Command;
use std::{env, thread};

use nix::sched::{CloneFlags, unshare};

use super::neighbour::Neighbour;
use super::route::Route;
use super::{Changes, Link, Netlink, Nic};

const NEAR: u32 = 10;
const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

/// Runs `test` beside a veth pair. Without the privilege it is skipped aloud, or fails in CI.
fn with_network(test: impl FnOnce(Netlink) + Send) {
    let name = thread::current().name().unwrap_or("test").to_owned();
    let enter_and_run = || match unshare(CloneFlags::CLONE_NEWNET) {
        Ok(()) => {
            ip("link add near index 10 address 02:00:00:00:00:01 mtu 1400 numrxqueues 3 type veth peer far");
            ip("address add 192.0.2.1/24 dev near");
            ip("address add 2001:db8::1/64 dev near nodad");
            for link in ["lo", "far", "near"] {
                ip(&format!("link set {link} up"));
            }
            test(Netlink::open().unwrap());
        }
        Err(error) if env::var("CI").is_ok_and(|ci| ci == "true") => panic!("{name} needs root: {error}"),
        // Unlike `eprintln!`, this escapes the harness's capture.
        Err(error) => writeln!(io::stderr(), "SKIPPED {name}: needs root ({error})").unwrap(),
    };
    thread::scope(|scope| scope.spawn(enter_and_run).join().unwrap());
}

fn ip(arguments: &str) -> String {
    let output = Command::new("ip").args(arguments.split(' ')).output().unwrap();
    assert!(output.status.success(), "ip {arguments}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn via(next_hop: &str, mtu: Option<u32>) -> Option<Route> {
    Some(Route { interface: NEAR, next_hop: address(next_hop), mtu, unicast: true })
}

#[test]
fn links_and_their_queues_are_described() {
    with_network(|mut netlink| {
        ip("link set far down");
        let links = netlink.links().unwrap();
        let link = |name| links.iter().find(|link| link.name == name).unwrap();
        let near = Link {
            index: NEAR,
            name: "near".into(),
            mac: Some(MAC),
            mtu: 1400,
            max_mtu: 65535,
            arrivals: link("near").arrivals,
            up: true,
            kind: Some("veth".into()),
            parent: Some(link("far").index),
            ..Link::default()
        };
        assert_eq!(link("near"), &near);
        assert!(!link("far").up);
        assert_eq!((link("lo").loopback, link("lo").mac), (true, None));
        assert_eq!(["near", "lo"].map(|name| Nic::read(link(name)).queues()), [3, 1]);
        assert_eq!([NEAR, 999].map(|index| netlink.link(index).unwrap()), [Some(near), None]);
    });
}

#[test]
fn addresses_are_our_own_end() {
    with_network(|mut netlink| {
        ip("address add 10.0.0.1 peer 10.0.0.2 dev near");
        let addresses = netlink.addresses().unwrap();
        for ours in ["192.0.2.1", "2001:db8::1", "10.0.0.1"] {
            assert!(addresses.contains(&(NEAR, address(ours))), "{ours} in {addresses:?}");
        }
        assert!(!addresses.contains(&(NEAR, address("10.0.0.2"))));
    });
}

#[test]
fn routes_give_the_next_hop_and_mtu() {
    with_network(|mut netlink| {
        ip("route add 10.1.0.0/16 via 192.0.2.9 mtu 1300");
        ip("route add 10.2.0.0/16 via inet6 2001:db8::9");
        ip("route add fd00::/16 via 2001:db8::9 mtu 1280");
        let mut route = |destination| netlink.route(None, address(destination)).unwrap();
        assert_eq!(route("192.0.2.2"), via("192.0.2.2", None));
        assert_eq!(route("::ffff:192.0.2.2"), via("192.0.2.2", None));
        assert_eq!(route("2001:db8::2"), via("2001:db8::2", None));
        assert_eq!(route("10.1.0.1"), via("192.0.2.9", Some(1300)));
        assert_eq!(route("10.2.0.1"), via("2001:db8::9", None));
        assert_eq!(route("fd00::1"), via("2001:db8::9", Some(1280)));
        for special in ["192.0.2.1", "192.0.2.255", "::1"] {
            assert!(!route(special).unwrap().unicast, "{special}");
        }
    });
}

#[test]
fn unreachable_destinations_have_no_route() {
    with_network(|mut netlink| {
        for (network, destination) in [("10.0.0.0/8", "10.0.0.1"), ("fd00::/16", "fd00::1")] {
            assert_eq!(netlink.route(None, address(destination)).unwrap(), None);
            for kind in ["unreachable", "prohibit", "blackhole"] {
                ip(&format!("route replace {kind} {network}"));
                assert_eq!(netlink.route(None, address(destination)).unwrap(), None, "{kind} {network}");
            }
        }
    });
}

#[test]
fn policy_rules_apply() {
    with_network(|mut netlink| {
        ip("route add default via 192.0.2.8");
        ip("route add default via 192.0.2.9 table 7");
        ip("rule add from 192.0.2.1 table 7");
        let destination = address("10.0.0.1");
        assert_eq!(netlink.route(None, destination).unwrap(), via("192.0.2.8", None));
        assert_eq!(netlink.route(Some(address("192.0.2.1")), destination).unwrap(), via("192.0.2.9", None));
    });
}

#[test]
fn confirming_resolves_a_cold_neighbour_and_probes_a_stale_one() {
    with_network(|mut netlink| {
        for next_hop in ["192.0.2.2", "2001:db8::2"].map(address) {
            assert_eq!(netlink.neighbour(NEAR, next_hop).unwrap(), None);
            netlink.confirm_neighbour(NEAR, next_hop).unwrap();
            assert!(ip(&format!("neighbour show {next_hop}")).contains("INCOMPLETE"));
            assert_eq!(netlink.neighbour(NEAR, next_hop).unwrap(), None);

            ip(&format!("neighbour replace {next_hop} dev near lladdr 02:00:00:00:00:01 nud stale"));
            assert_eq!(netlink.neighbour(NEAR, next_hop).unwrap(), Some(Neighbour { mac: MAC, stale: true }));
            netlink.confirm_neighbour(NEAR, next_hop).unwrap();
            assert_eq!(
                netlink.neighbour(NEAR, next_hop).unwrap(),
                Some(Neighbour { mac: MAC, stale: false })
            );
        }
    });
}

#[test]
fn confirming_leaves_administered_entries_alone() {
    with_network(|mut netlink| {
        for (next_hop, kind) in [("192.0.2.2", "nud permanent"), ("192.0.2.3", "nud stale extern_learn")] {
            ip(&format!("neighbour add {next_hop} dev near lladdr 02:00:00:00:00:01 {kind}"));
            let before = ip("-4 neighbour show");
            netlink.confirm_neighbour(NEAR, address(next_hop)).unwrap();
            assert_eq!(ip("-4 neighbour show"), before);
            assert_eq!(netlink.neighbour(NEAR, address(next_hop)).unwrap().unwrap().mac, MAC);
        }
    });
}

#[test]
fn each_kind_of_change_is_noticed_once() {
    with_network(|_| {
        // A live veth pair makes changes of its own while IPv6 settles.
        ip("link delete near");
        let mut changes = Changes::subscribe().unwrap();
        for change in [
            "link set lo mtu 9000",
            "address add 10.0.0.1/32 dev lo",
            "route add blackhole 10.1.0.0/16",
            "route add blackhole fd00::/16",
            "rule add from 10.0.0.1 table 7",
            "neighbour add fd01::2 dev lo lladdr 02:00:00:00:00:01",
        ] {
            assert!(!changes.drain().unwrap(), "before {change}");
            ip(change);
            assert!(changes.drain().unwrap(), "{change}");
        }
    });
}
