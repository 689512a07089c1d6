//! Whole files in, a configuration or a placed refusal out.

use std::fs;
use std::time::Duration;

use super::*;

const OWN_PRIVATE: &str = "dwdtCnMYpX08FsFyUbJmRd9ML4frwJkqsXf7pR25LCo=";
const OWN_PUBLIC: &str = "hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=";
const PEER_PUBLIC: &str = "3p7bfXt9wbTTW2HC7OQ1Nz+DQ8hbeGdNrfx+FG+IK08=";

const SAMPLE: &str = r#"[gateway]
listen = "192.0.2.1:9000"
key_file = "a.key"
datapath = "xdp"
cores = [0]
api_socket = "api.sock"
[[peer]]
name = "frankfurt"
public_key = "3p7bfXt9wbTTW2HC7OQ1Nz+DQ8hbeGdNrfx+FG+IK08="
address = "gateway.example:9000"
allow = ["127.0.0.1:5432", "10.1.0.0/16:*"]
[[forward]]
listen = "127.0.0.1:15432"
peer = "frankfurt"
to = "127.0.0.1:5432"
[[bridge]]
listen = "tcp://127.0.0.1:7000"
to = "udt://198.51.100.1:9100"
[[bridge]]
listen = "udt://0.0.0.0:7000"
to = "tcp://localhost:80"
sources = ["198.51.100.0/24", "2001:db8::1"]
mtu = 1400
"#;

/// Tables to follow the sample, from line 24.
const INGRESS: &str = r#"[[peer]]
name = "paris"
public_key = "CQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="
address = ["192.0.2.7:9000", "[2001:db8::7]:9000"]
[[forward]]
listen = "0.0.0.0:8000-8002"
peer = ["paris", "frankfurt"]
to = "db:9000-9002"
proxy_protocol = true
[[proxy]]
listen = "socks5://127.0.0.1:1080"
peer = "paris"
[[proxy]]
listen = "http://0.0.0.0:3128"
peer = "paris"
credentials_file = "users"
[[transparent]]
listen = "127.0.0.1:7100"
networks = ["10.1.0.0/16"]
peer = "paris"
[[transparent]]
listen = "127.0.0.1:7100"
networks = ["10.1.2.0/24"]
peer = "frankfurt"
"#;

fn load(text: &str) -> Result<Config, ConfigError> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("a.key"), OWN_PRIVATE).unwrap();
    fs::write(folder.path().join("users"), "ann:secret").unwrap();
    fs::write(folder.path().join("a.toml"), text).unwrap();
    Config::load(folder.path().join("a.toml"))
}

/// The sample with one line, counted from 1, replaced.
fn with_line(number: usize, replacement: &str) -> String {
    replace_line(SAMPLE, number, replacement)
}

fn replace_line(text: &str, number: usize, replacement: &str) -> String {
    let mut lines: Vec<_> = text.lines().collect();
    lines[number - 1] = replacement;
    lines.join("\n")
}

#[track_caller]
fn assert_refused(text: &str, line: usize, reason: &str) {
    let error = load(text).expect_err(reason).to_string();
    assert!(
        error.contains(&format!("a.toml:{line}: ")) && error.contains(reason),
        "{line}, {reason}: {error}"
    );
}

#[test]
fn the_sample_is_read_with_defaults() {
    let Config { gateway, peers, forwards, bridges, .. } = load(SAMPLE).unwrap();
    assert_eq!(gateway.private_key.unwrap().public_key().to_string(), OWN_PUBLIC);
    assert_eq!(gateway.api.api_socket.unwrap().path, gateway.key_file.unwrap().with_file_name("api.sock"));
    assert_eq!((gateway.datapath, gateway.cores, gateway.memory), (Datapath::Xdp, Some(vec![0]), None));
    assert_eq!((peers[0].rekey_interval, peers[0].rekey_volume), (Duration::from_secs(120), 16 << 30));
    assert!(peers[0].allow.permits("10.1.2.3:22".parse().unwrap()));
    assert_eq!(forwards[0].ports[0].1.to_string(), "127.0.0.1:5432");
    assert_eq!((bridges[0].direction, &bridges[0].sources), (Direction::TcpToUdt, &Sources::default()));
    assert_eq!((bridges[1].direction, bridges[1].mtu), (Direction::UdtToTcp, Some(1400)));
    assert_eq!(
        ["2001:db8::1", "2001:db8::2"].map(|ip| bridges[1].sources.admit(ip.parse().unwrap())),
        [true, false]
    );
}

#[test]
fn an_empty_gateway_table_is_enough() {
    assert_eq!(load("[gateway]").unwrap().gateway.datapath, Datapath::Auto);
    assert_refused("", 1, "no [gateway]");
}

