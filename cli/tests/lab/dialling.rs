//! What the far gateway dials and what it refuses to, and how either gateway notices that a TCP end has gone.

use std::io::Write;

use longhaul_bench::load::MIB;
use longhaul_bench::{Config, Datapath, Family, Signal, require_root};

use crate::support::{
    Flow, Pair, Via, assert_new_flow_is_reset, assert_reset, await_counter, await_log, bare_lab, cases,
};

#[test]
fn a_connection_to_itself_counts_as_refused() {
    require_root!();
    let pair = Pair::tunnel(bare_lab(), Datapath::Udp, |plan| {
        plan.near.forwards[0].1 = "127.0.0.1:50000".into();
        plan.far.allow = vec!["127.0.0.1:50000".into()];
    });
    pair.lab.b.sysctl("net/ipv4/ip_local_port_range", "50000 50000").unwrap();
    assert_new_flow_is_reset(&pair.lab.a, &pair.route);
    await_log(&pair.far, "Connection refused");
}

#[test]
fn a_name_is_denied_without_a_look_up_where_its_port_is_not_allowed() {
    require_root!();
    let pair =
        Pair::tunnel(bare_lab(), Datapath::Udp, |plan| plan.near.forwards[0].1 = "absent.test:1".into());
    assert_new_flow_is_reset(&pair.lab.a, &pair.route);
    await_counter(&pair.far, "flows_denied", 1);
}

#[test]
fn a_reload_applies_deny_to_open_flows_and_new_ones() {
    require_root!();
    let mut pair = Pair::tunnel(bare_lab(), Datapath::Udp, |plan| plan.far.allow = vec!["*:*".into()]);
    let (kept_route, plan) = (pair.route.shifted(1), pair.plan.as_mut().unwrap());
    plan.near.forwards.push((kept_route.entrance, kept_route.target.to_string()));
    plan.far.peer_lines.push(format!("deny = '{}'", pair.route.target));
    pair.near.rewrite(&plan.near.config()).unwrap();
    pair.far.rewrite(&plan.far.config()).unwrap();
    pair.near.process.signal(Signal::SIGHUP).unwrap();
    await_log(&pair.near, "reloaded");
    let (denied, kept) = (pair.open_flow(), Flow::open(&pair.lab, &kept_route));

    pair.far.process.signal(Signal::SIGHUP).unwrap();
    assert_reset(&denied.client);
    assert_reset(&denied.server);
    assert_new_flow_is_reset(&pair.lab.a, &pair.route);
    await_counter(&pair.far, "flows_denied", 1);
    kept.exchange(MIB);
}

enum End {
    Client,
    Target,
}

cases!(keepalive_resets_a_flow_whose_end_has_vanished:
    client(Via::Tunnel, End::Client),
    target(Via::Tunnel, End::Target),
    client_of_a_bridge(Via::Bridge, End::Client),
);
/// With the default of 60 s before the first probe, the reset would come too late for the test's patience.
fn keepalive_resets_a_flow_whose_end_has_vanished(via: Via, vanishes: End) {
    let keys = "tcp_keepalive_time = '1s'\ntcp_keepalive_interval = '1s'\ntcp_keepalive_probes = 1";
    let config = Config::new(Datapath::Udp).gateway(keys);
    let pair = Pair::configured(via, bare_lab(), Family::V4, config.clone(), config);
    let flow = pair.open_flow();
    let (site, mut vanishing, remaining) = match vanishes {
        End::Client => (&pair.lab.a, &flow.client, &flow.server),
        End::Target => (&pair.lab.b, &flow.server, &flow.client),
    };
    // This acknowledges all that the gateway has sent. Only then does the kernel probe.
    vanishing.write_all(b"!").unwrap();
    site.run("ip link set lo down").unwrap();
    assert_reset(remaining);
}
