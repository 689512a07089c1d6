//! Several peers for a forward, and several addresses for a peer. Each test prints how long it took.

use std::fs;

use longhaul_bench::load::MIB;
use longhaul_bench::{Datapath, Family, Gateway, Route, Signal, TunnelEnd, TunnelPlan, require_root};

use super::support::{add_second_peer, add_tables, await_all_peers, await_new_flows};
use crate::support::{Flow, cases, emulated_lab, short_path, tunnel_plan};

fn flows_opened(gateway: &Gateway) -> u64 {
    gateway.status().unwrap().counters["flows_opened"]
}

fn dial(end: &mut TunnelEnd, addresses: [String; 2]) {
    end.dials = None;
    end.peer_lines.push(format!("address = {addresses:?}"));
}

cases!(a_forward_takes_the_first_peer_that_is_up: killed(Signal::SIGKILL), draining(Signal::SIGTERM));
fn a_forward_takes_the_first_peer_that_is_up(signal: Signal) {
    let lab = emulated_lab(short_path());
    let route = Route::to(&lab.b, Family::V4);
    let mut plan = tunnel_plan(&lab, &route, Datapath::Udp);
    let second_end = add_second_peer(&mut plan, &route);
    plan.near.forwards.clear();
    let Route { entrance, target, .. } = route;
    add_tables(
        &mut plan.near,
        &format!("[[forward]]\nlisten = '{entrance}'\npeer = ['other', 'second']\nto = '{target}'"),
    );
    let (second, mut pair) = (second_end.start().unwrap(), plan.start().unwrap());
    await_all_peers(&pair.near);
    // It keeps a draining gateway from stopping.
    let flow = Flow::open(&lab, &route);
    assert_eq!(flows_opened(&second), 0);

    let target = lab.b.listen(target).unwrap();
    pair.far.process.signal(signal).unwrap();
    await_new_flows(&format!("{signal} to the first peer"), &lab.a, entrance, &target);
    if signal == Signal::SIGTERM {
        assert_eq!(pair.near.peer().unwrap().state, "draining");
        flow.exchange(MIB);
    }

    pair.far.restart().unwrap();
    pair.far.wait_for_peer("up").unwrap();
    await_all_peers(&pair.near);
    await_new_flows("the first peer's return", &lab.a, entrance, &target);
    assert!(flows_opened(&pair.far) > 0);
}

#[test]
fn a_standby_with_the_same_key_takes_over_at_the_next_address() {
    require_root!();
    let lab = emulated_lab(short_path());
    let route = Route::to(&lab.b, Family::V4);
    let TunnelPlan { mut near, far } = tunnel_plan(&lab, &route, Datapath::Udp);
    let mut standby = tunnel_plan(&lab, &route, Datapath::Udp).far;
    (standby.listen, standby.peer_key) = (route.shifted(1).crossing, far.peer_key.clone());
    fs::copy(far.key.file(), standby.key.file()).unwrap();
    dial(&mut near, [&far, &standby].map(|end| end.listen.to_string()));
    let (mut active, standby, near) = (far.start().unwrap(), standby.start().unwrap(), near.start().unwrap());
    near.wait_for_peer("up").unwrap();
    Flow::open(&lab, &route).exchange(MIB);
    assert_eq!(flows_opened(&standby), 0);

    let target = lab.b.listen(route.target).unwrap();
    active.process.kill().unwrap();
    await_new_flows("the active gateway was killed", &lab.a, route.entrance, &target);
}

cases!(open_flows_move_to_another_address_of_the_same_gateway: xdp(Datapath::Xdp), udp(Datapath::Udp));
fn open_flows_move_to_another_address_of_the_same_gateway(datapath: Datapath) {
    let lab = emulated_lab(short_path());
    let route = Route::to(&lab.b, Family::V4);
    lab.b.run("ip address add 192.0.2.22/24 dev wan0").unwrap();
    let mut plan = tunnel_plan(&lab, &route, datapath);
    plan.far.listen = "0.0.0.0:9100".parse().unwrap();
    dial(&mut plan.near, ["192.0.2.22:9100".into(), route.crossing.to_string()]);
    let pair = plan.start().unwrap();
    let flow = Flow::open(&lab, &route);
    assert_eq!(pair.near.peer().unwrap().address, "192.0.2.22:9100".parse().ok());

    let target = lab.b.listen(route.target).unwrap();
    lab.b.run("ip address delete 192.0.2.22/24 dev wan0").unwrap();
    await_new_flows("the first address went", &lab.a, route.entrance, &target);
    flow.exchange(MIB);
}
