//! Lends the worker's sockets to the tunnel endpoint.

use longhaul_proto::tunnel::Router;
use longhaul_proto::{PacketSink, Path};

use crate::buffer::Frame;
use crate::net::{PacketIo, Route};
use crate::status::Traffic;

/// Every path is taken to carry this, so it is safe where the kernel knows no route.
const FALLBACK_MTU: usize = 1280;

pub(super) struct IoRouter<'a> {
    io: &'a mut PacketIo,
    /// The route of the lane in hand, which spares a look-up.
    known: Option<&'a Route>,
    /// The worker's count when it was first asked for a sink. For most packets that come in, it never is.
    sent_before: Option<Traffic>,
}

impl<'a> IoRouter<'a> {
    pub(super) fn new(io: &'a mut PacketIo, known: Option<&'a Route>) -> Self {
        Self { io, known, sent_before: None }
    }

    /// What has left through it.
    pub(super) fn sent(&self) -> Option<Traffic> {
        self.sent_before.map(|before| self.io.counters.sent() - before)
    }
}

impl Router<Frame> for IoRouter<'_> {
    fn sink(&mut self, path: Path) -> impl PacketSink<Frame> {
        self.sent_before.get_or_insert_with(|| self.io.counters.sent());
        let known = self.known.filter(|route| route.path == path).cloned();
        let route = known.or_else(|| self.io.reply_route(path)).unwrap_or_else(|| Route::closed(path));
        self.io.sink(route)
    }

    fn mtu(&mut self, path: Path) -> usize {
        self.io.find_path(path.local, path.remote).map_or(FALLBACK_MTU, |(_, mtu)| mtu.max(FALLBACK_MTU))
    }
}
