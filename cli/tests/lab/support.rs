//! What the topics share.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use longhaul_bench::load::{Digest, Payload};
use longhaul_bench::{
    BridgePair, Conditions, Config, Datapath, Family, Gateway, Lab, Rate, Route, Session, Site, TunnelPair,
    TunnelPlan, wait_until,
};
use socket2::SockRef;

/// Turns a function of some parameters into a module of tests that need root, one for each case.
macro_rules! cases {
    ($check:ident: $($case:ident($($argument:expr),*)),+ $(,)?) => {
        mod $check {
            use super::*;
            $(
                #[test]
                fn $case() {
                    longhaul_bench::require_root!();
                    $check($($argument),*);
                }
            )+
        }
    };
}

/// Runs a function of the datapath as two tests.
macro_rules! on_both_datapaths {
    ($check:ident) => {
        $crate::support::cases!($check: xdp(Datapath::Xdp), udp(Datapath::Udp));
    };
}

/// Runs a function of the carrier and the datapath as four tests.
macro_rules! by_bridge_and_tunnel {
    ($check:ident) => {
        $crate::support::cases!($check:
            bridge_xdp(Via::Bridge, Datapath::Xdp),
            bridge_udp(Via::Bridge, Datapath::Udp),
            tunnel_xdp(Via::Tunnel, Datapath::Xdp),
            tunnel_udp(Via::Tunnel, Datapath::Udp),
        );
    };
}

pub(crate) use {by_bridge_and_tunnel, cases, on_both_datapaths};

pub(crate) fn binary() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_longhaul"))
}

/// Where `scripts/install-packages` has unpacked `program`, or else its name, for a search of `PATH`.
pub(crate) fn tool(program: &str) -> PathBuf {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/tools").join(program);
    let candidates = ["usr/bin", "usr/sbin"].map(|folder| root.join(folder).join(program));
    candidates.into_iter().find(|path| path.exists()).unwrap_or_else(|| program.into())
}

pub(crate) fn start_gateway(site: &Site, config: &Config) -> Gateway {
    Gateway::start(binary(), site, config).unwrap()
}

pub(crate) fn bare_lab() -> Lab {
    Lab::builder().build().unwrap()
}

pub(crate) fn emulated_lab(conditions: Conditions) -> Lab {
    Lab::builder().link(conditions).build().unwrap()
}

/// A path on which loss is repaired quickly, for tests that are not about distance.
pub(crate) fn short_path() -> Conditions {
    Conditions::wan(Rate::mbit(200), Duration::from_millis(10))
}

/// The least configuration for a tunnel from site `a` to site `b`.
pub(crate) fn tunnel_plan(lab: &Lab, route: &Route, datapath: Datapath) -> TunnelPlan {
    TunnelPlan::new(binary(), route, (&lab.a, Config::new(datapath)), (&lab.b, Config::new(datapath)))
        .unwrap()
}

/// What carries flows between two gateways.
#[derive(Clone, Copy)]
pub(crate) enum Via {
    Bridge,
    Tunnel,
}

/// A lab with gateways that carry flows from site `a` to site `b`.
pub(crate) struct Pair {
    pub(crate) near: Gateway,
    pub(crate) far: Gateway,
    pub(crate) route: Route,
    pub(crate) lab: Lab,
    /// Owns a tunnel's key files.
    pub(crate) plan: Option<TunnelPlan>,
}

impl Pair {
    /// The plainest case: a bare pair, IPv4, and default settings.
    pub(crate) fn on(via: Via, datapath: Datapath) -> Self {
        Self::across(via, bare_lab(), Family::V4, datapath)
    }

    pub(crate) fn across(via: Via, lab: Lab, family: Family, datapath: Datapath) -> Self {
        Self::configured(via, lab, family, Config::new(datapath), Config::new(datapath))
    }

    pub(crate) fn configured(via: Via, lab: Lab, family: Family, near: Config, far: Config) -> Self {
        let route = Route::to(&lab.b, family);
        let (near, far) = ((&lab.a, near), (&lab.b, far));
        match via {
            Via::Bridge => {
                let BridgePair { near, far } = BridgePair::start(binary(), &route, near, far).unwrap();
                Self { near, far, route, lab, plan: None }
            }
            Via::Tunnel => {
                let plan = TunnelPlan::new(binary(), &route, near, far).unwrap();
                Self::planned(lab, route, plan)
            }
        }
    }

