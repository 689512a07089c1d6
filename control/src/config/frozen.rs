//! Files that earlier releases took must keep their meaning. The assertions may follow the code's types, but
//! the files and the values never change.

use std::collections::BTreeSet;
use std::fs;
use std::num::NonZeroU64;
use std::time::Duration;

use longhaul_datapath::Keepalive;
use toml::de::DeTable;

use super::*;
use crate::keys::PrivateKey;

const PUBLIC_KEY: &str = "hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=";

fn frozen(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/frozen").join(name)
}

fn every_key() -> Config {
    Config::load(frozen("0.1/every-key.toml")).unwrap()
}

fn megabits(rate: u64) -> Option<NonZeroU64> {
    NonZeroU64::new(rate * 1_000_000)
}

fn fixed(rate: u64, max_rate: u64) -> Sending {
    Sending { congestion: Congestion::Fixed(megabits(rate).unwrap()), max_rate: megabits(max_rate) }
}

fn texts<T: ToString>(values: impl IntoIterator<Item = T>) -> Vec<String> {
    values.into_iter().map(|value| value.to_string()).collect()
}

#[track_caller]
fn assert_admits_only_the_lan(sources: &Sources) {
    assert!(sources.admit([10, 0, 0, 255].into()) && !sources.admit([10, 0, 1, 0].into()));
}

#[test]
fn the_key_file_gives_its_public_key_and_is_what_keygen_writes() {
    let (file, folder) = (frozen("0.1/test-only.key"), tempfile::tempdir().unwrap());
    let key = PrivateKey::load(&file).unwrap();
    assert_eq!(key.public_key().to_string(), PUBLIC_KEY);
    key.save(&folder.path().join("key")).unwrap();
    assert_eq!(fs::read(folder.path().join("key")).unwrap(), fs::read(file).unwrap());
}

#[test]
fn the_gateway_keeps_its_meaning() {
    let gateway = every_key().gateway;
    assert_eq!(gateway.private_key.unwrap().public_key().to_string(), PUBLIC_KEY);
    assert_eq!(
        texts([gateway.listen, gateway.api.metrics_listen].into_iter().flatten()),
        ["192.0.2.1:9000", "[::1]:9464"]
    );
    assert_eq!((gateway.interface.as_deref(), gateway.datapath), (Some("wan0"), Datapath::XdpZeroCopy));
    assert_eq!((gateway.cores, gateway.memory, gateway.busy_poll), (Some(vec![0]), Some(3 << 29), true));
    assert_eq!(gateway.drain_timeout, Duration::from_secs(120));
    let socket = |path: &str, owner, group, mode| {
        Some(SocketFile { path: path.into(), owner: Some(owner), group: Some(group), mode })
    };
    assert_eq!(gateway.api.api_socket, socket("/run/longhaul/api.sock", 0, 11, 0o600));
    assert_eq!(gateway.api.stream_socket, socket("/run/longhaul/streams.sock", 12, 13, 0o666));
}

#[test]
fn peers_keep_their_meaning() {
    let [full, bare] = &every_key().peers[..] else { panic!("there are two") };
    assert_eq!(full.name, "Zürich");
    assert_eq!(full.public_key.to_string(), "3p7bfXt9wbTTW2HC7OQ1Nz+DQ8hbeGdNrfx+FG+IK08=");
    assert_eq!(texts(&full.addresses), ["198.51.100.1:9000", "gateway.example:9001"]);
    assert_eq!([full.outage_timeout, full.rekey_interval], [90, 3600].map(Duration::from_secs));
    assert_eq!((full.rekey_volume, full.sending), (2_000_000_000, fixed(500, 1000)));
    for (inside, outside) in [
        ("127.0.0.1:5432", "127.0.0.1:5433"),
        ("10.1.2.3:22", "10.2.0.0:22"),
        ("[2001:db8::1]:8099", "[2001:db8::1]:8100"),
        ("203.0.113.1:443", "203.0.113.1:80"),
    ] {
        let [inside, outside] = [inside, outside].map(|target| target.parse().unwrap());
        assert!(full.allow.permits(inside) && !full.allow.permits(outside) && !bare.allow.permits(inside));
    }
    assert!(full.allow.permits_service("backup") && !bare.allow.permits_service("backup"));
    assert_eq!((bare.addresses.len(), bare.sending.congestion), (0, Congestion::Udt));
}

