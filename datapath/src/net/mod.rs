//! The two ways by which datagrams reach the network, behind one interface.
//!
//! A kernel UDP socket is bound to every address in use. AF_XDP, where there is any, takes over each packet
//! that it can; the socket gets the rest, in both directions.

mod hops;
pub(crate) mod ip;
mod rx_batch;
pub(crate) mod udp;
pub(crate) mod xdp;

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use hops::{Ends, HopChange};
use longhaul_proto::{Ecn, PacketSink, Path, WriteRoom};
pub(crate) use rx_batch::{Datagrams, RxBatch};
use slab::Slab;

use self::hops::{Hops, SharedHop};
use crate::buffer::{Frame, Packet, Pool, XDP_HEADROOM};
use crate::counters::{Counter, Counters, Level};

/// The most data packets that one connection sends before others get their turn.
const TURN: usize = 192;
/// How long to leave a device whose queue is full.
pub(crate) const RETRY: Duration = Duration::from_micros(100);

/// A datagram that has arrived intact.
pub(crate) type Received = longhaul_proto::Arrival<Frame>;

/// All that is needed to send on a path.
#[derive(Clone)]
pub(crate) struct Route {
    pub(crate) path: Path,
    socket: usize,
    hop: Option<SharedHop>,
}

impl Route {
    /// A route that drops its packets, for a path whose socket has been removed.
    pub(crate) fn closed(path: Path) -> Self {
        Self { path, socket: usize::MAX, hop: None }
    }
}

/// Where a datagram for `path` starts in its frame: just after the headers, which AF_XDP wants at a fixed place.
pub(crate) fn datagram_offset(path: &Path) -> usize {
    XDP_HEADROOM + ip::headers_len(path)
}

/// Where a datagram ends in its frame that starts at `offset` and has `room` for its payload.
pub(crate) fn datagram_end(offset: usize, room: &WriteRoom) -> usize {
    /// More than any trailer.
    const TAILROOM: usize = 64;
    offset + room.headroom + room.per_packet + TAILROOM
}

/// One worker's UDP and AF_XDP sockets.
pub(crate) struct PacketIo {
    pub(crate) pool: Pool,
    /// The largest IP packet that we send.
    pub(crate) max_mtu: usize,
    sockets: Slab<udp::Socket>,
    /// The sockets that may have datagrams for us, and those for which we have some. Idle ones cost nothing.
    readable: Vec<usize>,
    queued: Vec<usize>,
    udp_receiver: udp::Receiver,
    udp_sender: udp::Sender,
    /// For each device.
    xdp: Vec<xdp::Sockets>,
    /// Absent unless XDP was planned at the start. It outlasts the AF_XDP sockets, as do the routes that refer to it.
    hops: Option<Hops>,
    pub(crate) counters: Arc<Counters>,
}

impl PacketIo {
    pub(crate) fn new(pool: Pool, max_mtu: usize, may_get_xdp: bool, counters: Arc<Counters>) -> Self {
        let udp_receiver = udp::Receiver::new(&pool);
        Self {
            pool,
            max_mtu,
            sockets: Slab::new(),
            readable: Vec::new(),
            queued: Vec::new(),
            udp_receiver,
            udp_sender: udp::Sender::default(),
            xdp: Vec::new(),
            hops: may_get_xdp.then(Hops::default),
            counters,
        }
    }

    pub(crate) fn add_xdp(&mut self, xdp: xdp::Sockets) {
        self.xdp.push(xdp);
    }

    /// What the sockets were lent stays lent.
    pub(crate) fn close_xdp(&mut self) {
        self.xdp.clear();
    }

    /// The devices whose drivers seem stuck.
    pub(crate) fn look_for_xdp_stalls(&mut self) -> Vec<u32> {
        self.xdp.iter_mut().filter_map(|xdp| xdp.look_for_stall().then_some(xdp.device.index)).collect()
    }

    pub(crate) fn release_memory(&mut self) {
        self.udp_receiver.release_memory(&self.pool);
    }

    pub(crate) fn publish_levels(&self) {
        let frames = self.pool.layout().frames;
        let at_sockets = self.udp_receiver.waiting() + self.xdp.iter().map(xdp::Sockets::lent).sum::<usize>();
        self.counters.set(Level::Frames, frames);
        self.counters.set(Level::FramesInUse, (frames - self.pool.available()).saturating_sub(at_sockets));
    }

    /// Returns the socket's index, and its descriptor for watching.
    pub(crate) fn add_socket(&mut self, socket: udp::Socket) -> (usize, BorrowedFd<'_>) {
        let index = self.sockets.insert(socket);
        self.mark_readable(index);
        (index, self.sockets[index].as_fd())
    }

    /// Gives what waits in the socket's queue one chance to leave. Its routes drop their packets from now on.
    pub(crate) fn remove_socket(&mut self, index: usize) {
        self.udp_sender.flush(&mut self.sockets.remove(index), &self.counters);
        self.readable.retain(|&other| other != index);
        self.queued.retain(|&other| other != index);
    }

    /// The socket may have been removed since the kernel spoke of it.
    pub(crate) fn mark_readable(&mut self, index: usize) {
        if self.sockets.get_mut(index).is_some_and(|socket| !std::mem::replace(&mut socket.readable, true)) {
            self.readable.push(index);
        }
    }

    pub(crate) fn set_hop(&mut self, ends: Ends, hop: Option<ip::Hop>) {
        if let Some(hops) = &self.hops {
            hops.set(ends, hop);
        }
    }

    /// The paths whose next hops it has begun or ceased to need.
    pub(crate) fn hop_changes(&mut self) -> impl Iterator<Item = HopChange> {
        self.hops.iter_mut().flat_map(Hops::changes)
    }

