//! Whether the peers answer.

use std::io::ErrorKind;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::thread;

use longhaul_control::internal::api::{self, Status};
use longhaul_control::internal::config::{Config, HostPort, Peer};
use longhaul_control::internal::probe::{self, Reachability};

use super::{Finding, Level, quoted_path};
use crate::text;

const TOPIC: &str = "peer";
/// Silence takes seconds to establish, so this many peers are asked together.
const AT_ONCE: usize = 64;

pub(super) fn check(path: &Path, config: &Config, status: Option<&Status>) -> Vec<Finding> {
    if config.peers.is_empty() && config.bridges.is_empty() {
        let fix = format!("append what `longhaul init` prints at the other site to {}", quoted_path(path));
        return vec![Finding::amiss(Level::Warn, TOPIC, "none is configured", fix)];
    }
    let mut findings = Vec::new();
    for peers in config.peers.chunks(AT_ONCE) {
        thread::scope(|scope| {
            let checks: Vec<_> =
                peers.iter().map(|peer| scope.spawn(move || check_one(peer, status))).collect();
            findings.extend(checks.into_iter().flat_map(|check| check.join().expect("checks do not panic")));
        });
    }
    findings
}

fn check_one(peer: &Peer, status: Option<&Status>) -> Vec<Finding> {
    let name = &peer.name;
    let tunnel = status.map(|status| status.peers.iter().find(|known| known.name == *name));
    let finding = match tunnel {
        Some(None) => Finding::amiss(
            Level::Warn,
            TOPIC,
            format!("{name} is unknown to the running gateway"),
            "longhaul reload",
        ),
        Some(Some(api::Peer { state, session: Some(session), .. })) if state == "up" => {
            let (rtt, loss) = (text::latency(session.rtt_seconds), text::percent(session.loss_ratio));
            let up =
                Finding::ok(TOPIC, format!("{name} is up: {rtt}, {loss} loss, MTU {}", session.mtu_bytes));
            let without_ecn = session.ecn_problem.as_ref().map(|problem| {
                Finding::note(TOPIC, format!("the tunnel to {name} works without ECN, because {problem}"))
            });
            return [up].into_iter().chain(without_ecn).collect();
        }
        Some(Some(api::Peer { state, .. })) if state == "draining" => {
            Finding::note(TOPIC, format!("{name} is draining, and takes no new flows until it has restarted"))
        }
        Some(Some(_)) if peer.addresses.is_empty() => Finding::amiss(
            Level::Warn,
            TOPIC,
            format!("{name} has not dialled us"),
            "run `longhaul doctor` there",
        ),
        None if peer.addresses.is_empty() => {
            Finding::note(TOPIC, format!("{name} has no address, and is to dial us"))
        }
        _ => return knock_all(peer, tunnel.flatten().and_then(|tunnel| tunnel.problem.as_deref())),
    };
    vec![finding]
}

/// `problem` is what the running gateway has met in dialling: a cause, a semicolon and a remedy.
fn knock_all(peer: &Peer, problem: Option<&str>) -> Vec<Finding> {
    let mut findings: Vec<_> = peer.addresses.iter().map(|address| knock(&peer.name, address)).collect();
    if findings.iter().any(|finding| finding.level == Level::Ok) {
        // One address is enough for a tunnel.
        findings
            .iter_mut()
            .filter(|finding| finding.level == Level::Fail)
            .for_each(|finding| finding.level = Level::Warn);
        findings.extend(problem.map(|problem| {
            let (cause, remedy) =
                problem.split_once("; ").unwrap_or((problem, "see the logs of both gateways"));
            Finding::amiss(Level::Fail, TOPIC, format!("{} has no tunnel: {cause}", peer.name), remedy)
        }));
    }
    findings
}

fn knock(name: &str, address: &HostPort) -> Finding {
    let resolved: Vec<SocketAddr> = address.to_string().to_socket_addrs().into_iter().flatten().collect();
    let mut outcome = None;
    for remote in resolved {
        if let Ok(Reachability::Gateway(rtt)) = outcome.insert(probe::reach(remote)) {
            return Finding::ok(
                TOPIC,
                format!("{name} answers at {remote} in {}", text::latency(rtt.as_secs_f64())),
            );
        }
    }
    let (what, fix) = match outcome {
        None => ("does not resolve".into(), "correct `address`, or add the name to DNS or /etc/hosts".into()),
        Some(Ok(Reachability::Stranger)) => {
            ("is not a tunnel port".into(), "set `address` to the `listen` of the peer's [gateway]".into())
        }
        Some(Ok(_)) => (
            "does not answer".into(),
            format!(
                "let UDP port {0} through every firewall on the way, as by `ufw allow {0}/udp` there; \
                 if it is open, upgrade the peer: the first release sets ECN on its answers, which some firewalls drop",
                address.port
            ),
        ),
        Some(Err(error)) if error.kind() == ErrorKind::ConnectionRefused => {
            ("has nothing listening".into(), "run `systemctl start longhaul` there".into())
        }
        Some(Err(error)) => (
            format!("is out of reach: {error}"),
            "correct `address`, or the routes that `ip route` lists".to_owned(),
        ),
    };
    Finding::amiss(Level::Fail, TOPIC, format!("{name} at {address} {what}"), fix)
}
