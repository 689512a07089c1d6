//! Finds a lane a source port whose packets reach its workers directly, at both ends.
//!
//! A NIC picks the receive queue by a hash that we cannot compute, least of all the far one's. So the side that
//! has dialled tries ports and asks. A lane works on any port; this only spares its packets the hand-over.

use std::net::SocketAddr;
use std::time::Duration;

use longhaul_proto::tunnel::{Lane, SteeringProbe};
use longhaul_proto::{Instant, Path, earliest};

use super::router::IoRouter;
use crate::buffer::Frame;
use crate::net::ip::Service;
use crate::net::udp;
use crate::status::Traffic;
use crate::transport::Context;

/// A lane's port is checked this often, if it has carried this many packets since the last time.
const CHECK_INTERVAL: Duration = Duration::from_secs(2);
const BUSY_PACKETS: u64 = 1000;
const PORTS_PER_ROUND: usize = 8;
/// How often to look whether XDP steers the new ports. Until it does, every answer would seem direct.
const STEERING_DELAY: Duration = Duration::from_millis(30);
const ANSWER_SLACK: Duration = Duration::from_millis(50);
/// Enough to find the one port in 256 that suits 16 workers at each end, 19 times in 20.
const MAX_ROUNDS: u32 = 96;
/// The pause after that, and after a round that a firewall has swallowed whole.
const LONG_PAUSE: Duration = Duration::from_secs(60);
/// Packets are still under way to a port that the lane has left.
const LINGER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
enum Step {
    Resting,
    /// The lane's own port has been asked about.
    Checking,
    Opening,
    Asking {
        was_answered: bool,
    },
}

struct Port {
    socket: usize,
    number: u16,
    /// `None` while the lane uses it.
    close_at: Option<Instant>,
    is_candidate: bool,
}

pub(super) struct Placement {
    tunnel_port: SocketAddr,
    /// Lanes on one port would share one receive queue, so all but the first prefer a port of their own.
    wants_own_port: bool,
    step: Step,
    /// When the step is over.
    until: Instant,
    /// How bad the lane's port is; zero until it is known.
    cost: usize,
    rounds: u32,
    packets_at_check: u64,
    ports: Vec<Port>,
}

impl Placement {
    pub(super) fn new(tunnel_port: SocketAddr, lane: usize) -> Self {
        Self {
            tunnel_port,
            wants_own_port: lane > 0,
            step: Step::Resting,
            until: Instant::ZERO,
            cost: 0,
            rounds: 0,
            packets_at_check: 0,
            ports: Vec::new(),
        }
    }

    /// Returns when to call again, if traffic does not cause a call before.
    pub(super) fn advance(
        &mut self,
        lane: &mut Lane<Frame>,
        traffic: Traffic,
        context: &mut Context,
    ) -> Option<Instant> {
        if self.until <= context.now() {
            self.step = match lane.path().filter(|_| lane.has_dialled() && lane.tunnel_width() > Some(1)) {
                Some(path) => self.next_step(path, lane, traffic, context),
                None => Step::Resting,
            };
        }
        let in_use = lane.path().map(|path| path.local.port());
        self.ports.retain_mut(|port| {
            port.close_at =
                (Some(port.number) != in_use).then(|| port.close_at.unwrap_or(context.now() + LINGER));
            let is_kept = port.close_at.is_none_or(|at| at > context.now());
            if !is_kept {
                context.network.remove_socket(port.socket, &mut context.runtime);
            }
            is_kept
        });
        let step_ends = (!matches!(self.step, Step::Resting)).then_some(self.until);
        earliest([step_ends, self.ports.iter().filter_map(|port| port.close_at).min()])
    }

    fn next_step(
        &mut self,
        path: Path,
        lane: &mut Lane<Frame>,
        traffic: Traffic,
        context: &mut Context,
    ) -> Step {
        let timeout = lane.statistics().map_or(Duration::ZERO, |measured| 2 * measured.rtt) + ANSWER_SLACK;
        let packets = traffic.packets_sent + traffic.packets_received;
        let (step, length) = match self.step {
            Step::Resting if packets - self.packets_at_check < BUSY_PACKETS => {
                (Step::Resting, Duration::ZERO)
            }
            Step::Resting => {
                (self.packets_at_check, self.cost, self.rounds) = (packets, 0, 0);
                lane.send_steering_probe(
                    path,
                    SteeringProbe::Question,
                    &mut IoRouter::new(&mut context.network.io, None),
                );
                (Step::Checking, timeout)
            }
            Step::Opening if context.network.has_unsteered_sockets() => (Step::Opening, STEERING_DELAY),
            Step::Opening => {
                for port in self.ports.iter_mut().filter(|port| port.is_candidate) {
                    let mut path = path;
                    path.local.set_port(port.number);
                    lane.send_steering_probe(
                        path,
                        SteeringProbe::Question,
                        &mut IoRouter::new(&mut context.network.io, None),
                    );
                    (port.is_candidate, port.close_at) = (false, Some(context.now() + timeout));
                }
                (Step::Asking { was_answered: false }, timeout)
            }
            _ if self.cost == 0 => (Step::Resting, CHECK_INTERVAL),
            Step::Asking { was_answered } if !was_answered || self.rounds == MAX_ROUNDS => {
                (Step::Resting, LONG_PAUSE)
            }
            Step::Checking | Step::Asking { .. } => {
                self.rounds += 1;
                self.open_ports(context);
                (Step::Opening, STEERING_DELAY)
            }
        };
        self.until = context.now() + length;
        step
    }

    fn open_ports(&mut self, context: &mut Context) {
        let mut any_port = self.tunnel_port;
        any_port.set_port(0);
        for bound in
            (0..PORTS_PER_ROUND).map_while(|_| udp::Bound::new(any_port, Service::Tunnel, false).ok())
        {
            let (number, socket) =
                (bound.address().port(), context.network.add_socket(bound, &mut context.runtime));
            self.ports.push(Port { socket, number, close_at: None, is_candidate: true });
        }
    }

    /// A question and its answer have been handed over `detours` times between them.
    pub(super) fn on_answer(&mut self, path: Path, detours: usize, lane: &mut Lane<Frame>) {
        let Some(current) = lane.path().filter(|current| current.remote == path.remote) else { return };
        let port = path.local.port();
        let cost = 2 * detours + usize::from(self.wants_own_port && port == self.tunnel_port.port());
        match &mut self.step {
            Step::Checking if path == current => self.cost = cost,
            Step::Asking { was_answered } if self.ports.iter().any(|own| own.number == port) => {
                *was_answered = true;
                if cost < self.cost {
                    self.cost = cost;
                    tracing::debug!(port, detours, "the lane moves to a better port");
                    lane.move_to_port(port);
                }
            }
            _ => {}
        }
    }

    pub(super) fn close(self, context: &mut Context) {
        for port in self.ports {
            context.network.remove_socket(port.socket, &mut context.runtime);
        }
    }
}
