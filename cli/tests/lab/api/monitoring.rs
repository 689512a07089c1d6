//! Metrics, readiness, alert rules and logs.

use longhaul_bench::{Family, Key, Route, Scratch, Signal, TunnelPlan, require_root, wait_until};

use super::*;
use crate::support::{Via, await_log, emulated_lab, short_path, tool};

const METRICS_LISTEN: &str = "127.0.0.1:9464";

/// A tunnel whose near gateway has a TCP listener, and a second peer that is down and awkwardly named.
fn monitored_tunnel() -> Pair {
    let (lab, config) = (bare_lab(), Config::new(Datapath::Udp));
    let route = Route::to(&lab.b, Family::V4);
    let near = config.clone().gateway(&format!("metrics_listen = '{METRICS_LISTEN}'"));
    let mut plan = TunnelPlan::new(binary(), &route, (&lab.a, near), (&lab.b, config)).unwrap();
    let absent = Key::generate(binary()).unwrap().public;
    plan.near.peer_lines.push(format!("[[peer]]\nname = 'zü \"x\\'\npublic_key = '{absent}'"));
    Pair::planned(lab, route, plan)
}

#[track_caller]
fn over_tcp(pair: &Pair, line: &str, status: u16) -> String {
    let mut client = pair.lab.a.connect(METRICS_LISTEN.parse().unwrap()).unwrap();
    write!(client, "{line} HTTP/1.0\r\n\r\n").unwrap();
    expect_answer(client, status)
}

