//! Names, priorities and weights: where they are set, and where they show.

use longhaul_bench::{require_root, wait_until};
use serde_json::json;

use super::*;
use crate::support::await_no_flows;

fn classes(gateway: &Gateway) -> Value {
    serde_json::from_str::<Value>(&gateway.get("/v1/status").unwrap()).unwrap()["classes"].take()
}

/// Waits until both gateways have `count` flows, and all are of this class.
#[track_caller]
fn await_class(pair: &Pair, count: usize, name: &str, priority: &str, weight: Option<u16>) {
    for (gateway, direction) in [(&pair.near, "outbound"), (&pair.far, "inbound")] {
        let expected = json!([{
            "peer": "other", "direction": direction, "name": name, "priority": priority, "weight": weight, "flows": count
        }]);
        wait_until(&format!("the classes are {expected}"), || Ok(classes(gateway) == expected)).unwrap();
        for flow in flows(gateway) {
            assert_eq!(
                [&flow["name"], &flow["priority"], &flow["weight"]],
                [&json!(name), &json!(priority), &json!(weight)]
            );
        }
    }
}

#[test]
fn a_tables_class_shows_at_both_gateways_and_a_reload_changes_it_for_open_flows() {
    require_root!();
    let mut pair = Pair::tunnel(bare_lab(), Datapath::Udp, |plan| {
        plan.near.forward_lines.push("name = 'wal'\npriority = 'high'\nweight = 30".into());
    });
    let open = [pair.open_flow(), pair.open_flow()];
    await_class(&pair, 2, "wal", "high", Some(30));
    for gateway in pair.gateways() {
        assert_contains(&output_of(command(gateway, "flows")), "wal,high,30");
        let status = output_of(command(gateway, "status"));
        let row = status.lines().find(|line| line.starts_with("wal ")).expect(&status);
        assert!(row.split_whitespace().skip(3).eq(["high", "30", "2"]), "{status}");
    }

    let near = &mut pair.plan.as_mut().unwrap().near;
    near.forward_lines = vec!["name = 'backup'\npriority = 'low'".into()];
    pair.near.rewrite(&near.config()).unwrap();
    output_of(command(&pair.near, "reload"));
    await_class(&pair, 2, "backup", "low", None);
    open[0].exchange(1 << 20);

    drop(open);
    await_no_flows(&pair.far);
    assert_eq!(classes(&pair.far), json!([]));
}

#[test]
fn an_api_stream_names_its_class_in_headers() {
    require_root!();
    let pair = tunnel();
    let _target = pair.lab.b.listen(pair.route.target).unwrap();
    let request = |headers: &str| {
        let head =
            format!("CONNECT {} HTTP/1.1\r\nLonghaul-Peer: other\r\n{headers}\r\n\r\n", pair.route.target);
        send(&pair.near.api_socket(), &head)
    };
    let stream = request("longhaul-name: sync\r\nLonghaul-Priority: Low\r\nLonghaul-Weight: 7");
    expect_head(&stream, 200);
    await_class(&pair, 1, "sync", "low", Some(7));

    for (headers, complaint) in [
        ("Longhaul-Priority: hihg", "did you mean `high`"),
        ("Longhaul-Weight: 0", "from 1 to 65535"),
        ("Longhaul-Name: a\r\nLonghaul-Name: b", "given twice"),
    ] {
        assert_contains(&expect_answer(request(headers), 400), complaint);
    }
    let cat = format!("cat --peer other --weight many {}", pair.route.target);
    assert_contains(&stderr_of_failure(command(&pair.near, &cat)), "from 1 to 65535");
}
