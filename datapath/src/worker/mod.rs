//! The loop of one worker.
//!
//! A turn takes in packets, moves bytes to and from TCP, and sends packets, so that data crosses the worker
//! within the turn in which it arrives. With nothing to do, the worker sleeps until its next deadline.

mod handoff;
mod idle_reclaim;
mod moderation;
mod spawn;

use std::os::fd::AsFd;
use std::time::Duration;

pub(crate) use handoff::Handoff;
use idle_reclaim::IdleReclaim;
use longhaul_proto::{Discard, wire};
use moderation::Moderation;
use nix::poll::PollFlags;
pub(crate) use spawn::{WorkerConfig, spawn};

use crate::command::{Command, XdpCommand};
use crate::counters::Counter;
use crate::flow::{self, Token};
use crate::net::{Datagrams, RETRY, Received, RxBatch, xdp};
use crate::sys::mailbox::Mailbox;
use crate::transport::{Context, Gateway, Raw, Role, Sockets};

/// How often even an idle worker wakes, to give memory back and to look at its driver.
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(3);

struct Worker {
    context: Context,
    role: Role,
    commands: Mailbox<Command>,
    handoff: Handoff,
    moderation: Moderation,
    reclaim: IdleReclaim,
    busy_poll: bool,
    is_stopped: bool,
}

impl Worker {
    fn new(mut context: Context, commands: Mailbox<Command>, handoff: Handoff, busy_poll: bool) -> Self {
        // These are watched for as long as the reactor lives.
        _ = context.runtime.reactor.watch(commands.as_fd(), PollFlags::POLLIN, Token::Commands);
        _ = context.runtime.reactor.watch(handoff.as_fd(), PollFlags::POLLIN, Token::Handoff);
        Self {
            role: Role::Gateway(Gateway::new(context.network.shard.worker)),
            context,
            commands,
            handoff,
            moderation: Moderation::default(),
            reclaim: IdleReclaim::default(),
            busy_poll,
            is_stopped: false,
        }
    }

    fn run(mut self) {
        let (mut events, mut batch) = (Vec::new(), RxBatch::default());
        let mut timeout = None;
        self.keep_house();
        while !self.is_stopped {
            self.wait(timeout, &mut events);
            for (token, flags) in events.drain(..) {
                self.wake(token, flags, &mut batch);
            }
            while let Some(token) = self.context.runtime.timers.pop_due(self.context.now()) {
                self.wake(token, PollFlags::empty(), &mut batch);
            }

            let more_packets = self.receive(&mut batch);
            if let Role::Gateway(gateway) = &mut self.role {
                gateway.pump(&mut self.context);
            }

            self.context.runtime.read_clock();
            self.role.transmit(&mut self.context);
            let retry = self.context.network.flush();

            timeout = self.sleep_time(more_packets, retry);
        }
    }

    /// Waits for an event, or until `timeout` has passed.
    fn wait(&mut self, timeout: Option<Duration>, events: &mut Vec<(Token, PollFlags)>) {
        let runtime = &mut self.context.runtime;
        let began = runtime.now;
        if self.busy_poll {
            loop {
                self.context.network.io.poll_driver();
                runtime.reactor.wait(Some(Duration::ZERO), events);
                runtime.read_clock();
                if !events.is_empty() || timeout.is_some_and(|timeout| runtime.now - began >= timeout) {
                    break;
                }
            }
        } else {
            match self.moderation.pause(began) {
                Some(pause) => {
                    runtime.reactor.pause(timeout.map_or(pause, |timeout| timeout.min(pause)), events)
                }
                None => runtime.reactor.wait(timeout, events),
            }
            runtime.read_clock();
        }
        let idle = if timeout == Some(Duration::ZERO) { Duration::ZERO } else { runtime.now - began };
        self.context.cpu.record(runtime.now, idle);
    }

    fn sleep_time(&mut self, more_packets: bool, retry: Option<Duration>) -> Option<Duration> {
        if more_packets || matches!(&self.role, Role::Gateway(gateway) if gateway.has_work(&self.context)) {
            return Some(Duration::ZERO);
        }
        self.context.runtime.read_clock();
        let timer = self.context.runtime.timers.next().map(|deadline| deadline - self.context.now());
        match retry {
            // A sender that waits for room is due at once, and would spin.
            Some(retry) => Some(timer.unwrap_or(retry).clamp(RETRY, retry)),
            None => timer,
        }
    }

    /// `flags` is empty for a timer.
    fn wake(&mut self, token: Token, flags: PollFlags, batch: &mut RxBatch) {
        match token {
            Token::Commands => {
                for _ in 0..self.commands.open() {
                    let Some(command) = self.commands.take() else { break };
                    self.execute(command);
                }
            }
            Token::Handoff => {
                self.handoff.receive(batch);
                self.context.runtime.read_clock();
                self.dispatch_all(&mut batch.drain(), true);
            }
            // Its rings are looked at on every turn.
            Token::Xdp => {}
            Token::Udp(socket) => self.context.network.io.mark_readable(socket),
            Token::Housekeeping => self.keep_house(),
            _ => self.role.wake(token, flags, &mut self.context),
        }
    }

    fn keep_house(&mut self) {
        let context = &mut self.context;
        context.runtime.timers.set(Token::Housekeeping, Some(context.now() + HOUSEKEEPING_INTERVAL));
        context.network.look_for_xdp_stall();
        self.reclaim.look(context, !matches!(self.role, Role::Sockets(_)));
    }