#[test]
fn case_and_stray_spaces_change_nothing() {
    let untidy = SAMPLE
        .replace("= \"", "= \" ")
        .replace("\"\n", " \"\r\n")
        .replace("xdp", "XDP")
        .replace("udt://", "UDT:// ")
        .replace("listen", "Listen")
        .replace("peer = \" f", "peer = \" F")
        .replacen("[[bridge]]", "[[Bridge]]", 1);
    let (clean, untidy) = (load(SAMPLE).unwrap(), load(&untidy).unwrap());
    assert_eq!(
        (clean.gateway.listen, clean.gateway.datapath),
        (untidy.gateway.listen, untidy.gateway.datapath)
    );
    assert_eq!((clean.peers, clean.forwards, clean.bridges), (untidy.peers, untidy.forwards, untidy.bridges));
}

#[test]
fn names_match_however_their_accents_and_case_are_typed() {
    for (declared, used) in [("Zu\u{308}rich", "ZÜRICH"), ("Zürich", "zu\u{308}rich")] {
        let config = load(&SAMPLE.replacen("frankfurt", declared, 1).replace("frankfurt", used)).unwrap();
        assert_eq!(*config.forwards[0].upstream.peers, ["Zürich"]);
    }
    assert!(load(&SAMPLE.replace("frankfurt", "मुंबई")).is_ok());
}

