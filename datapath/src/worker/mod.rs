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
mod load;
mod moderation;
mod plugging;
mod quota;
mod raw;
mod requests;
mod rest;
mod sockets;
mod spawn;
mod strays;
mod timers;
mod tunnels;

use std::time::Duration;

use carriers::Carriers;
pub(crate) use context::{Context, Token};
use flows::Flows;
pub(crate) use listeners::Entrance;
use listeners::Listeners;
use longhaul_proto::{Discard, wire};
use moderation::Moderation;
use nix::poll::PollFlags;
pub(crate) use raw::Raw;
use rest::Rest;
pub(crate) use sockets::Sockets;
pub(crate) use spawn::{Kit, spawn};
use strays::Strays;
pub(crate) use tunnels::{Remote, Tunnels};

use crate::counters::Counter;
use crate::mailbox::{Address, Mailbox};
use crate::port::{Arrivals, Intake, RETRY, Received};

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
    strays: Strays,
    moderation: Moderation,
    rest: Rest,
    mailbox: Mailbox<Job>,
    is_stopped: bool,
}

impl Worker {
    fn new(context: Context, mailbox: Mailbox<Job>) -> Self {
        let (listeners, carriers, flows, strays, moderation, rest) = Default::default();
        Self { context, listeners, carriers, flows, strays, moderation, rest, mailbox, is_stopped: false }
    }

    fn run(mut self) {
        let (mut events, mut intake) = (Vec::new(), Intake::default());
        let mut timeout = None;
        self.rest_if_quiet();
        while !self.is_stopped {
            self.wait(timeout, &mut events);
            events.drain(..).for_each(|(token, flags)| self.wake(token, flags));
            while let Some(token) = self.context.timers.pop_due(self.context.now) {
                self.wake(token, PollFlags::empty());
            }

            let more_packets = self.receive(&mut intake);
            self.flows.pump(&mut self.carriers, &mut self.context);

            self.context.read_clock();
            self.carriers.transmit(&mut self.flows, &mut self.context);
            let retry = self.context.ports.flush();
            self.context.ports.publish_levels();

            timeout = self.sleep_time(more_packets, retry);
        }
    }

    /// Waits for an event, or until `timeout` has passed.
    fn wait(&mut self, timeout: Option<Duration>, events: &mut Vec<(Token, PollFlags)>) {
        let (before, context) = (self.context.now, &mut self.context);
        loop {
            if context.busy_poll {
                context.ports.poll_driver();
            }
            match self.moderation.pause(context.now) {
                _ if context.busy_poll => context.reactor.wait(Some(Duration::ZERO), events),
                Some(pause) => {
                    context.reactor.pause(timeout.map_or(pause, |timeout| timeout.min(pause)), events)
                }
                None => context.reactor.wait(timeout, events),
            }
            context.read_clock();
            if !context.busy_poll
                || !events.is_empty()
                || timeout.is_some_and(|timeout| context.now - before >= timeout)
            {
                break;
            }
        }
        let idle = if timeout == Some(Duration::ZERO) { Duration::ZERO } else { context.now - before };
        context.load.record(context.now, idle);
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
            // These are looked at on every turn.
            Token::Xdp | Token::Raw => {}
            Token::Udp(socket) => self.context.ports.mark_readable(socket),
            Token::Listener(key) => {
                self.listeners.accept(key, &mut self.carriers, &mut self.flows, &mut self.context)
            }
            Token::Flow(key) => self.flows.on_ready(key, flags),
            Token::Bridged(id) => self.carriers.bridges.touch(id),
            Token::Socket(id) => self.carriers.sockets.iter_mut().for_each(|sockets| sockets.touch(id)),
            Token::Lane(lane) => self.carriers.tunnels.iter_mut().for_each(|tunnels| tunnels.touch(lane)),
            Token::Waiting => self.review_waiting(),
            Token::Rest => self.rest_if_quiet(),
        }
    }

    /// Takes a batch of packets to their connections. Returns whether more may be waiting.
    fn receive(&mut self, intake: &mut Intake) -> bool {
        let more = self.context.ports.receive(intake);
        self.moderation.on_turn(self.context.now, intake.len());
        let mut arrivals = intake.drain();
        self.dispatch_all(&mut arrivals, false);
        let (packets, bytes) = arrivals.taken();
        self.context.counters.add(Counter::PacketsReceived, packets);
        self.context.counters.add(Counter::BytesReceived, bytes);
        self.strays.hand_over(&self.context);
        if let Some(tunnels) = &mut self.carriers.tunnels {
            tunnels.end_batch(&mut self.flows, &mut self.context);
        }
        more
    }

    fn dispatch_all(&mut self, arrivals: &mut Arrivals<'_>, was_handed_over: bool) {
        while let Some(arrival) = arrivals.next() {
            let outcome = arrival.and_then(|received| self.dispatch(received, arrivals, was_handed_over));
            outcome.unwrap_or_else(|reason| self.context.counters.discard(reason));
        }
    }

    /// Whoever gets the packet may take more of the same from those `behind` it.
    fn dispatch(
        &mut self,
        received: Received,
        behind: &mut Arrivals<'_>,
        was_handed_over: bool,
    ) -> Result<(), Discard> {
        let id = wire::destination(&received.datagram)?;
        if let Some(owner) = self.context.other_owner(id, &received) {
            self.context.counters.add(Counter::PacketsHandedOver, 1);
            return self.strays.push(owner, &received);
        }
        self.carriers.handle(id, received, behind, was_handed_over, &mut self.flows, &mut self.context)
    }
}