#[test]
fn forwards_and_proxies_keep_their_meaning() {
    let Config { forwards, proxies, transparents, .. } = every_key();
    let upstream = |peers: &[&str], rate, proxy_protocol| UpstreamConfig {
        peers: texts(peers).into(),
        max_rate: megabits(rate),
        proxy_protocol,
        class: Default::default(),
    };
    let ports = forwards.iter().flat_map(|forward| &forward.ports);
    assert_eq!(
        texts(ports.map(|(listen, to)| format!("{listen} {to}"))),
        ["0.0.0.0:8000 db.example:9000", "0.0.0.0:8001 db.example:9001", "127.0.0.1:8002 @backup"]
    );
    assert_eq!(forwards[0].upstream, upstream(&["Zürich", "b"], 10, true));
    assert_eq!(
        (&forwards[1].upstream, &forwards[1].sources),
        (&upstream(&["b"], 0, false), &Sources::default())
    );
    assert_admits_only_the_lan(&forwards[0].sources);

    let listeners = proxies.iter().map(|proxy| format!("{} {}", proxy.protocol.name(), proxy.listen));
    assert_eq!(texts(listeners), ["socks5 0.0.0.0:1080", "http 127.0.0.1:3128"]);
    assert_eq!(proxies[0].upstream, upstream(&["b"], 20, true));
    assert_admits_only_the_lan(&proxies[0].sources);
    let users = proxies[0].users.as_ref().unwrap();
    assert!(users.authenticate(b"ann", b"sesame").and(users.authenticate(b"bob", b"a:b#c")).is_some());

    assert_eq!(transparents[0].listen.to_string(), "[::]:7100");
    assert_eq!(texts(&transparents[0].networks), ["10.1.0.0/16", "2001:db8:b::/48"]);
    assert_eq!(transparents[0].upstream, upstream(&["b"], 30, true));
}

#[test]
fn bridges_keep_their_meaning() {
    let [full, bare] = &every_key().bridges[..] else { panic!("there are two") };
    let ends = [full, bare].map(|bridge| format!("{} {}", bridge.listen, bridge.to));
    assert_eq!(ends, ["0.0.0.0:9100 127.0.0.1:7000", "127.0.0.1:7001 198.51.100.1:9100"]);
    assert_eq!([full.direction, bare.direction], [Direction::UdtToTcp, Direction::TcpToUdt]);
    assert_eq!([full.close_delay, full.peer_timeout], [500, 10_000].map(Duration::from_millis));
    assert_eq!(
        (full.mtu, full.sending, bare.sending.congestion),
        (Some(1400), fixed(40, 50), Congestion::Model)
    );
    assert_admits_only_the_lan(&full.sources);
}

#[test]
fn keepalive_keeps_its_meaning() {
    let (time, interval) = (Duration::from_secs(120), Some(Duration::from_secs(10)));
    let set = Config::load(frozen("0.2/every-key.toml")).unwrap().gateway.keepalive;
    assert_eq!(set, Keepalive { time, interval, probes: Some(3) });
    let unset = Keepalive { time: Duration::from_secs(60), interval: None, probes: None };
    assert_eq!(every_key().gateway.keepalive, unset);
}

#[test]
fn deny_keeps_its_meaning() {
    let list = &Config::load(frozen("0.2/every-key.toml")).unwrap().peers[0].allow;
    let targets = ["10.1.8.1:80", "10.1.9.1:80", "10.1.8.1:22"];
    assert_eq!(targets.map(|target| list.permits(target.parse().unwrap())), [true, false, false]);
    assert!(list.permits_service("backup") && !list.permits_service("restore"));
}

#[test]
fn classes_keep_their_meaning() {
    let Config { forwards, proxies, transparents, .. } = Config::load(frozen("0.2/every-key.toml")).unwrap();
    let classes = [&forwards[0].upstream, &proxies[0].upstream, &transparents[0].upstream].map(|upstream| {
        let class = &upstream.class;
        (class.name.as_deref().unwrap(), <&str>::from(class.priority), class.weight.unwrap().get())
    });
    assert_eq!(classes, [("wal", "high", 30), ("browsing", "low", 20), ("site", "low", 10)]);
}

#[test]
fn every_key_is_in_some_frozen_file() {
    let mut used = BTreeSet::new();
    for release in fs::read_dir(frozen("")).unwrap() {
        let Ok(text) = fs::read_to_string(release.unwrap().path().join("every-key.toml")) else { continue };
        for (name, value) in DeTable::parse(&text).unwrap().get_ref() {
            let tables = value.get_ref().as_array().map_or(std::slice::from_ref(value), |array| array);
            let entries = tables.iter().flat_map(|table| table.get_ref().as_table().unwrap());
            used.extend(entries.map(|(key, _)| format!("{}.{}", name.get_ref(), key.get_ref())));
        }
    }
    let keys = [Gateway::KEYS, Peer::KEYS, Forward::KEYS, Proxy::KEYS, Transparent::KEYS, Bridge::KEYS];
    assert_eq!(keys.len(), TABLES.len());
    let known =
        TABLES.iter().zip(keys).flat_map(|(name, keys)| keys.iter().map(move |key| format!("{name}.{key}")));
    assert_eq!(used, known.collect());
}
