//! Finding the peer, and finding it again.

use std::fs;
use std::thread;

use longhaul_bench::load::MIB;
use longhaul_bench::{Datapath, Family, Loss, Route, Scratch, require_root};

use crate::support::{
    Flow, Pair, Via, assert_reset, await_log, bare_lab, cases, emulated_lab, on_both_datapaths, short_path,
    tunnel_plan,
};

cases!(flows_open_from_either_side:
    one_dials_xdp(Datapath::Xdp, false),
    one_dials_udp(Datapath::Udp, false),
    both_dial_xdp(Datapath::Xdp, true),
    both_dial_udp(Datapath::Udp, true),
);
fn flows_open_from_either_side(datapath: Datapath, both_dial: bool) {
    let lab = emulated_lab(short_path());
    let (route, back) = (Route::to(&lab.b, Family::V4), Route::to(&lab.a, Family::V4).shifted(1));
    let mut plan = tunnel_plan(&lab, &route, datapath);
    plan.far.dials = both_dial.then(|| plan.near.listen.to_string());
    plan.far.forwards.push((back.entrance, back.target.to_string()));
    plan.near.allow.push(back.target.to_string());
    // Neither gets through until both are running, so that both are still dialling then.
    lab.link().change(|link| link.loss = Loss::OUTAGE);
    let gateways = [plan.far.start().unwrap(), plan.near.start().unwrap()];
    lab.link().change(|link| link.loss = Loss::NONE);
    gateways.iter().for_each(|gateway| gateway.wait_for_peer("up").unwrap());

    for flow in [Flow::open(&lab, &route), Flow::between(&lab.b, &lab.a, &back)] {
        flow.exchange(MIB);
    }
    for gateway in &gateways {
        assert_eq!(gateway.process.stderr().matches("the tunnel is up").count(), 1);
    }
}

on_both_datapaths!(an_outage_shows_as_stalled_and_passes);
fn an_outage_shows_as_stalled_and_passes(datapath: Datapath) {
    let pair = Pair::across(Via::Tunnel, emulated_lab(short_path()), Family::V4, datapath);
    let flow = pair.open_flow();
    pair.lab.link().change(|link| link.loss = Loss::OUTAGE);
    thread::scope(|scope| {
        scope.spawn(|| flow.exchange(MIB));
        pair.near.wait_for_peer("stalled").unwrap();
        pair.lab.link().change(|link| link.loss = Loss::NONE);
    });
    pair.near.wait_for_peer("up").unwrap();
}

on_both_datapaths!(after_either_side_restarts_old_flows_are_reset_and_new_ones_work);
fn after_either_side_restarts_old_flows_are_reset_and_new_ones_work(datapath: Datapath) {
    // Longer than the test's patience, so that a timeout cannot pass for noticing the restart.
    let mut pair = Pair::tunnel(bare_lab(), datapath, |plan| plan.add_peer_line(r#"outage_timeout = "10m""#));
    let mut old = pair.open_flow();
    pair.far.restart().unwrap();
    assert_reset(&old.server);
    pair.far.wait_for_peer("up").unwrap();
    assert_reset(&old.client);

    old = pair.open_flow();
    pair.near.restart().unwrap();
    assert_reset(&old.client);
    assert_reset(&old.server);
    pair.open_flow().exchange(MIB);
}

#[test]
fn a_peers_name_is_resolved_afresh() {
    require_root!();
    let (lab, scratch) = (bare_lab(), Scratch::new().unwrap());
    let (route, hosts) = (Route::to(&lab.b, Family::V4), scratch.path("hosts"));
    // An address of the lab's subnet that nobody has.
    fs::write(&hosts, "192.0.2.99 far.test\n").unwrap();
    let mut plan = tunnel_plan(&lab, &route, Datapath::Udp);
    plan.near.site = lab.a.with_hosts_file(&hosts).unwrap();
    plan.near.dials = Some(format!("far.test:{}", route.crossing.port()));
    let (_far, near) = (plan.far.start().unwrap(), plan.near.start().unwrap());
    await_log(&near, "no answer");

    fs::write(&hosts, format!("{} far.test\n", route.crossing.ip())).unwrap();
    near.wait_for_peer("up").unwrap();
    assert_eq!(near.peer().unwrap().address, Some(route.crossing));
    Flow::open(&lab, &route).exchange(MIB);
}
