//! Unchanged clients, diverted by the rules in `examples/transparent`.

use longhaul_bench::{Datapath, Family, PATIENCE, Route, Site, require_root};

use super::support::{
    Tunnel, WebServer, add_second_peer, add_tables, await_all_peers, example, fetch, run_all,
};
use crate::support::{assert_new_flow_is_reset, await_log, bare_lab, tunnel_plan};

/// Joins `client` to `router` by a network of their own.
fn route_through(router: &Site, client: &Site) {
    let resident = client.spawn("sleep", ["60"]).unwrap();
    router.run(&format!("ip link add lan0 type veth peer name lan0 netns {}", resident.id())).unwrap();
    run_all(router, &["ip address add 10.0.0.1/24 dev lan0", "ip link set lan0 up"]);
    run_all(
        client,
        &["ip address add 10.0.0.2/24 dev lan0", "ip link set lan0 up", "ip route add default via 10.0.0.1"],
    );
}

#[test]
fn flows_go_to_the_peer_of_the_narrowest_network_that_holds_their_destination() {
    require_root!();
    let (lab, elsewhere) = (bare_lab(), bare_lab());
    let route = Route::to(&lab.b, Family::V4);
    let mut plan = tunnel_plan(&lab, &route, Datapath::Xdp);
    let mut second = add_second_peer(&mut plan, &route);
    for (networks, peer) in [("['10.1.0.0/17', '2001:db8:b::/48']", "other"), ("'10.1.2.0/24'", "second")] {
        let table = format!("[[transparent]]\nlisten = '[::]:7100'\nnetworks = {networks}\npeer = '{peer}'");
        add_tables(&mut plan.near, &table);
    }
    // Each peer allows only its own server, so a flow that took the wrong one would fail.
    plan.far.allow = vec!["10.1.1.5:80".into(), "[2001:db8:b::5]:80".into()];
    second.allow = vec!["10.1.2.5:80".into()];
    let (_second, pair) = (second.start().unwrap(), plan.start().unwrap());
    await_all_peers(&pair.near);

    for address in ["10.1.1.5", "10.1.2.5", "2001:db8:b::5"] {
        lab.b.run(&format!("ip address add {address} dev lo")).unwrap();
    }
    let _server = WebServer::start(&lab.b, "[::]:80");
    // Local clients need some route to begin with. This one leads to nobody.
    run_all(&lab.a, &["ip route add default via 192.0.2.254", "ip route add default via 2001:db8::fe"]);
    lab.a.spawn("nft", ["-f".into(), example("transparent/divert.nft")]).unwrap().finish(PATIENCE).unwrap();
    lab.a.spawn("sh", [example("transparent/routes.sh")]).unwrap().finish(PATIENCE).unwrap();
    route_through(&lab.a, &elsewhere.a);

    for (client, server) in [
        (&lab.a, "10.1.1.5:80"),
        (&lab.a, "10.1.2.5:80"),
        (&lab.a, "[2001:db8:b::5]:80"),
        (&elsewhere.a, "10.1.1.5:80"),
        (&elsewhere.a, "10.1.2.5:80"),
    ] {
        assert_eq!(fetch(client, server).as_deref(), Ok(server));
    }
    for stray in ["10.1.200.1", "10.1.1.6", "127.0.0.1:7100"] {
        fetch(&lab.a, stray).unwrap_err();
    }
    await_log(&pair.near, "none of the `networks`");
}

#[test]
fn a_direct_connection_to_a_wildcard_listener_is_not_taken_for_a_diverted_one() {
    require_root!();
    let table = "[[transparent]]\nlisten = '[::]:7100'\nnetworks = ['0.0.0.0/0', '::/0']\npeer = 'other'";
    let tunnel = Tunnel::start(|plan| add_tables(&mut plan.near, table));
    let (here, there) = (&tunnel.lab.a, &tunnel.lab.b);
    here.run("ip address add fe80::1/64 dev lo nodad").unwrap();
    for (client, address) in [
        (here, "127.0.0.2:7100"),
        (here, "[::1]:7100"),
        (here, "[fe80::1%1]:7100"),
        (there, "192.0.2.1:7100"),
        (there, "[2001:db8::1]:7100"),
    ] {
        assert_new_flow_is_reset(client, &Route { entrance: address.parse().unwrap(), ..tunnel.route });
    }
    await_log(&tunnel.near, "was not diverted");
    assert_eq!(tunnel.near.status().unwrap().counters["flows_opened"], 0);
}