#[test]
fn promtool_accepts_the_metrics_and_the_alerts_and_the_manual_has_them_all() {
    require_root!();
    let (pair, scratch) = (monitored_tunnel(), Scratch::new().unwrap());
    pair.open_flow().exchange(100_000);
    let metrics = over_tcp(&pair, "GET /metrics", 200);
    assert_contains(&metrics, "longhaul_peer_up{peer=\"other\"} 1");
    assert_contains(&metrics, r#"longhaul_peer_up{peer="zü \"x\\"} 0"#);
    assert!(pair.near.metric(r#"longhaul_peer_bytes_received_total{peer="other"}"#).unwrap() > 100_000.0);

    fs::write(scratch.path("metrics"), &metrics).unwrap();
    let mut check = Site::HOST.command("sh");
    check.args(["-ec", r#""$0" check metrics <"$1"; "$0" check rules --lint-fatal "$2""#]);
    check.args([tool("promtool"), scratch.path("metrics"), in_docs("examples/alerts.yml")]);
    output_of(check);

    let (alerts, manual) = (read_docs("examples/alerts.yml"), read_docs("monitoring.md"));
    let words = alerts.split(|character: char| !character.is_alphanumeric() && character != '_');
    for name in words.filter(|word| word.starts_with("longhaul_")) {
        assert_contains(&metrics, &format!("# TYPE {name} "));
    }
    let names = metrics.lines().filter_map(|line| line.strip_prefix("# TYPE longhaul_")?.split(' ').next());
    let drops = pair.near.status().unwrap().drops;
    for name in names.chain(drops.keys().map(String::as_str)) {
        assert!(manual.contains(&format!("`{name}`")), "docs/monitoring.md lacks `{name}`");
    }
}

#[test]
fn readiness_follows_the_peers_and_the_drain_and_tcp_can_change_nothing() {
    require_root!();
    let mut pair = monitored_tunnel();
    for (line, status) in [
        ("GET /health", 200),
        ("GET /ready", 200),
        ("HEAD /ready?peer=Other", 200),
        ("GET /ready?peer=z%C3%BC+%22x%5C", 503),
        ("GET /ready?peer=Z%C3%9C+%22X%5C", 503),
        ("GET /ready?peer=nobody", 404),
        ("POST /v1/reload", 403),
        ("GET /v1/flows", 403),
        ("DELETE /v1/flows/1", 403),
        ("POST /v1/services/echo/accept", 403),
        (&format!("CONNECT {}", pair.route.target), 403),
    ] {
        over_tcp(&pair, line, status);
    }
    let _holds_up_the_drain = pair.open_flow();
    pair.near.process.signal(Signal::SIGTERM).unwrap();
    wait_until("it drains", || Ok(pair.near.metric("longhaul_draining")? == 1.0)).unwrap();
    assert_contains(&over_tcp(&pair, "GET /ready", 503), "draining");
    over_tcp(&pair, "GET /health", 200);
}

#[test]
fn a_fallback_from_xdp_shows_everywhere() {
    require_root!();
    let lab = bare_lab();
    let gateway = start_gateway(&lab.a, &Config::new(Datapath::Auto).gateway("interface = 'lo'"));
    await_log(&gateway, "not XDP");
    assert_contains(&output_of(command(&gateway, "status")), "warning: fell back from XDP");
    assert_eq!(gateway.metric("longhaul_datapath_fallback").unwrap(), 1.0);
    assert_eq!(lone_gateway("").metric("longhaul_datapath_fallback").unwrap(), 0.0);
}

/// The log of a gateway that starts, and then fails to reload a file whose name holds control characters.
fn log_with(options: &str) -> String {
    let scratch = Scratch::new().unwrap();
    let file = scratch.path("a\nforged\u{1b}[2J.toml");
    fs::write(&file, Config::new(Datapath::Udp).to_string()).unwrap();
    let mut run = Site::HOST.command(binary());
    run.arg("run").arg(&file).args(options.split(' '));
    let mut gateway = Process::spawn(run).unwrap();
    gateway.wait_until_ready(|_| Ok(UnixStream::connect(scratch.path("api.sock")).is_ok())).unwrap();
    fs::remove_file(file).unwrap();
    call(&scratch.path("api.sock"), "POST /v1/reload", 422);
    gateway.signal(Signal::SIGTERM).unwrap();
    assert!(gateway.wait(PATIENCE).unwrap().success());
    gateway.stderr()
}

#[test]
fn logs_have_a_level_and_a_format_and_one_line_for_each_event() {
    let text = log_with("--log-level error");
    assert_eq!(text.lines().count(), 1, "{text}");
    assert!(text.contains(r"a\nforged") && !text.contains('\u{1b}'), "{text}");

    let json = log_with("--log-format json");
    let events: Vec<Value> = json.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(events.iter().any(|event| event["level"] == "INFO" && event["message"] == "ready"), "{json}");
    assert!(events.iter().any(|event| event["level"] == "ERROR" && event["timestamp"].is_string()), "{json}");
}

#[test]
fn a_debug_log_follows_a_flow_and_the_controller_within_their_lane() {
    require_root!();
    let config = Config::new(Datapath::Udp);
    let (verbose, lab) = (config.clone().env("LONGHAUL_LOG_LEVEL", "debug"), emulated_lab(short_path()));
    let pair = Pair::configured(Via::Tunnel, lab, Family::V4, verbose, config);
    pair.open_flow().exchange(16 << 20);
    await_log(&pair.near, "a flow ends");

    let (log, lane) = (pair.near.process.stderr(), r#"peer{peer="other"}:lane{number=0}:"#);
    let flow = format!("{lane}flow{{id=64 stream=0}}:");
    for (span, words) in [
        (lane, "stream opened"),
        (&flow, "a flow begins"),
        (lane, "stream accepted by the peer"),
        (lane, "pace set phase=Train"),
        (&flow, "the socket has no more to read"),
        (&flow, "a flow ends"),
    ] {
        assert!(
            log.lines().any(|line| line.contains(span) && line.contains(words)),
            "{span} {words}:\n{log}"
        );
    }
    assert!(!pair.far.process.stderr().contains("lane{"));
}

#[test]
fn a_json_log_holds_the_target_of_a_stream_as_plain_text() {
    require_root!();
    let config =
        Config::new(Datapath::Udp).env("LONGHAUL_LOG_LEVEL", "debug").env("LONGHAUL_LOG_FORMAT", "json");
    let pair = Pair::configured(Via::Tunnel, bare_lab(), Family::V4, config.clone(), config);
    pair.open_flow().exchange(1);
    for gateway in [&pair.near, &pair.far] {
        await_log(gateway, &format!(r#""to":"{}""#, pair.route.target));
    }
}