    /// Takes a batch of packets to their connections. Returns whether more may be waiting.
    fn receive(&mut self, batch: &mut RxBatch) -> bool {
        let more = self.context.network.io.receive(batch);
        // With the time of the turn's start, a packet could seem to have crossed the path faster than any can.
        self.context.runtime.read_clock();
        if self.context.memory.is_short_of_frames() {
            batch.move_to_heap();
        }
        self.moderation.on_turn(self.context.now(), batch.len());
        let mut datagrams = batch.drain();
        self.dispatch_all(&mut datagrams, false);
        let (packets, bytes) = datagrams.taken();
        self.context.runtime.counters.add(Counter::PacketsReceived, packets);
        self.context.runtime.counters.add(Counter::BytesReceived, bytes);
        self.handoff.flush();
        more
    }

    fn dispatch_all(&mut self, datagrams: &mut Datagrams<'_>, was_handed_over: bool) {
        while let Some(arrival) = datagrams.next() {
            if let Err(reason) =
                arrival.and_then(|received| self.dispatch(received, datagrams, was_handed_over))
            {
                tracing::trace!(?reason, "a packet is dropped");
                self.context.runtime.counters.discard(reason);
            }
        }
    }

    fn dispatch(
        &mut self,
        received: Received,
        behind: &mut Datagrams<'_>,
        was_handed_over: bool,
    ) -> Result<(), Discard> {
        let id = wire::destination(&received.datagram)?;
        let shard = self.context.network.shard;
        if let Some(owner) = self.role.owner(id, &received, &self.context)
            && owner != shard.worker
            && owner < shard.workers
        {
            debug_assert!(!was_handed_over, "all workers agree on a packet's owner");
            self.context.runtime.counters.add(Counter::PacketsHandedOver, 1);
            return self.handoff.send(owner, &received);
        }
        self.role.handle(id, received, behind, was_handed_over, &mut self.context)
    }

    fn execute(&mut self, command: Command) {
        tracing::trace!(command = <&str>::from(&command), "a command");
        let context = &mut self.context;
        let runtime = &mut context.runtime;
        match (command, &mut self.role) {
            (Command::Xdp(command), _) => self.execute_xdp(command),
            (Command::Ping(reply), _) => _ = reply.send(()),
            (Command::Refuse(flow, failure), _) => flow::refuse(flow, failure, runtime),
            (Command::Stop(reply), role) => {
                role.stop(context);
                self.is_stopped = true;
                _ = reply.send(());
            }

            (Command::ServeSockets(address, commands), role) => {
                *role = Role::Sockets(Sockets::new(address, commands, runtime))
            }
            (Command::ServeRaw(socket), role) => {
                *role = Role::Raw(Raw::new(socket.address()));
                context.network.add_socket(socket, runtime);
            }
            (Command::Flood { socket, to, rate, reply }, Role::Raw(raw)) => {
                let from = socket.address();
                context.network.add_socket(socket, runtime);
                _ = reply.send(raw.start(from, to, rate, context));
            }

            (Command::Bridge(command), Role::Gateway(gateway)) => gateway.on_bridge_command(command, context),
            (Command::Tunnel(command), Role::Gateway(gateway)) => gateway.on_tunnel_command(command, context),
            (Command::Resolved(lookup, addresses), Role::Gateway(gateway)) => {
                gateway.on_resolved(lookup, addresses, context)
            }
            (Command::ServiceConnected(flow, socket), Role::Gateway(gateway)) => {
                gateway.flows.on_service(flow, socket, runtime)
            }
            (Command::ListFlows(reply), Role::Gateway(gateway)) => {
                _ = reply.send(gateway.flows.list(runtime.now))
            }
            (Command::ListClasses(reply), Role::Gateway(gateway)) => {
                _ = reply.send(gateway.flows.list_classes())
            }
            (Command::CloseFlow(id, reply), Role::Gateway(gateway)) => {
                _ = reply.send(gateway.flows.reset(id, runtime))
            }
            (Command::Evict(is_unwanted), Role::Gateway(gateway)) => {
                gateway.flows.evict(&*is_unwanted, runtime)
            }
            (Command::Drain, Role::Gateway(gateway)) => gateway.drain(context),
            (Command::IsDrained(reply), Role::Gateway(gateway)) => _ = reply.send(gateway.is_drained()),

            // It is for another role. Dropping a reply tells whoever waits that there is nothing to say.
            (Command::Flood { .. }, _) | (_, Role::Sockets(_) | Role::Raw(_)) => {}
        }
    }

    fn execute_xdp(&mut self, command: XdpCommand) {
        let Context { runtime, network, .. } = &mut self.context;
        match command {
            XdpCommand::Lend(chunks, reply) => _ = reply.send(runtime.pool.lend_to_umem(chunks)),
            XdpCommand::Open(bound) => {
                network.open_xdp(xdp::Sockets::new(bound, runtime.pool.clone(), self.busy_poll), runtime);
            }
            XdpCommand::Close => network.close_xdp(runtime),
            // SAFETY: the monitor has seen that no UMEM is on any queue that ours was bound to.
            XdpCommand::Reclaim(_released) => unsafe { runtime.pool.end_all_loans() },
            XdpCommand::SetHop(ends, hop) => network.io.set_hop(ends, hop),
            XdpCommand::SocketSteered => network.on_socket_steered(),
        }
    }
}
