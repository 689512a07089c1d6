//! What these topics share.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use longhaul_bench::{
    Datapath, Family, Gateway, Key, Lab, PATIENCE, Process, Route, Signal, Site, TunnelEnd, TunnelPair,
    TunnelPlan, wait_until,
};
use socket2::SockRef;

use crate::support::{Flow, bare_lab, binary, tunnel_plan};

/// A tunnel whose plan stays at hand, to be changed and reloaded.
pub(super) struct Tunnel {
    pub(super) near: Gateway,
    pub(super) far: Gateway,
    pub(super) plan: TunnelPlan,
    pub(super) route: Route,
    pub(super) lab: Lab,
}

impl Tunnel {
    pub(super) fn start(adjust: impl FnOnce(&mut TunnelPlan)) -> Self {
        Self::on(Datapath::Udp, adjust)
    }

    pub(super) fn on(datapath: Datapath, adjust: impl FnOnce(&mut TunnelPlan)) -> Self {
        let lab = bare_lab();
        let route = Route::to(&lab.b, Family::V4);
        let mut plan = tunnel_plan(&lab, &route, datapath);
        adjust(&mut plan);
        let TunnelPair { near, far, plan } = plan.start().unwrap();
        Self { near, far, plan, route, lab }
    }

    pub(super) fn open_flow(&self) -> Flow {
        Flow::open(&self.lab, &self.route)
    }

    pub(super) fn reload_near(&mut self) -> String {
        reload(&mut self.near, &self.plan.near.config())
    }

    pub(super) fn reload_far(&mut self) -> String {
        reload(&mut self.far, &self.plan.far.config())
    }
}

/// Rewrites the file and sends SIGHUP. Returns what was logged up to the outcome.
pub(super) fn reload(gateway: &mut Gateway, config: &longhaul_bench::Config) -> String {
    let earlier = gateway.process.stderr().len();
    gateway.rewrite(config).unwrap();
    gateway.process.signal(Signal::SIGHUP).unwrap();
    let new_lines = || gateway.process.stderr().split_off(earlier);
    wait_until("the reload is logged", || Ok(new_lines().contains("reloaded"))).unwrap();
    new_lines()
}

/// Adds whole tables of TOML after the `[[peer]]`.
pub(super) fn add_tables(end: &mut TunnelEnd, tables: &str) {
    end.peer_lines.push(tables.into());
}

/// Gives the near end of `plan` a peer named `second`, and returns that peer's own end.
pub(super) fn add_second_peer(plan: &mut TunnelPlan, route: &Route) -> TunnelEnd {
    let ends = [&plan.near, &plan.far].map(|end| (&end.site, longhaul_bench::Config::new(Datapath::Udp)));
    let [near, far] = ends;
    let mut second = TunnelPlan::new(binary(), route, near, far).unwrap().far;
    second.listen = route.shifted(1).crossing;
    second.peer_key = plan.near.key.public.clone();
    let (Key { public, .. }, address) = (&second.key, second.listen);
    add_tables(
        &mut plan.near,
        &format!("[[peer]]\nname = 'second'\npublic_key = '{public}'\naddress = '{address}'"),
    );
    second
}

pub(super) fn await_all_peers(gateway: &Gateway) {
    wait_until("every peer is up", || Ok(gateway.status()?.peers.iter().all(|peer| peer.state == "up")))
        .unwrap();
}

pub(super) fn example(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples").join(name)
}

pub(super) fn run_all(site: &Site, lines: &[&str]) {
    for line in lines {
        site.run(line).unwrap();
    }
}

/// Answers every request with the address that it arrived at, until it is dropped.
pub(super) struct WebServer(TcpListener);

impl WebServer {
    pub(super) fn start(site: &Site, address: &str) -> Self {
        let listener = site.listen(address.parse().unwrap()).unwrap();
        let accepting = listener.try_clone().unwrap();
        thread::spawn(move || {
            for mut stream in accepting.incoming().map_while(Result::ok) {
                BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
                let local = stream.local_addr().unwrap();
                _ = write!(
                    stream,
                    "HTTP/1.0 200 OK\r\n\r\n{}",
                    SocketAddr::new(local.ip().to_canonical(), local.port())
                );
            }
        });
        Self(listener)
    }
}

impl Drop for WebServer {
    fn drop(&mut self) {
        _ = SockRef::from(&self.0).shutdown(Shutdown::Both);
    }
}

/// Runs curl with arguments split at spaces. Gives the body, or else curl's complaint.
pub(super) fn fetch(site: &Site, arguments: &str) -> Result<String, String> {
    let mut command = site.curl();
    // An empty list undoes the lab's ban on proxies, and only one named in `arguments` may be used.
    command.args(["--no-fail", "--noproxy", "", "--proxy", ""]).args(arguments.split_whitespace());
    let mut curl = Process::spawn(command).unwrap();
    if curl.wait(PATIENCE).unwrap().success() { Ok(curl.stdout()) } else { Err(curl.stderr()) }
}

/// Opens a flow every 50 ms until ten in a row have reached `target`, and prints how long after the call
/// the first of those ten arrived. Flows that hang or fail on the way are passed over.
pub(super) fn await_new_flows(event: &str, site: &Site, entrance: SocketAddr, target: &TcpListener) {
    const IN_A_ROW: u16 = 10;
    const MAX_FLOWS: u16 = 400;
    let (began, mut open, mut arrivals) = (Instant::now(), Vec::new(), BTreeMap::new());
    // Tells these flows from the stragglers of an earlier call.
    let mark = format!("{event:>64}");
    target.set_nonblocking(true).unwrap();
    for number in 0..MAX_FLOWS {
        if let Ok(mut client) = site.connect(entrance) {
            _ = client.write_all(&[mark.as_bytes(), &number.to_be_bytes()].concat());
            open.push(client);
        }
        thread::sleep(Duration::from_millis(50));
        loop {
            let (mut server, mut message) = match target.accept() {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                accepted => (accepted.unwrap().0, [0; 66]),
            };
            if server.read_exact(&mut message).is_ok() && message.starts_with(mark.as_bytes()) {
                arrivals.insert(u16::from_be_bytes([message[64], message[65]]), began.elapsed());
            }
            open.push(server);
        }
        let starts_run =
            |first: u16| arrivals.range(first..first + IN_A_ROW).count() == usize::from(IN_A_ROW);
        if let Some((_, time)) = arrivals.iter().find(|&(&first, _)| starts_run(first)) {
            println!("new flows went on {time:.2?} after {event}");
            return target.set_nonblocking(false).unwrap();
        }
    }
    panic!("new flows did not go on after {event}; these arrived: {arrivals:?}");
}
