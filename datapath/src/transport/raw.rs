//! Full datagrams with no protocol, to find the ceiling of a link and its datapath.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use longhaul_proto::congestion::Rate;
use longhaul_proto::{Discard, Instant, PacketSink};

use super::Context;
use crate::flow::Token;
use crate::net::{Received, Route, udp};

/// How much sending time a late worker makes up for.
const CATCH_UP: Duration = Duration::from_millis(1);

/// What arrives at its address is counted, as every packet is, and dropped.
pub(crate) struct Raw {
    address: SocketAddr,
    flood: Option<Flood>,
}

struct Flood {
    route: Route,
    len: usize,
    period: Duration,
    next: Instant,
}

impl Raw {
    pub(crate) fn new(address: SocketAddr) -> Self {
        Self { address, flood: None }
    }

    pub(super) fn handle(&self, received: &Received) -> Result<(), Discard> {
        if udp::covers(self.address, received.path.local) { Ok(()) } else { Err(Discard::UnknownConnection) }
    }

    /// `rate` is for all workers together.
    pub(crate) fn start(
        &mut self,
        from: SocketAddr,
        to: SocketAddr,
        rate: Option<Rate>,
        context: &mut Context,
    ) -> io::Result<()> {
        let (path, mtu) = context.network.io.find_path(from, to)?;
        let route = context.network.io.route(path).ok_or(io::ErrorKind::AddrNotAvailable)?;
        let period = rate.map_or(Duration::ZERO, |rate| rate.time_for(mtu * context.network.shard.workers));
        self.flood = Some(Flood { route, len: mtu - path.overhead(), period, next: context.now() });
        Ok(())
    }

    pub(super) fn transmit(&mut self, context: &mut Context) {
        let Some(flood) = &mut self.flood else { return };
        let now = context.now();
        let mut sink = context.network.io.sink(flood.route.clone());
        flood.next = flood.next.max(now - CATCH_UP);
        for _ in 0..sink.room() {
            if flood.next > now {
                break;
            }
            let mut datagram = sink.allocate();
            datagram.grow_back(flood.len);
            // What the frame held before must not leave. With a socket ID of zero, any worker takes it.
            datagram.unshared().fill(0);
            sink.send(&mut datagram);
            flood.next = flood.next + flood.period;
        }
        context.runtime.timers.set(Token::Raw, Some(flood.next));
    }
}
