//! What the topics share.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::thread;
use std::time::Duration;

use longhaul_bench::load::{Digest, Payload};
use longhaul_bench::{
    BridgePair, Conditions, Config, Datapath, Family, Gateway, Lab, Rate, Route, Site, wait_until,
};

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

pub(crate) use {cases, on_both_datapaths};

pub(crate) fn binary() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_longhaul"))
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

/// A lab with a bridge from site `a` to site `b`.
pub(crate) struct Bridged {
    pub(crate) near: Gateway,
    pub(crate) far: Gateway,
    pub(crate) route: Route,
    pub(crate) lab: Lab,
}

impl Bridged {
    /// The plainest case: a bare pair, IPv4, and default settings.
    pub(crate) fn on(datapath: Datapath) -> Self {
        Self::across(bare_lab(), Family::V4, datapath)
    }

    pub(crate) fn across(lab: Lab, family: Family, datapath: Datapath) -> Self {
        Self::configured(lab, family, Config::new(datapath), Config::new(datapath))
    }

    pub(crate) fn configured(lab: Lab, family: Family, near: Config, far: Config) -> Self {
        let route = Route::to(&lab.b, family);
        let BridgePair { near, far } =
            BridgePair::start(binary(), &route, (&lab.a, near), (&lab.b, far)).unwrap();
        Self { near, far, route, lab }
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
