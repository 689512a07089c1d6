//! How a flow ends, and how it treats its neighbours.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::thread;
use std::time::Duration;

use longhaul_bench::load::{Digest, MIB};
use longhaul_bench::{Config, Datapath, Family, Loss, Route, require_root};

use crate::support::{
    Flow, Pair, Via, abort, assert_new_flow_is_reset, assert_reset, await_counter, await_no_flows, bare_lab,
    by_bridge_and_tunnel, emulated_lab, finish, on_both_datapaths, send, short_path, start_gateway,
};

by_bridge_and_tunnel!(either_end_can_half_close_and_still_be_answered);
fn either_end_can_half_close_and_still_be_answered(via: Via, datapath: Datapath) {
    let pair = Pair::across(via, emulated_lab(short_path().with_loss(0.01)), Family::V4, datapath);
    let (first, second) = (pair.open_flow(), pair.open_flow());
    for (asking, answering) in [(&first.client, &first.server), (&second.server, &second.client)] {
        finish(asking, answering, MIB);
        finish(answering, asking, 2 * MIB);
    }
    for gateway in pair.gateways() {
        await_no_flows(gateway);
        assert_eq!(gateway.status().unwrap().counters["flows_reset"], 0);
    }
}

#[test]
fn between_gateways_a_half_close_outlasts_the_close_delay() {
    require_root!();
    let lab = bare_lab();
    let route = Route::to(&lab.b, Family::V4);
    let hasty = r#"close_delay = "200ms""#;
    let _far = start_gateway(&lab.b, &route.far_bridge(Config::new(Datapath::Udp)).append(hasty));
    let _near = start_gateway(&lab.a, &route.near_bridge(Config::new(Datapath::Udp)).append(hasty));
    let Flow { client, server } = Flow::open(&lab, &route);
    finish(&client, &server, 100);
    thread::sleep(Duration::from_secs(1));
    finish(&server, &client, 200);
}

by_bridge_and_tunnel!(the_server_can_speak_first);
fn the_server_can_speak_first(via: Via, datapath: Datapath) {
    let pair = Pair::on(via, datapath);
    let listener = pair.lab.b.listen(pair.route.target).unwrap();
    let client = pair.lab.a.connect(pair.route.entrance).unwrap();
    finish(&listener.accept().unwrap().0, &client, 100);
}

by_bridge_and_tunnel!(a_reset_at_either_end_arrives_as_a_reset);
fn a_reset_at_either_end_arrives_as_a_reset(via: Via, datapath: Datapath) {
    let pair = Pair::on(via, datapath);
    let (first, second) = (pair.open_flow(), pair.open_flow());
    for (aborting, other) in [(first.client, first.server), (second.server, second.client)] {
        send(&aborting, 10_000);
        abort(aborting);
        assert_reset(&other);
    }
    for gateway in pair.gateways() {
        await_counter(gateway, "flows_reset", 2);
        await_no_flows(gateway);
    }
}

by_bridge_and_tunnel!(a_refused_target_arrives_as_a_reset);
fn a_refused_target_arrives_as_a_reset(via: Via, datapath: Datapath) {
    let pair = Pair::on(via, datapath);
    assert_new_flow_is_reset(&pair.lab.a, &pair.route);
}

on_both_datapaths!(an_absent_peer_arrives_as_a_reset);
fn an_absent_peer_arrives_as_a_reset(datapath: Datapath) {
    let lab = bare_lab();
    let route = Route::to(&lab.b, Family::V4);
    let _near =
        start_gateway(&lab.a, &route.near_bridge(Config::new(datapath)).append(r#"peer_timeout = "2s""#));
    assert_new_flow_is_reset(&lab.a, &route);
}

by_bridge_and_tunnel!(a_dead_link_resets_both_ends);
fn a_dead_link_resets_both_ends(via: Via, datapath: Datapath) {
    let pair = Pair::with_short_timeout(via, emulated_lab(short_path()), datapath);
    let Flow { client, server } = pair.open_flow();

    pair.lab.link().change(|link| link.loss = Loss::OUTAGE);
    // The hardest case: the client has ended cleanly, but its last bytes never arrive.
    send(&client, 10_000);
    client.shutdown(Shutdown::Write).unwrap();
    assert_reset(&server);
    assert_reset(&client);
}

by_bridge_and_tunnel!(a_flow_survives_a_short_outage);
fn a_flow_survives_a_short_outage(via: Via, datapath: Datapath) {
    let pair = Pair::across(via, emulated_lab(short_path()), Family::V4, datapath);
    let flow = pair.open_flow();
    pair.lab.link().change(|link| link.loss = Loss::OUTAGE);
    thread::scope(|scope| {
        scope.spawn(|| flow.exchange(100_000));
        thread::sleep(Duration::from_secs(1));
        pair.lab.link().change(|link| link.loss = Loss::NONE);
    });
}

by_bridge_and_tunnel!(a_stalled_reader_holds_up_only_its_own_flow);
fn a_stalled_reader_holds_up_only_its_own_flow(via: Via, datapath: Datapath) {
    const MORE_THAN_ALL_BUFFERS: u64 = 512 * MIB;
    let config = Config::new(datapath).gateway(r#"memory = "64MiB""#);
    let pair = Pair::configured(via, bare_lab(), Family::V4, config.clone(), config);

    let Flow { mut client, server } = pair.open_flow();
    client.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
    let (block, mut written) = ([7; 1 << 16], 0);
    let stall = loop {
        match client.write(&block) {
            Ok(count) => written += count as u64,
            Err(error) => break error,
        }
        assert!(written < MORE_THAN_ALL_BUFFERS, "the sender is never held back");
    };
    assert_eq!(stall.kind(), ErrorKind::WouldBlock);

    pair.open_flow().exchange(32 * MIB);

    client.shutdown(Shutdown::Write).unwrap();
    let sent = io::repeat(7).take(written);
    assert_eq!(Digest::of(&server).unwrap(), Digest::of(sent).unwrap());
}
