//! SIGHUP.

use std::fs;

use longhaul_bench::load::MIB;
use longhaul_bench::{Config, Datapath, Family, Key, Protocol, Route, Signal, require_root};

use super::support::{Tunnel, add_second_peer, add_tables, await_all_peers, reload};
use crate::support::{
    Flow, assert_new_flow_is_reset, assert_reset, bare_lab, binary, on_both_datapaths, start_gateway,
    tunnel_plan,
};

#[track_caller]
fn assert_both_ends_reset(flow: &Flow) {
    assert_reset(&flow.client);
    assert_reset(&flow.server);
}

on_both_datapaths!(peers_and_forwards_come_and_go_beside_a_busy_flow);
fn peers_and_forwards_come_and_go_beside_a_busy_flow(datapath: Datapath) {
    let mut tunnel = Tunnel::on(datapath, |_| {});
    let (bystander, added) = (tunnel.open_flow(), tunnel.route.shifted(1));
    std::thread::scope(|scope| {
        scope.spawn(|| bystander.exchange(16 * MIB));
        let mut second = add_second_peer(&mut tunnel.plan, &tunnel.route);
        second.allow = vec![added.target.to_string()];
        let forward =
            format!("[[forward]]\nlisten = '{}'\npeer = 'second'\nto = '{}'", added.entrance, added.target);
        add_tables(&mut tunnel.plan.near, &forward);
        let _second = second.start().unwrap();
        tunnel.reload_near();
        await_all_peers(&tunnel.near);
        let flow = Flow::open(&tunnel.lab, &added);
        flow.exchange(MIB);

        tunnel.plan.near.peer_lines.clear();
        tunnel.reload_near();
        assert_both_ends_reset(&flow);
        assert!(!tunnel.lab.a.is_listening(Protocol::Tcp, added.entrance.port()).unwrap());
        assert_eq!(tunnel.near.status().unwrap().peers.len(), 1);
    });
    bystander.exchange(MIB);
}

#[test]
fn taking_a_permission_away_ends_its_flows_and_no_others() {
    require_root!();
    let mut tunnel = Tunnel::start(|_| {});
    let (bystander, added) = (tunnel.open_flow(), tunnel.route.shifted(1));
    tunnel.plan.near.forwards.push((added.entrance, added.target.to_string()));
    tunnel.reload_near();
    assert_new_flow_is_reset(&tunnel.lab.a, &added);

    tunnel.plan.far.allow.push(added.target.to_string());
    tunnel.reload_far();
    let flow = Flow::open(&tunnel.lab, &added);

    tunnel.plan.far.allow.pop();
    tunnel.reload_far();
    assert_both_ends_reset(&flow);
    assert_new_flow_is_reset(&tunnel.lab.a, &added);

    for (sources, admitted) in [("127.0.0.0/8", true), ("127.0.0.2", false)] {
        tunnel.plan.near.forward_lines = vec![format!("sources = '{sources}'")];
        tunnel.reload_near();
        if admitted { bystander.exchange(MIB) } else { assert_both_ends_reset(&bystander) }
    }
}

#[test]
fn a_client_that_waits_for_the_tunnel_loses_its_place_with_its_permission() {
    require_root!();
    let mut tunnel = Tunnel::start(|_| {});
    // A stalled tunnel holds new flows for a minute.
    tunnel.far.process.signal(Signal::SIGSTOP).unwrap();
    tunnel.near.wait_for_peer("stalled").unwrap();
    let client = tunnel.lab.a.connect(tunnel.route.entrance).unwrap();
    // The gateway has accepted the client by the time that it answers a later one.
    tunnel.near.status().unwrap();

    tunnel.plan.near.forward_lines.push("sources = '127.0.0.2'".into());
    tunnel.reload_near();
    tunnel.far.process.signal(Signal::SIGCONT).unwrap();
    assert_reset(&client);
    await_all_peers(&tunnel.near);
    assert_eq!(tunnel.far.status().unwrap().counters["flows_opened"], 0);
}

