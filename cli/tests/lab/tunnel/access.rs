//! Who gets a tunnel, and what they may reach through it.

use std::time::Duration;
use std::{fs, thread};

use longhaul_bench::load::MIB;
use longhaul_bench::{Datapath, Family, Key, Route, Scratch, TunnelEnd, TunnelPlan, require_root};

use crate::support::{
    Pair, assert_new_flow_is_reset, assert_no_connection, await_counter, await_drops, await_log, bare_lab,
    binary, cases, tunnel_plan,
};

#[test]
fn by_default_a_peer_reaches_nothing() {
    require_root!();
    let pair = Pair::tunnel(bare_lab(), Datapath::Udp, |plan| plan.far.allow.clear());
    let target = pair.lab.b.listen(pair.route.target).unwrap();
    assert_new_flow_is_reset(&pair.lab.a, &pair.route);
    await_counter(&pair.far, "flows_denied", 1);
    await_log(&pair.far, "`allow`");
    assert_no_connection(&target);
}

#[test]
fn a_name_is_resolved_at_the_far_side_and_judged_by_its_address() {
    require_root!();
    let scratch = Scratch::new().unwrap();
    let hosts = scratch.path("hosts");
    fs::write(&hosts, "127.0.0.1 service.test\n").unwrap();
    let pair = Pair::tunnel(bare_lab(), Datapath::Udp, |plan| {
        plan.far.site = plan.far.site.with_hosts_file(&hosts).unwrap();
        let (_, to) = &mut plan.near.forwards[0];
        *to = to.replace("127.0.0.1", "service.test");
    });
    pair.open_flow().exchange(MIB);

    fs::write(&hosts, "127.0.0.2 service.test\n").unwrap();
    // The gateway keeps an answer for this long.
    thread::sleep(Duration::from_secs(1));
    let forbidden = pair.lab.b.listen(([127, 0, 0, 2], pair.route.target.port()).into()).unwrap();
    assert_new_flow_is_reset(&pair.lab.a, &pair.route);
    await_counter(&pair.far, "flows_denied", 1);
    assert_no_connection(&forbidden);
}

/// A gateway that expects another key than its peer has, and what then shows.
struct Mismatch {
    mistaken: fn(&mut TunnelPlan) -> &mut TunnelEnd,
    near_says: &'static str,
    far_says: &'static str,
    drop_reason: &'static str,
}

const UNKNOWN_KEY: Mismatch = Mismatch {
    mistaken: |plan| &mut plan.far,
    near_says: "does not know our key",
    far_says: "unknown key",
    drop_reason: "unknown_key",
};
const WRONG_KEY: Mismatch = Mismatch {
    mistaken: |plan| &mut plan.near,
    near_says: "has another key",
    far_says: "meant for another key",
    drop_reason: "unauthentic",
};

cases!(a_mismatched_key_gets_no_stream_and_both_logs_say_why:
    unknown(UNKNOWN_KEY, Datapath::Xdp),
    wrong(WRONG_KEY, Datapath::Udp),
);
fn a_mismatched_key_gets_no_stream_and_both_logs_say_why(mismatch: Mismatch, datapath: Datapath) {
    let lab = bare_lab();
    let route = Route::to(&lab.b, Family::V4);
    let (mut plan, stranger) = (tunnel_plan(&lab, &route, datapath), Key::generate(binary()).unwrap());
    (mismatch.mistaken)(&mut plan).peer_key = stranger.public.clone();
    let (far, near) = (plan.far.start().unwrap(), plan.near.start().unwrap());

    let target = lab.b.listen(route.target).unwrap();
    assert_new_flow_is_reset(&lab.a, &route);
    assert_no_connection(&target);
    await_log(&near, mismatch.near_says);
    await_log(&far, mismatch.far_says);
    await_drops(&far, mismatch.drop_reason, 1);
    assert!(near.peer().unwrap().problem.unwrap().contains(mismatch.near_says));
    for gateway in [&near, &far] {
        assert_eq!(gateway.peer().unwrap().state, "down");
        super::secrecy::assert_shows_none(gateway, &[&plan.near.key, &plan.far.key, &stranger]);
    }
}
