//! What the wire and the operator's views give away, and what meddling with packets achieves.

use std::fs;
use std::io::{Read, Write};

use longhaul_bench::load::MIB;
use longhaul_bench::{Config, Datapath, Family, Gateway, Key, Route, TunnelPlan, require_root, wait_until};

use super::tap::Tap;
use crate::support::{
    Flow, Pair, await_drops, bare_lab, binary, cases, emulated_lab, on_both_datapaths, session, short_path,
    tunnel_plan,
};

/// Checks the log, the status and the metrics for both halves of each key.
#[track_caller]
pub(super) fn assert_shows_none(gateway: &Gateway, keys: &[&Key]) {
    let shown =
        gateway.process.stderr() + &gateway.get("/v1/status").unwrap() + &gateway.get("/metrics").unwrap();
    for key in keys {
        for half in [&key.public, &fs::read_to_string(key.file()).unwrap()] {
            assert!(!shown.contains(half.trim().trim_end_matches('=')), "a key is shown in:\n{shown}");
        }
    }
}

/// A tunnel through a tap. The near gateway uses the kernel's sockets, since the tap is at its own site.
fn tapped(far: Datapath) -> (Pair, Tap) {
    let lab = bare_lab();
    let route = Route::to(&lab.b, Family::V4);
    let (near, far) = ((&lab.a, Config::new(Datapath::Udp)), (&lab.b, Config::new(far)));
    let mut plan = TunnelPlan::new(binary(), &route, near, far).unwrap();
    let tap = Tap::insert(&mut plan);
    (Pair::planned(lab, route, plan), tap)
}

#[test]
fn a_working_gateway_shows_no_key() {
    require_root!();
    let lab = bare_lab();
    let route = Route::to(&lab.b, Family::V4);
    let pair = tunnel_plan(&lab, &route, Datapath::Udp).start().unwrap();
    Flow::open(&lab, &route).exchange(MIB);
    for gateway in [&pair.near, &pair.far] {
        assert_shows_none(gateway, &[&pair.plan.near.key, &pair.plan.far.key]);
    }
}

on_both_datapaths!(neither_data_nor_target_crosses_in_the_clear);
fn neither_data_nor_target_crosses_in_the_clear(datapath: Datapath) {
    const SECRET: &str = "confidential";
    let (pair, tap) = tapped(datapath);
    let (flow, message) = (pair.open_flow(), SECRET.repeat(1000));
    for (mut from, mut to) in [(&flow.client, &flow.server), (&flow.server, &flow.client)] {
        let mut received = vec![0; message.len()];
        from.write_all(message.as_bytes()).unwrap();
        to.read_exact(&mut received).unwrap();
        assert_eq!(received, message.as_bytes());
    }

    let wire: Vec<_> = tap.seen().into_iter().flat_map(|datagram| datagram.bytes).collect();
    assert!(wire.len() > 2 * message.len(), "the tap has missed the flow");
    for text in [SECRET, &pair.route.target.to_string()] {
        assert!(!wire.windows(text.len()).any(|bytes| bytes == text.as_bytes()), "{text} is on the wire");
    }
}

on_both_datapaths!(junk_replayed_and_altered_packets_are_counted_and_change_nothing);
fn junk_replayed_and_altered_packets_are_counted_and_change_nothing(datapath: Datapath) {
    let (pair, tap) = tapped(datapath);
    let flow = pair.open_flow();
    flow.exchange(20_000);
    // From the first handshake on.
    let genuine: Vec<_> =
        tap.seen().into_iter().filter(|seen| seen.is_to_far).map(|seen| seen.bytes).collect();
    let mut altered = genuine.clone();
    altered.iter_mut().for_each(|bytes| *bytes.last_mut().unwrap() ^= 1);

    let junk = vec![b"short".to_vec()];
    for (packets, reasons) in
        [(junk, &["malformed"][..]), (genuine, &["replayed", "duplicate"]), (altered, &["unauthentic"])]
    {
        let before = pair.far.status().unwrap().drops;
        packets.iter().for_each(|bytes| tap.send_to_far(bytes));
        reasons.iter().for_each(|&reason| await_drops(&pair.far, reason, before[reason] + 1));
    }

    flow.exchange(MIB);
    let counters = pair.far.status().unwrap().counters;
    assert_eq!((counters["flows_opened"], counters["flows_reset"]), (1, 0));
}

cases!(keys_rotate_under_load:
    by_volume(Datapath::Xdp, r#"rekey_volume = "1MiB""#),
    by_time(Datapath::Udp, r#"rekey_interval = "100ms""#),
);
fn keys_rotate_under_load(datapath: Datapath, limit: &str) {
    let pair =
        Pair::tunnel(emulated_lab(short_path().with_loss(0.01)), datapath, |plan| plan.add_peer_line(limit));
    let flow = pair.open_flow();
    wait_until("the keys have rotated five times", || {
        flow.exchange(4 * MIB);
        Ok(pair.gateways().iter().all(|gateway| session(gateway).key_rotations >= 5))
    })
    .unwrap();
}