#[test]
fn flows_outlive_their_forward_and_changes_to_their_peer() {
    require_root!();
    let mut tunnel = Tunnel::start(|plan| plan.far.allow = vec!["127.0.0.1:*".into()]);
    let flow = tunnel.open_flow();

    // The wider address cannot be bound while the narrower one is.
    let redirected = Route { target: tunnel.route.shifted(1).target, ..tunnel.route };
    tunnel.plan.near.forwards = vec![("0.0.0.0:7000".parse().unwrap(), redirected.target.to_string())];
    tunnel.plan.near.peer_lines = ["max_rate = '1Gbit/s'", "outage_timeout = '90s'"].map(String::from).into();
    tunnel.reload_near();
    Flow::open(&tunnel.lab, &redirected).exchange(MIB);

    tunnel.plan.near.forwards.clear();
    tunnel.reload_near();
    assert!(!tunnel.lab.a.is_listening(Protocol::Tcp, 7000).unwrap());
    flow.exchange(MIB);
}

#[test]
fn a_new_key_takes_over_once_both_sides_have_reloaded() {
    require_root!();
    let mut tunnel = Tunnel::start(|_| {});
    let (old_flow, key) = (tunnel.open_flow(), Key::generate(binary()).unwrap());
    // The configuration stays as it is; only the file that it names changes.
    fs::copy(key.file(), tunnel.plan.near.key.file()).unwrap();
    tunnel.reload_near();
    assert_reset(&old_flow.client);

    tunnel.plan.far.peer_key = key.public;
    tunnel.reload_far();
    assert_reset(&old_flow.server);
    await_all_peers(&tunnel.near);
    tunnel.open_flow().exchange(MIB);
}

#[test]
fn a_reload_that_fails_changes_nothing_and_says_why() {
    require_root!();
    let mut tunnel = Tunnel::start(|_| {});
    let flow = tunnel.open_flow();
    let log = reload(&mut tunnel.near, &Config::full_size(Datapath::Udp).gateway("memroy = '1GiB'"));
    assert!(log.contains("not reloaded") && log.contains("longhaul.toml:4: "), "{log}");

    // The first forward can be bound. The second takes the place of the old one, and then meets a stranger.
    let _stranger = tunnel.lab.a.listen("127.0.0.2:7000".parse().unwrap()).unwrap();
    tunnel.plan.near.forwards =
        ["127.0.0.1:6000", "0.0.0.0:7000"].map(|listen| (listen.parse().unwrap(), "a:1".into())).into();
    tunnel.plan.near.peer_key = Key::generate(binary()).unwrap().public;
    let log = tunnel.reload_near();
    assert!(log.contains("not reloaded") && log.contains("cannot listen on TCP 0.0.0.0:7000"), "{log}");

    assert!(!tunnel.lab.a.is_listening(Protocol::Tcp, 6000).unwrap());
    flow.exchange(MIB);
    tunnel.open_flow().exchange(MIB);
}

#[test]
fn a_gateway_takes_its_first_peer_by_reload_and_names_what_needs_a_restart() {
    require_root!();
    let lab = bare_lab();
    let route = Route::to(&lab.b, Family::V4);
    let plan = tunnel_plan(&lab, &route, Datapath::Udp);
    let (_far, mut near) = (plan.far.start().unwrap(), start_gateway(&lab.a, &Config::new(Datapath::Udp)));

    let config = route.shifted(1).near_bridge(plan.near.config().gateway("memory = '64MiB'"));
    // They stay named for as long as they are not in force.
    for _ in 0..2 {
        let log = reload(&mut near, &config);
        assert!(log.contains("need a restart: gateway.memory, bridge\n"), "{log}");
    }
    await_all_peers(&near);
    Flow::open(&lab, &route).exchange(MIB);
}
