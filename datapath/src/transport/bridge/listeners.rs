//! The TCP listeners of a worker's bridges.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use nix::poll::PollFlags;
use slab::Slab;
use socket2::Socket;

use super::Bridges;
use crate::command::BridgeRoute;
use crate::flow::{Flows, Runtime, Token};
use crate::settings::Bridge;
use crate::sys::reactor::Watch;
use crate::transport::Context;

/// A flood of connections must not hold up the packets.
const ACCEPTS_PER_TURN: usize = 32;
/// How long to wait for descriptors or memory to come back.
const PAUSE: Duration = Duration::from_millis(100);

struct Listener {
    socket: Socket,
    watch: Watch,
    route: BridgeRoute,
}

#[derive(Default)]
pub(crate) struct Listeners(Slab<Listener>);

impl Listeners {
    /// `from` is the UDP socket to dial from.
    pub(crate) fn add(&mut self, socket: Socket, bridge: Bridge, from: SocketAddr, runtime: &mut Runtime) {
        let watch =
            runtime.reactor.watch(socket.as_fd(), PollFlags::POLLIN, Token::Listener(self.0.vacant_key()));
        self.0.insert(Listener { socket, watch, route: BridgeRoute { bridge: Arc::new(bridge), from } });
    }

    pub(crate) fn accept(
        &mut self,
        key: usize,
        bridges: &mut Bridges,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        let Some(listener) = self.0.get(key) else { return };
        let mut resume_at = context.now() + Duration::from_nanos(1);
        for _ in 0..ACCEPTS_PER_TURN {
            match listener.socket.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC) {
                Ok((socket, _)) => bridges.dial(socket, listener.route.clone(), flows, context),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if context.runtime.may_log() {
                        tracing::warn!(%error, "cannot accept TCP connections; is the limit on open files too low?");
                    }
                    resume_at = context.now() + PAUSE;
                    break;
                }
            }
        }
        context.runtime.timers.set(Token::Listener(key), Some(resume_at));
    }

    pub(crate) fn close_all(&mut self, runtime: &mut Runtime) {
        for listener in self.0.drain() {
            runtime.reactor.unwatch(listener.watch);
        }
    }
}
