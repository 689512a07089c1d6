//! Starts the two ends of a rival that relays TCP.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::Result;
use longhaul_bench::{Lab, Process, Protocol, Route, Scratch};

pub(super) fn quic(lab: &Lab, route: &Route, relay: &Path, window: u32) -> Result<Vec<Process>> {
    let scratch = Scratch::new()?;
    let arguments = |mode: &str, listen: SocketAddr, to: SocketAddr| {
        let certificate = scratch.path("certificate").display().to_string();
        [
            "quic-relay".into(),
            mode.into(),
            listen.to_string(),
            to.to_string(),
            window.to_string(),
            certificate,
        ]
    };
    start_relays(
        lab,
        route,
        || lab.b.spawn(relay, arguments("quic-to-tcp", route.crossing, route.target)),
        || lab.a.spawn(relay, arguments("tcp-to-quic", route.entrance, route.crossing)),
    )
}

pub(super) fn start_relays(
    lab: &Lab,
    route: &Route,
    far: impl FnOnce() -> Result<Process>,
    near: impl FnOnce() -> Result<Process>,
) -> Result<Vec<Process>> {
    let mut far = far()?;
    lab.b.wait_for_port(&mut far, Protocol::Udp, route.crossing.port())?;
    let mut near = near()?;
    lab.a.wait_for_port(&mut near, Protocol::Tcp, route.entrance.port())?;
    Ok(vec![near, far])
}
