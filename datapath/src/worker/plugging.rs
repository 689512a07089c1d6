//! Plugs sockets into a running worker and out again, keeping its ports, its reactor and XDP in step.

use std::net::SocketAddr;

use nix::poll::PollFlags;

use super::{Context, Token};
use crate::ip::Service;
use crate::port::{udp, xdp};
use crate::reactor::Watch;

/// What must be undone when a UDP socket is removed.
pub(super) struct Registration {
    watch: Watch,
    address: SocketAddr,
    service: Service,
    is_steered: bool,
}

impl Context {
    /// Returns the socket's index.
    pub(crate) fn add_socket(&mut self, socket: udp::Bound) -> usize {
        let (address, service) = (socket.address(), socket.service());
        let (index, fd) = self.ports.add_socket(udp::Socket::new(socket));
        let watch = self.reactor.watch_port(fd, Token::Udp(index));
        self.registrations.insert(index, Registration { watch, address, service, is_steered: false });
        index
    }

    /// Has XDP, if there is any, steer the socket's datagrams until it is removed. This takes effect soon;
    /// the socket itself receives them until then.
    pub(crate) fn steer_socket(&mut self, index: usize) {
        if let (Some(watcher), Some(socket)) = (&self.watcher, self.registrations.get_mut(&index))
            && !std::mem::replace(&mut socket.is_steered, true)
        {
            watcher.steer(socket.address, socket.service);
        }
    }

    /// Closes a socket and undoes [`Self::steer_socket`].
    pub(crate) fn remove_socket(&mut self, index: usize) {
        let Some(Registration { watch, address, is_steered, .. }) = self.registrations.remove(&index) else {
            return;
        };
        self.reactor.unwatch_now(watch);
        self.ports.remove_socket(index);
        if let (Some(watcher), true) = (&self.watcher, is_steered) {
            watcher.unsteer(address);
        }
    }

    pub(crate) fn open_xdp(&mut self, bound: xdp::Bound) {
        self.ports.set_xdp(Some(xdp::Port::new(bound, self.ports.pool.clone(), self.busy_poll)));
        // Zero-copy touches the wait queue only once a batch, and renewing a watch would wake its driver.
        let watches = self.ports.xdp_fds().map(|fd| match self.ports.is_zero_copy() {
            true => self.reactor.watch(fd, PollFlags::POLLIN, Token::Xdp),
            false => self.reactor.watch_port(fd, Token::Xdp),
        });
        self.xdp_watches.extend(watches);
    }

    pub(crate) fn close_xdp(&mut self) {
        self.xdp_watches.drain(..).for_each(|watch| self.reactor.unwatch_now(watch));
        self.ports.set_xdp(None);
    }
}