    /// Asks the kernel for the path from the socket bound to `local` to `remote`, and for its MTU.
    pub(crate) fn find_path(&self, local: SocketAddr, remote: SocketAddr) -> io::Result<(Path, usize)> {
        udp::find_path(local, remote).map(|(path, mtu)| (path, mtu.min(self.max_mtu)))
    }

    /// Takes addresses from `remotes` until one has a path. The error is the last one's.
    pub(crate) fn find_first_path(
        &self,
        local: SocketAddr,
        remotes: &mut impl Iterator<Item = SocketAddr>,
    ) -> io::Result<(Path, usize)> {
        let mut error = io::ErrorKind::AddrNotAvailable.into();
        remotes
            .find_map(|remote| self.find_path(local, remote).map_err(|last| error = last).ok())
            .ok_or(error)
    }

    /// A route for a conversation that will last. Until its next hop is known, the kernel socket serves it.
    pub(crate) fn route(&mut self, path: Path) -> Option<Route> {
        let route = self.reply_route(path)?;
        Some(Route { hop: self.hops.as_mut().map(|hops| hops.follow(Ends::of(&path))), ..route })
    }

    /// A route that costs no memory, for answering an address that has proved nothing.
    pub(crate) fn reply_route(&self, path: Path) -> Option<Route> {
        let (socket, _) =
            self.sockets.iter().find(|(_, socket)| udp::covers(socket.address(), path.local))?;
        Some(Route { path, socket, hop: self.hops.as_ref().and_then(|hops| hops.known(Ends::of(&path))) })
    }

    /// What the socket that receives at `local` is for.
    pub(crate) fn service_at(&self, local: SocketAddr) -> Option<ip::Service> {
        self.sockets
            .iter()
            .map(|(_, socket)| socket)
            .find(|socket| udp::covers(socket.address(), local))
            .map(udp::Socket::service)
    }

    pub(crate) fn sink(&mut self, route: Route) -> RouteSink<'_> {
        // Another socket may have taken the index of one that was removed.
        let is_open = self
            .sockets
            .get(route.socket)
            .is_some_and(|socket| udp::covers(socket.address(), route.path.local));
        RouteSink { io: self, route, is_open }
    }

    /// For a worker that spins: has the driver do its work now, on this core.
    pub(crate) fn poll_driver(&self) {
        self.xdp.iter().for_each(xdp::Sockets::poll_driver);
    }

    /// Fills an empty `batch`. Returns whether more may be waiting.
    pub(crate) fn receive(&mut self, batch: &mut RxBatch) -> bool {
        let mut more = false;
        for xdp in &mut self.xdp {
            more |= xdp.receive(batch);
        }
        self.readable.retain(|&index| {
            let socket = &mut self.sockets[index];
            socket.readable = self.udp_receiver.receive(socket, &self.pool, batch);
            socket.readable
        });
        more || !self.readable.is_empty()
    }

    /// Hands the queued packets to the kernel. Returns how soon to call again, if some must wait for it.
    pub(crate) fn flush(&mut self) -> Option<Duration> {
        let retry = self.xdp.iter_mut().filter_map(xdp::Sockets::flush).min();
        self.queued.retain(|&index| self.udp_sender.flush(&mut self.sockets[index], &self.counters));
        if self.queued.is_empty() { retry } else { Some(RETRY) }
    }
}

/// The way out along one route.
pub(crate) struct RouteSink<'a> {
    io: &'a mut PacketIo,
    route: Route,
    is_open: bool,
}

impl RouteSink<'_> {
    fn hop(&self) -> Option<ip::Hop> {
        self.route.hop.as_ref()?.get()
    }

    #[inline(always)]
    fn enqueue(&mut self, datagram: &mut Packet, ecn: Ecn) {
        if !self.is_open {
            return self.io.counters.add(Counter::PacketsUnsent, 1);
        }
        let (hop, path) = (self.hop(), &self.route.path);
        let socket = &mut self.io.sockets[self.route.socket];
        let queued = if let Some(hop) = hop
            && let Some(xdp) = self.io.xdp.iter_mut().find(|xdp| xdp.device.index == hop.device)
            && xdp.can_send(datagram, path, &hop)
        {
            xdp.send(datagram, path, &hop, socket.service(), ecn)
        } else {
            if socket.is_idle() {
                self.io.queued.push(self.route.socket);
            }
            socket.enqueue(*path, ecn, datagram.clone())
        };
        self.io.counters.add(Counter::BytesSent, if queued { datagram.len() } else { 0 });
        self.io.counters.add(if queued { Counter::PacketsSent } else { Counter::PacketsUnsent }, 1);
    }
}

impl PacketSink<Frame> for RouteSink<'_> {
    fn room(&self) -> usize {
        TURN.min(
            match self.hop().and_then(|hop| self.io.xdp.iter().find(|xdp| xdp.device.index == hop.device)) {
                _ if !self.is_open => TURN,
                Some(xdp) => xdp.room(),
                None => self.io.sockets[self.route.socket].room(),
            },
        )
    }

    fn allocate(&mut self) -> Packet {
        self.allocate_for(self.io.max_mtu)
    }

    fn allocate_for(&mut self, len: usize) -> Packet {
        let start = datagram_offset(&self.route.path);
        Packet::new(self.io.pool.take_for(start + len), start..start)
    }

    #[inline(always)]
    fn send(&mut self, datagram: &mut Packet) {
        self.enqueue(datagram, Ecn::NotEct);
    }

    #[inline(always)]
    fn send_ect(&mut self, datagram: &mut Packet) {
        self.enqueue(datagram, Ecn::Ect0);
    }

    fn resend(&mut self, datagram: &mut Packet) {
        self.io.counters.add(Counter::PacketsRetransmitted, 1);
        self.send(datagram);
    }
}