    /// Gateways that give up on each other after three seconds of silence.
    pub(crate) fn with_short_timeout(via: Via, lab: Lab, datapath: Datapath) -> Self {
        match via {
            Via::Bridge => {
                let (route, timeout) = (Route::to(&lab.b, Family::V4), r#"peer_timeout = "3s""#);
                let far = start_gateway(&lab.b, &route.far_bridge(Config::new(datapath)).append(timeout));
                let near = start_gateway(&lab.a, &route.near_bridge(Config::new(datapath)).append(timeout));
                Self { near, far, route, lab, plan: None }
            }
            Via::Tunnel => Self::tunnel(lab, datapath, |plan| plan.add_peer_line(r#"outage_timeout = "3s""#)),
        }
    }

    /// A tunnel over IPv4, with adjusted settings.
    pub(crate) fn tunnel(lab: Lab, datapath: Datapath, adjust: impl FnOnce(&mut TunnelPlan)) -> Self {
        let route = Route::to(&lab.b, Family::V4);
        let mut plan = tunnel_plan(&lab, &route, datapath);
        adjust(&mut plan);
        Self::planned(lab, route, plan)
    }

    pub(crate) fn planned(lab: Lab, route: Route, plan: TunnelPlan) -> Self {
        let TunnelPair { near, far, plan } = plan.start().unwrap();
        Self { near, far, route, lab, plan: Some(plan) }
    }

    pub(crate) fn open_flow(&self) -> Flow {
        Flow::open(&self.lab, &self.route)
    }

    pub(crate) fn gateways(&self) -> [&Gateway; 2] {
        [&self.near, &self.far]
    }
}

/// The two TCP ends of a flow.
pub(crate) struct Flow {
    pub(crate) client: TcpStream,
    pub(crate) server: TcpStream,
}

impl Flow {
    /// Opens a flow from site `a` to site `b`, and sends a first byte through it.
    pub(crate) fn open(lab: &Lab, route: &Route) -> Self {
        Self::between(&lab.a, &lab.b, route)
    }

    pub(crate) fn between(near: &Site, far: &Site, route: &Route) -> Self {
        let listener = far.listen(route.target).unwrap();
        let mut client = near.connect(route.entrance).unwrap();
        client.write_all(b"?").unwrap();
        let (mut server, _) = listener.accept().expect("the flow should reach the target");
        // Closing would not free the port while a child that another test is forking has a copy.
        SockRef::from(&listener).shutdown(Shutdown::Both).unwrap();
        server.read_exact(&mut [0]).unwrap();
        Self { client, server }
    }

    /// Sends `length` bytes each way at the same time, and checks what arrives.
    pub(crate) fn exchange(&self, length: u64) {
        thread::scope(|scope| {
            scope.spawn(|| transfer(&self.client, &self.server, length));
            // A different length makes different bytes, so an echo cannot pass.
            transfer(&self.server, &self.client, length + 1);
        });
    }
}

/// Sends `length` bytes and checks that they arrive, leaving the flow open.
pub(crate) fn transfer(from: &TcpStream, to: &TcpStream, length: u64) {
    thread::scope(|scope| {
        scope.spawn(|| send(from, length));
        assert_eq!(Digest::of(to.take(length)).unwrap(), Payload::new(length).digest());
    });
}

pub(crate) fn send(mut to: &TcpStream, length: u64) {
    io::copy(&mut Payload::new(length), &mut to).unwrap();
}

/// Sends `length` bytes and a FIN, and checks that exactly those arrive.
pub(crate) fn finish(from: &TcpStream, to: &TcpStream, length: u64) {
    thread::scope(|scope| {
        scope.spawn(|| {
            send(from, length);
            from.shutdown(Shutdown::Write).unwrap();
        });
        assert_ends_after(to, length);
    });
}

/// Closes with a reset.
pub(crate) fn abort(stream: TcpStream) {
    SockRef::from(&stream).set_linger(Some(Duration::ZERO)).unwrap();
}

/// Reads to a clean end, which must come after exactly what `send` makes for `length`.
#[track_caller]
pub(crate) fn assert_ends_after(stream: &TcpStream, length: u64) {
    assert_eq!(Digest::of(stream).expect("the flow should end cleanly"), Payload::new(length).digest());
}

/// Reads until the flow ends, which must be by a reset.
#[track_caller]
pub(crate) fn assert_reset(mut stream: &TcpStream) {
    let ending = io::copy(&mut stream, &mut io::sink()).map_err(|error| error.kind());
    assert_eq!(ending, Err(ErrorKind::ConnectionReset));
}

/// Connects to an entrance that leads nowhere. The reset may come before `connect` has returned.
#[track_caller]
pub(crate) fn assert_new_flow_is_reset(site: &Site, route: &Route) {
    match site.connect(route.entrance) {
        Ok(client) => assert_reset(&client),
        Err(error) => assert_eq!(error.downcast_ref().map(io::Error::kind), Some(ErrorKind::ConnectionReset)),
    }
}

/// Waits for an event count to reach `at_least`; workers may publish their counts a moment late.
#[track_caller]
pub(crate) fn await_counter(gateway: &Gateway, name: &str, at_least: u64) {
    let reached = || Ok(gateway.status()?.counters[name] >= at_least);
    wait_until(&format!("{name} reaches {at_least}"), reached).unwrap();
}

/// Waits for the count of packets dropped for `reason` to reach `at_least`.
#[track_caller]
pub(crate) fn await_drops(gateway: &Gateway, reason: &str, at_least: u64) {
    let reached = || Ok(gateway.status()?.drops[reason] >= at_least);
    wait_until(&format!("{at_least} packets are dropped as {reason}"), reached).unwrap();
}

#[track_caller]
pub(crate) fn await_no_flows(gateway: &Gateway) {
    wait_until("no flow is open", || Ok(gateway.status()?.flows_open == 0)).unwrap();
}

pub(crate) fn mode(gateway: &Gateway) -> String {
    gateway.status().unwrap().datapath.mode
}

/// What the gateway has measured of its tunnel, which must not be down.
#[track_caller]
pub(crate) fn session(gateway: &Gateway) -> Session {
    gateway.peer().unwrap().session.expect("the tunnel should have a session")
}

#[track_caller]
pub(crate) fn await_log(gateway: &Gateway, words: &str) {
    wait_until(&format!("the log says {words:?}"), || Ok(gateway.process.stderr().contains(words))).unwrap();
}

/// Checks that no connection has reached `listener`.
#[track_caller]
pub(crate) fn assert_no_connection(listener: &TcpListener) {
    listener.set_nonblocking(true).unwrap();
    assert_eq!(listener.accept().err().map(|error| error.kind()), Some(ErrorKind::WouldBlock));
}
