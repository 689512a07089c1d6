//! A worker's sockets, kept in step with its reactor and with the XDP program, and the guards on its listeners.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use longhaul_ebpf::Sessions;
use longhaul_proto::tunnel::Shard;
use longhaul_proto::wire::{SocketId, is_handshake};
use longhaul_proto::{CookieJar, Discard, Instant, RateLimiter, RateLimits, udt};
use nix::poll::PollFlags;
use rustc_hash::FxHashMap;

use crate::command::NetworkEvent;
use crate::flow::{Runtime, Token};
use crate::net::{PacketIo, Received, Route, udp, xdp};
use crate::sys::lock;
use crate::sys::mailbox::Address;
use crate::sys::reactor::Watch;

/// Handshakes, which each cost a reply: 20,000 a second. A plain connection takes two, and a tunnel's lane one.
const HANDSHAKES: RateLimits =
    RateLimits { anyone: (Duration::from_micros(50), 4096), each_group: (Duration::from_millis(20), 32) };

/// A worker's line to the monitor and to the XDP program.
#[derive(Clone)]
pub(crate) struct MonitorLink {
    pub(crate) events: Address<NetworkEvent>,
    pub(crate) sessions: Arc<Mutex<Sessions>>,
}

pub(crate) struct Network {
    pub(crate) io: PacketIo,
    pub(crate) shard: Shard,
    /// By the socket's index: its watch, and the address that it is bound to.
    udp_sockets: FxHashMap<usize, (Watch, SocketAddr)>,
    xdp_watches: Vec<Watch>,
    /// `None` if there will be no XDP.
    monitor: Option<MonitorLink>,
    /// Sockets that the monitor has yet to tell the program of.
    unsteered: usize,
    cookies: CookieJar,
    handshakes: RateLimiter,
}

impl Network {
    pub(crate) fn new(io: PacketIo, shard: Shard, monitor: Option<MonitorLink>, cookies: CookieJar) -> Self {
        Self {
            io,
            shard,
            udp_sockets: FxHashMap::default(),
            xdp_watches: Vec::new(),
            monitor,
            unsteered: 0,
            cookies,
            handshakes: RateLimiter::new(HANDSHAKES, rand::random()),
        }
    }

    fn report(&self, event: NetworkEvent) {
        if let Some(monitor) = &self.monitor {
            monitor.events.post(event);
        }
    }

    /// Returns the socket's index. XDP will soon steer its datagrams; the socket itself receives them until then.
    pub(crate) fn add_socket(&mut self, socket: udp::Bound, runtime: &mut Runtime) -> usize {
        let address = socket.address();
        self.report(NetworkEvent::SocketOpened {
            worker: self.shard.worker,
            address,
            service: socket.service(),
        });
        self.unsteered += usize::from(self.monitor.is_some());
        let (index, fd) = self.io.add_socket(udp::Socket::new(socket));
        self.udp_sockets.insert(index, (runtime.reactor.watch_once(fd, Token::Udp(index)), address));
        index
    }

    pub(crate) fn on_socket_steered(&mut self) {
        self.unsteered -= 1;
    }

    pub(super) fn has_unsteered_sockets(&self) -> bool {
        self.unsteered > 0
    }

    pub(super) fn remove_socket(&mut self, index: usize, runtime: &mut Runtime) {
        let Some((watch, address)) = self.udp_sockets.remove(&index) else { return };
        runtime.reactor.unwatch_now(watch);
        self.io.remove_socket(index);
        self.report(NetworkEvent::SocketClosed(address));
    }

    pub(crate) fn open_xdp(&mut self, sockets: xdp::Sockets, runtime: &mut Runtime) {
        for fd in sockets.fds() {
            // Zero-copy touches the wait queue only once a batch, and renewing a watch would wake its driver.
            self.xdp_watches.push(if sockets.zero_copy {
                runtime.reactor.watch(fd, PollFlags::POLLIN, Token::Xdp)
            } else {
                runtime.reactor.watch_once(fd, Token::Xdp)
            });
        }
        self.io.add_xdp(sockets);
    }

    pub(crate) fn close_xdp(&mut self, runtime: &mut Runtime) {
        for watch in self.xdp_watches.drain(..) {
            runtime.reactor.unwatch_now(watch);
        }
        self.io.close_xdp();
    }

    /// Ends a turn. Returns how soon to call again, if packets must wait for the kernel.
    pub(crate) fn flush(&mut self) -> Option<Duration> {
        if let Some(monitor) = &self.monitor {
            for change in self.io.hop_changes() {
                monitor.events.post(NetworkEvent::Hop { worker: self.shard.worker, change });
            }
        }
        let retry = self.io.flush();
        self.io.publish_levels();
        retry
    }

    /// To be called every few seconds.
    pub(crate) fn look_for_xdp_stall(&mut self) {
        for device in self.io.look_for_xdp_stalls() {
            self.report(NetworkEvent::XdpStalled { device });
        }
    }

    /// Has XDP let tunnel packets through for `new` in place of `old`. This does not go by way of the monitor,
    /// since the peer may answer within microseconds.
    pub(super) fn replace_sessions(&self, old: &[SocketId], new: &[SocketId]) {
        let Some(monitor) = &self.monitor else { return };
        let mut sessions = lock(&monitor.sessions);
        let inserted = new.iter().try_for_each(|id| sessions.insert(id.0));
        if let Err(error) = inserted.and_then(|()| old.iter().try_for_each(|id| sessions.remove(id.0))) {
            tracing::error!("{error}");
        }
    }

    /// An ID that leads to this worker and is hard to guess.
    pub(super) fn new_socket_id(&self, is_taken: impl Fn(SocketId) -> bool) -> SocketId {
        SocketId::random(&mut rand::rng(), self.shard.worker, is_taken)
    }

    /// Drops a handshake that is one too many. A tunnel's hello is none: it has a cookie, and a limit of its own.
    #[inline]
    pub(super) fn limit_handshakes(
        &mut self,
        now: Instant,
        id: SocketId,
        received: &Received,
    ) -> Result<(), Discard> {
        let is_request = id == SocketId::LISTENER && is_handshake(&received.datagram);
        if is_request && !self.handshakes.admits(now, received.path.remote.ip()) {
            return Err(Discard::NoRoom);
        }
        Ok(())
    }

    /// Answers a plain UDT client until it has proved its address. Then returns its request, and the way back.
    pub(super) fn exchange_cookie(
        &mut self,
        now: Instant,
        received: &Received,
    ) -> Result<Option<(udt::Request, Route)>, Discard> {
        let route = self.io.reply_route(received.path).ok_or(Discard::Unexpected)?;
        let mut sink = self.io.sink(route.clone());
        let request = udt::screen(now, &self.cookies, received.path, &received.datagram, &mut sink)?;
        Ok(request.map(|request| (request, route)))
    }
}