#[test]
fn a_wrong_line_is_named_with_its_remedy() {
    for (line, replacement, reason) in [
        (1, "[gatewy]", "did you mean `gateway`"),
        (1, "[[gateway]]", "heading as [gateway]"),
        (1, "allow = ['*:*']", "outside any table"),
        (2, "lisen = '192.0.2.1:9000'", "did you mean `listen`"),
        (2, "listen = 192.0.2.1:9000", "straight quotes"),
        (2, "listen = 'localhost:9000'", "needs an IP address"),
        (3, "key_file = 'b.key'", "longhaul keygen"),
        (3, "key_file = 'a.toml'", "not a key file"),
        (4, "datapath = 'xpd'", "did you mean `xdp`"),
        (4, "datapath = 'dpdk'", "auto, xdp, udp"),
        (4, "datapath = true", "unexpected boolean"),
        (4, "LISTEN = '192.0.2.1:9001'", "given twice"),
        (4, "interface = 'eth0:1'", "not an interface name"),
        (4, "memory = '16MiB'", "at least 32MiB"),
        (4, "drain_timeout = 30", "unit is missing"),
        (5, "cores = []", "list 1 to 64"),
        (5, "cores = [0, 0]", "listed twice"),
        (5, "cores = [99999]", "no such core"),
        (6, &format!("api_socket = '/{}'", "a".repeat(107)), "108 bytes"),
        (4, "api_socket_mode = '0686'", "in octal"),
        (4, "api_socket_group = 'no such'", "no such group"),
        (4, "stream_socket_owner = 0", "there is no `stream_socket`"),
        (4, "stream_socket = 'api.sock'", "a path of its own"),
        (7, "[peer]", "heading as [[peer]]"),
        (8, r#"name = "a\u001b[0m""#, "printable"),
        (8, "name = ' '", "empty"),
        (9, &format!("public_key = '{OWN_PUBLIC}'"), "own public key"),
        (9, &format!("public_key = '{OWN_PRIVATE}'"), "own private key"),
        (10, "rekey_interval = '99ms'", "at least 100ms"),
        (10, "rekey_volume = '65GiB'", "at most 64GiB"),
        (11, "allow = '*:80, *:443'", "as a list"),
        (14, "peer = 'frankfort'", "did you mean `frankfurt`"),
        (17, "listen = '127.0.0.1:7000'", "scheme is missing"),
        (18, "to = 'udp://198.51.100.1:9100'", "did you mean `udt`"),
        (18, "to = 'tcp://198.51.100.1:9100'", "same scheme"),
        (22, "sources = []", "nobody or everybody"),
        (23, "mtu = 575", "576 to 9000"),
        (23, "peer_timeout = '0.5s'", "at least 1s"),
    ] {
        assert_refused(&with_line(line, replacement), line, reason);
    }
}

/// The sample and the ways in, with one line replaced.
fn ingress_with_line(number: usize, replacement: &str) -> String {
    replace_line(&[SAMPLE, INGRESS].concat(), number, replacement)
}

#[test]
fn the_summary_counts_every_kind_of_table() {
    let summary = load(&[SAMPLE, INGRESS].concat()).unwrap().summary();
    assert_eq!(summary, "2 peers, 2 forwards, 2 proxies, 2 transparent proxies, 2 bridges");
}

#[test]
fn a_range_of_ports_leads_to_a_range_or_to_one_target() {
    for (to, targets) in [
        ("db:9000 - 9002", ["db:9000", "db:9001", "db:9002"]),
        ("[::1]:80", ["[::1]:80"; 3]),
        ("@Backup", ["@backup"; 3]),
    ] {
        let forward = load(&ingress_with_line(31, &format!("to = '{to}'"))).unwrap().forwards.remove(1);
        let ports: Vec<_> =
            forward.ports.iter().map(|(listen, to)| (listen.port(), to.to_string())).collect();
        assert_eq!(ports, (8000..).zip(targets.map(String::from)).collect::<Vec<_>>());
        assert_eq!(*forward.upstream.peers, ["paris", "frankfurt"]);
        assert!(forward.upstream.proxy_protocol);
    }
}

#[test]
fn a_proxy_beyond_loopback_needs_sources_or_credentials() {
    assert_refused(&ingress_with_line(39, ""), 37, "anyone who can reach 0.0.0.0:3128");
    let proxy = load(&ingress_with_line(39, "sources = '10.0.0.0/8'")).unwrap().proxies.remove(1);
    assert_eq!((proxy.protocol, proxy.users), (ProxyScheme::HttpConnect, None));
}

#[test]
fn a_wrong_way_in_is_named_with_its_remedy() {
    for (line, replacement, reason) in [
        (27, "address = []", "at least one"),
        (27, "address = ['a:1', 'A:1']", "listed twice"),
        (29, "listen = '0.0.0.0:15000-16000'", "collides with the listener on 127.0.0.1:15432"),
        (29, "listen = '0.0.0.0:1-5000'", "at most 4096"),
        (30, "peer = 'paris, frankfurt'", "as a list"),
        (30, "peer = ['paris', 'Paris']", "listed twice"),
        (31, "to = 'db:9000-9001'", "has 2 ports, and `listen` has 3"),
        (31, "to = '@backup:22'", "no port"),
        (32, "proxy_protocol = 'v1'", "true, false"),
        (34, "listen = '127.0.0.1:1080'", "begin with socks5:// or http://"),
        (34, "listen = 'socks://127.0.0.1:1080'", "did you mean `socks5`"),
        (34, "listen = 'socks5://127.0.0.1:8001'", "collides"),
        (39, "credentials_file = 'a.key'", "its line 1: not a name and a password"),
        (39, "sources = []", "nobody or everybody"),
        (45, "listen = '0.0.0.0:7100'", "collides"),
        (46, "networks = '10.1.0.0/16'", "the same network"),
        (46, "networks = '2001:db8::/32'", "other version of IP"),
    ] {
        assert_refused(&ingress_with_line(line, replacement), line, reason);
    }
}

#[test]
fn a_missing_key_is_placed_at_its_heading() {
    for (line, heading, key) in
        [(2, 1, "`listen`"), (3, 1, "`key_file`"), (9, 7, "`public_key`"), (21, 19, "`to`")]
    {
        assert_refused(&with_line(line, ""), heading, key);
    }
}

#[test]
fn conflicts_between_lines_are_refused() {
    let second_peer = |name| format!("{SAMPLE}[[peer]]\nname = '{name}'\npublic_key = '{PEER_PUBLIC}'");
    assert_refused(&second_peer("Frankfurt"), 25, "another peer has this name");
    assert_refused(&second_peer("paris"), 26, "has the same key");
    assert_refused(
        &with_line(18, "to = 'udt://a:1'\nsources = ['::1']"),
        19,
        "only to a bridge that listens on udt",
    );
    assert_refused(&with_line(11, "allow = [\n'*:1',\n'db:1',\n]"), 13, "resolved addresses");
}

#[test]
fn listeners_collide_only_where_the_kernel_would_refuse() {
    for address in ["127.0.0.1", "0.0.0.0", "[::]", "[::ffff:127.0.0.1]"] {
        assert_refused(&with_line(17, &format!("listen = 'tcp://{address}:15432'")), 17, "collides");
    }
    assert_refused(&with_line(20, "listen = 'udt://0.0.0.0:9000'"), 20, "collides");
    for address in ["127.0.0.2:15432", "[::1]:15432", "192.0.2.1:9000"] {
        assert!(load(&with_line(17, &format!("listen = 'tcp://{address}'"))).is_ok(), "{address}");
    }
}

#[test]
fn a_private_key_is_never_quoted_wherever_it_is_pasted() {
    for (index, line) in SAMPLE.lines().enumerate() {
        let key = line.split(' ').next().unwrap();
        for pasted in [
            OWN_PRIVATE.to_owned(),
            format!("{OWN_PRIVATE} 1"),
            format!("['{OWN_PRIVATE}']"),
            format!("{key} = {OWN_PRIVATE}"),
            format!("{key} = '{OWN_PRIVATE}'"),
            format!("{key} = '{OWN_PRIVATE}:80'"),
        ] {
            if let Err(error) = load(&with_line(index + 1, &pasted)) {
                assert!(!format!("{error} {error:?}").contains(&OWN_PRIVATE[8..24]), "{error}");
            }
        }
    }
    assert_refused(OWN_PRIVATE, 1, "this is a key file");
}
