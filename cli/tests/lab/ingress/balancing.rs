//! Two pairs of gateways behind haproxy, set up from the files in `examples/haproxy`.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener};
use std::{fs, thread};

use longhaul_bench::load::MIB;
use longhaul_bench::{
    Config, Datapath, Gateway, Key, Lab, Process, Protocol, Site, require_root, wait_until,
};

use super::support::{await_new_flows, example, run_all};
use crate::support::{Flow, binary, emulated_lab, short_path, start_gateway, tool};

/// The gateways at site A and at site B whose addresses end in `host`.
fn start_pair(lab: &Lab, host: &str) -> [Gateway; 2] {
    let keys = [(); 2].map(|()| Key::generate(binary()).unwrap());
    let start = |site: &Site, file, addresses: &[&str], key: &Key, partner: &Key| {
        for address in addresses {
            site.run(&format!("ip address add {} dev wan0", address.replace(".11", host))).unwrap();
        }
        let text = fs::read_to_string(example(file)).unwrap().replace(".11", host);
        let placeholder = &text[text.find('<').unwrap()..=text.find('>').unwrap()];
        let text =
            text.replace(placeholder, &partner.public).replace("gateway.key", key.file().to_str().unwrap());
        start_gateway(site, &Config::new(Datapath::Udp).gateway(text.split_once("[gateway]").unwrap().1))
    };
    let b = start(&lab.b, "haproxy/b.toml", &["198.51.100.11"], &keys[1], &keys[0]);
    let a = start(&lab.a, "haproxy/a.toml", &["192.0.2.11", "10.0.0.11"], &keys[0], &keys[1]);
    a.wait_for_peer("up").unwrap();
    [a, b]
}

fn open_flow(lab: &Lab, entrance: SocketAddr, target: &TcpListener) -> Flow {
    let mut client = lab.a.connect(entrance).unwrap();
    client.write_all(b"?").unwrap();
    let (mut server, _) = target.accept().unwrap();
    server.read_exact(&mut [0]).unwrap();
    Flow { client, server }
}

fn await_verdict(haproxy: &Process, verdict: &str) {
    wait_until(&format!("haproxy says {verdict}"), || Ok(haproxy.stderr().contains(verdict))).unwrap();
}

#[test]
fn new_flows_go_on_when_one_of_two_pairs_is_killed_under_load() {
    require_root!();
    let lab = emulated_lab(short_path());
    run_all(&lab.a, &["ip address add 10.0.0.10 dev lo", "ip route add 198.51.100.0/24 dev wan0"]);
    run_all(&lab.b, &["ip address add 10.1.0.5 dev lo"]);
    let mut pairs = [".11", ".12"].map(|host| start_pair(&lab, host));
    let (entrance, target) =
        ("10.0.0.10:5432".parse().unwrap(), lab.b.listen("10.1.0.5:5432".parse().unwrap()).unwrap());
    let mut haproxy = lab.a.spawn(tool("haproxy"), ["-f".into(), example("haproxy/haproxy.cfg")]).unwrap();
    lab.a.wait_for_port(&mut haproxy, Protocol::Tcp, 5432).unwrap();

    // One flow through each pair, in whatever order haproxy hands them out.
    let (mut flows, mut spare) = ([None, None], Vec::new());
    wait_until("both pairs carry a flow", || {
        let opened = || pairs[1][0].status().map(|status| status.counters["flows_opened"]);
        let (before, flow) = (opened()?, open_flow(&lab, entrance, &target));
        spare.extend(flows[usize::from(opened()? > before)].replace(flow));
        Ok(flows.iter().all(Option::is_some))
    })
    .unwrap();
    let [doomed, survivor] = flows.map(Option::unwrap);

    thread::scope(|scope| {
        scope.spawn(|| io::copy(&mut io::repeat(0).take(256 * MIB), &mut &doomed.client));
        io::copy(&mut (&doomed.server).take(MIB), &mut io::sink()).unwrap();
        scope.spawn(|| io::copy(&mut &doomed.server, &mut io::sink()));
        scope.spawn(|| survivor.exchange(16 * MIB));

        // The gateway at site A still accepts, so only the health check can tell.
        pairs[0][1].process.kill().unwrap();
        await_new_flows("the gateway at site B was killed", &lab.a, entrance, &target);
        await_verdict(&haproxy, "database/a1 is DOWN");
        pairs[0][0].process.kill().unwrap();
        await_new_flows("its partner at site A was killed", &lab.a, entrance, &target);
        _ = doomed.client.shutdown(Shutdown::Both);
    });
    survivor.exchange(MIB);
}
