//! The loop of one worker.
//!
//! A turn takes in packets, moves bytes to and from TCP, and sends packets, so that data crosses the worker
//! within the turn in which it arrives. With nothing to do, the worker sleeps until its next deadline.

mod bridges;
mod budget;
mod carriers;
mod context;
mod flows;
mod listeners;
mod spawn;
mod timers;
mod tunnels;

use std::time::Duration;

use carriers::Carriers;
pub(crate) use context::{Context, Token};
use flows::Flows;
pub(crate) use listeners::Entrance;
use listeners::Listeners;
use longhaul_proto::{Discard, wire};
use nix::poll::PollFlags;
pub(crate) use spawn::{Kit, spawn};
pub(crate) use tunnels::{Destination, Tunnels};

use crate::counters::Counter;
use crate::frame::Packet;
use crate::mailbox::{Address, Mailbox};
use crate::port::{RETRY, Received};

/// The worker that has the tunnels and their forwards.
pub(crate) const TUNNEL_WORKER: usize = 0;

/// A message to a worker: something for it to do.
pub(crate) type Job = Box<dyn FnOnce(&mut Worker) + Send>;
pub(crate) type WorkerAddress = Address<Job>;

pub(crate) fn job(action: impl FnOnce(&mut Worker) + Send + 'static) -> Job {
    Box::new(action)
}

pub(crate) struct Worker {
    pub(crate) context: Context,
    pub(crate) listeners: Listeners,
    pub(crate) carriers: Carriers,
    flows: Flows,
    mailbox: Mailbox<Job>,
    is_stopped: bool,
}

impl Worker {
    fn new(context: Context, mailbox: Mailbox<Job>) -> Self {
        let (listeners, carriers, flows) = Default::default();
        Self { context, listeners, carriers, flows, mailbox, is_stopped: false }
    }

    fn run(mut self) {
        let (mut events, mut packets) = (Vec::new(), Vec::new());
        let mut timeout = None;
        while !self.is_stopped {
            self.context.reactor.wait(timeout, &mut events);
            self.context.read_clock();
            events.drain(..).for_each(|(token, flags)| self.wake(token, flags));
            while let Some(token) = self.context.timers.pop_due(self.context.now) {
                self.wake(token, PollFlags::empty());
            }

            let more_packets = self.context.ports.receive(&mut packets);
            packets.drain(..).for_each(|received| self.dispatch(received));
            self.flows.pump(&mut self.carriers, &mut self.context);

            self.context.read_clock();
            self.carriers.transmit(&mut self.flows, &mut self.context);
            let retry = self.context.ports.flush();

            timeout = self.sleep_time(more_packets, retry);
        }
    }

    fn sleep_time(&mut self, more_packets: bool, retry: Option<Duration>) -> Option<Duration> {
        if more_packets || self.flows.has_work(&self.context) {
            return Some(Duration::ZERO);
        }
        self.context.read_clock();
        let timer = self.context.timers.next().map(|deadline| deadline - self.context.now);
        // A sender that waits for room is due at once, and would spin.
        retry.map(|retry| timer.unwrap_or(retry).clamp(RETRY, retry)).or(timer)
    }

    /// `flags` is empty for a timer.
    fn wake(&mut self, token: Token, flags: PollFlags) {
        match token {
            Token::Mail => {
                for _ in 0..self.mailbox.open() {
                    self.mailbox.take().into_iter().for_each(|job| job(self));
                }
            }
            // The rings are looked at on every turn.
            Token::Xdp => {}
            Token::Udp(socket) => self.context.ports.mark_readable(socket),
            Token::Listener(key) => {
                self.listeners.accept(key, &mut self.carriers, &mut self.flows, &mut self.context)
            }
            Token::Flow(key) => self.flows.on_ready(key, flags),
            Token::Bridged(id) => self.carriers.bridges.touch(id),
            Token::Tunnel(peer) => self.carriers.tunnels.iter_mut().for_each(|tunnels| tunnels.touch(peer)),
        }
    }

    fn dispatch(&mut self, received: Received) {
        let outcome = wire::destination(&received.datagram).and_then(|id| {
            match self.context.other_owner(id, received.path.local) {
                Some(owner) => {
                    self.context.counters.add(Counter::PacketsHandedOver, 1);
                    hand_over(owner, received)
                }
                None => self.carriers.handle(id, received, &mut self.flows, &mut self.context),
            }
        });
        if let Err(reason) = outcome {
            self.context.counters.discard(reason);
        }
    }

    /// Whether stopping now would cut nothing off.
    pub(crate) fn is_drained(&mut self) -> bool {
        self.flows.len() + self.carriers.unfinished() == 0
    }

    pub(crate) fn drain(&mut self) {
        self.context.is_draining = true;
        self.listeners.close_all(&mut self.context);
    }

    /// Resets every flow. Peers are told once, as a courtesy; otherwise they time out.
    pub(crate) fn stop(&mut self) {
        self.drain();
        self.flows.reset_all(&mut self.carriers, &mut self.context);
        self.carriers.abandon_all(&mut self.context);
        self.is_stopped = true;
    }
}

/// Frames belong to one worker, so the bytes are copied.
fn hand_over(owner: &WorkerAddress, Received { path, congested, datagram }: Received) -> Result<(), Discard> {
    let bytes = datagram.to_vec();
    let job =
        job(move |worker| worker.dispatch(Received { path, congested, datagram: Packet::on_heap(&bytes) }));
    owner.offer(job).then_some(()).ok_or(Discard::NoRoom)
}
