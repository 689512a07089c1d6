//! Port ranges, source lists and PROXY headers, and running out of descriptors.

use std::io::{Read, Write};
use std::time::Duration;
use std::{fs, thread};

use longhaul_bench::{Protocol, Scratch, Site, require_root};

use super::support::{Tunnel, WebServer, add_tables, fetch};
use crate::support::{await_log, tool};

#[test]
fn each_port_of_a_range_leads_to_its_own_target_for_the_listed_sources() {
    require_root!();
    let Tunnel { near, lab, .. } = &Tunnel::start(|plan| {
        let forward = "[[forward]]\nlisten = '[::]:8000-8002'\npeer = 'other'\nto = '127.0.0.1:9000-9002'";
        add_tables(&mut plan.near, &format!("{forward}\nsources = '127.0.0.1'"));
        plan.far.allow.push("127.0.0.1:9000-9002".into());
    });
    for offset in 0..3 {
        let target = format!("127.0.0.1:900{offset}");
        let _server = WebServer::start(&lab.b, &target);
        assert_eq!(fetch(&lab.a, &format!("http://127.0.0.1:800{offset}")), Ok(target));
        fetch(&lab.a, &format!("--interface 127.0.0.2 http://127.0.0.1:800{offset}")).unwrap_err();
    }
    await_log(near, "not in `sources`");
}

#[test]
fn haproxy_learns_the_client_from_the_proxy_header() {
    require_root!();
    let Tunnel { lab, .. } = &Tunnel::start(|plan| {
        let keys = "peer = 'other'\nproxy_protocol = true";
        add_tables(
            &mut plan.near,
            &format!("[[forward]]\nlisten = '[::]:8000'\nto = '127.0.0.1:7001'\n{keys}"),
        );
        add_tables(&mut plan.near, &format!("[[proxy]]\nlisten = 'socks5://127.0.0.1:1080'\n{keys}"));
    });
    let scratch = Scratch::new().unwrap();
    let settings = "frontend target\n mode http\n timeout client 1m\n bind 127.0.0.1:7001 accept-proxy\n \
                    http-request return content-type text/plain lf-string \"%ci %cp %fi %fp\"\n";
    fs::write(scratch.path("haproxy.cfg"), settings).unwrap();
    let mut haproxy = lab.b.spawn(tool("haproxy"), ["-f".into(), scratch.path("haproxy.cfg")]).unwrap();
    lab.b.wait_for_port(&mut haproxy, Protocol::Tcp, 7001).unwrap();

    for (arguments, seen) in [
        ("--interface 127.0.0.9 --local-port 4001 http://127.0.0.1:8000", "127.0.0.9 4001 127.0.0.1 8000"),
        ("--interface ::1 --local-port 4002 http://[2001:db8::1]:8000", "::1 4002 2001:db8::1 8000"),
        ("--local-port 4003 --socks5 127.0.0.1:1080 http://127.0.0.1:7001", "127.0.0.1 4003 127.0.0.1 1080"),
    ] {
        assert_eq!(fetch(&lab.a, arguments).as_deref(), Ok(seen));
    }
}

#[test]
fn without_descriptors_a_client_waits_and_the_gateway_does_not_spin() {
    require_root!();
    let Tunnel { near, lab, route, .. } = &Tunnel::start(|_| {});
    let pid = near.process.id();
    let limit_files = |soft| Site::HOST.run(&format!("prlimit --pid {pid} --nofile={soft}:")).unwrap();
    // The first thread is the one that accepts.
    let cpu_ticks = || {
        let stat = fs::read_to_string(format!("/proc/{pid}/task/{pid}/stat")).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum::<u64>()
    };
    let target = lab.b.listen(route.target).unwrap();

    limit_files(3);
    let mut client = lab.a.connect(route.entrance).unwrap();
    client.write_all(b"!").unwrap();
    await_log(near, "limit on open files");
    let before = cpu_ticks();
    thread::sleep(Duration::from_millis(500));
    assert!(cpu_ticks() - before < 10, "spinning would take up to 50 ticks");

    limit_files(1024);
    target.accept().unwrap().0.read_exact(&mut [0]).unwrap();
}

#[test]
fn a_forwarding_loop_is_cut_and_named() {
    longhaul_bench::require_root!();
    let tunnel = Tunnel::start(|plan| {
        let (entrance, target) = plan.near.forwards[0].clone();
        plan.far.forwards.push((target.parse().unwrap(), entrance.to_string()));
        plan.near.allow.push(entrance.to_string());
    });
    crate::support::assert_new_flow_is_reset(&tunnel.lab.a, &tunnel.route);
    let logs = || tunnel.near.process.stderr() + &tunnel.far.process.stderr();
    longhaul_bench::wait_until("the loop is named", || Ok(logs().contains("cut a forwarding loop"))).unwrap();
    assert!(logs().contains(&format!("entrance=\"forward {}\"", tunnel.route.entrance)), "{}", logs());
    for gateway in [&tunnel.near, &tunnel.far] {
        crate::support::await_no_flows(gateway);
        assert!(gateway.status().unwrap().counters["flows_opened"] <= 9);
    }
}
