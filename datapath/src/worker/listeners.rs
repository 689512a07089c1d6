//! The TCP listeners of a worker's bridges.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use nix::poll::PollFlags;
use slab::Slab;
use socket2::Socket;

use super::carriers::Carriers;
use super::flows::Flows;
use super::{Context, Token};
use crate::Bridge;
use crate::reactor::Watch;

/// A flood of connections must not hold up the packets.
const ACCEPTS_PER_TURN: usize = 32;
/// How long to wait for descriptors or memory to come back.
const PAUSE: Duration = Duration::from_millis(100);

/// Where a listener's flows go.
pub(crate) struct Entrance {
    pub(crate) bridge: Arc<Bridge>,
    /// The UDP socket to dial from.
    pub(crate) from: SocketAddr,
}

struct Listener {
    socket: Socket,
    watch: Watch,
    entrance: Entrance,
}

#[derive(Default)]
pub(crate) struct Listeners(Slab<Listener>);

impl Listeners {
    pub(crate) fn add(&mut self, socket: Socket, entrance: Entrance, context: &mut Context) {
        let watch =
            context.reactor.watch(socket.as_fd(), PollFlags::POLLIN, Token::Listener(self.0.vacant_key()));
        self.0.insert(Listener { socket, watch, entrance });
    }

    pub(super) fn accept(
        &mut self,
        key: usize,
        carriers: &mut Carriers,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        let Some(listener) = self.0.get(key) else { return };
        let mut resume_at = context.now + Duration::from_nanos(1);
        for _ in 0..ACCEPTS_PER_TURN {
            match listener.socket.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC) {
                Ok((socket, _)) => {
                    let Entrance { bridge, from } = &listener.entrance;
                    carriers.bridges.dial(socket, bridge.clone(), *from, flows, context);
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if context.may_log() {
                        tracing::warn!(%error, "cannot accept TCP connections; is the limit on open files too low?");
                    }
                    resume_at = context.now + PAUSE;
                    break;
                }
            }
        }
        context.timers.set(Token::Listener(key), Some(resume_at));
    }

    pub(super) fn close_all(&mut self, context: &mut Context) {
        self.0.drain().for_each(|listener| context.reactor.unwatch(listener.watch));
    }
}
