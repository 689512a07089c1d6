//! The tunnel port of a worker, and its tunnels.

mod router;
mod tunneled;

use std::net::SocketAddr;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use longhaul_proto::tunnel::{Endpoint, PeerId, Rejection, StreamId};
use longhaul_proto::{Discard, Failure, Stream};
use router::PortRouter;
use socket2::Socket;
pub(crate) use tunneled::Destination;
use tunneled::Tunneled;

use super::Context;
use super::flows::Flows;
use crate::frame::Frame;
use crate::port::{Received, datagram_offset, udp};
use crate::{Peer, PeerStatus};

pub(crate) struct Tunnels {
    endpoint: Endpoint<Frame>,
    address: SocketAddr,
    /// By [`PeerId`].
    peers: Vec<Tunneled>,
    /// Tunnels to transmit for at the end of this turn.
    touched: Vec<PeerId>,
}

impl Tunnels {
    pub(crate) fn new(
        address: SocketAddr,
        private_key: &[u8; 32],
        peers: Vec<Peer>,
        context: &Context,
    ) -> Self {
        let endpoint = Endpoint::new(private_key, context.index, rand::random());
        let mut tunnels = Self { endpoint, address, peers: Vec::new(), touched: Vec::new() };
        let is_alone = peers.len() == 1;
        for peer in peers {
            let config = peer.config;
            let tunneled = Tunneled::new(PeerId(tunnels.peers.len()), peer, address, is_alone);
            let id = tunnels.endpoint.add(config, tunneled.budget(0, context));
            tunnels.peers.push(tunneled);
            tunnels.touch(id);
        }
        tunnels
    }

    pub(super) fn listens_on(&self, local: SocketAddr) -> bool {
        udp::covers(self.address, local)
    }

    pub(super) fn touch(&mut self, peer: PeerId) {
        if !std::mem::replace(&mut self.peers[peer.0].is_touched, true) {
            self.touched.push(peer);
        }
    }

    pub(super) fn handle(
        &mut self,
        arrival: Received,
        flows: &mut Flows,
        context: &mut Context,
    ) -> Result<(), Discard> {
        let from = arrival.path.remote;
        match self.endpoint.handle(
            context.now,
            arrival,
            &mut PortRouter { ports: &mut context.ports, known: None },
        ) {
            Ok(Some(peer)) => {
                self.touch(peer);
                self.peers[peer.0].take_events(&mut self.endpoint, flows, context);
            }
            Ok(None) => {}
            Err(rejection) => {
                report(rejection, from, context);
                return Err(rejection.reason());
            }
        }
        Ok(())
    }

    /// Carries an accepted socket to its destination, as soon as the tunnel is usable.
    pub(super) fn forward(
        &mut self,
        socket: Socket,
        destination: &Destination,
        flows: &mut Flows,
        context: &mut Context,
    ) {
        let tunneled = &mut self.peers[destination.peer.0];
        tunneled.enqueue(socket, destination.clone(), context);
        tunneled.start_waiting(&mut self.endpoint, flows, context);
        self.touch(destination.peer);
    }

    fn dial(&mut self, peer: PeerId, addresses: std::io::Result<Vec<SocketAddr>>, context: &mut Context) {
        self.peers[peer.0].dial(addresses, &mut self.endpoint, context);
        self.touch(peer);
    }

    pub(super) fn with_stream<R>(
        &mut self,
        peer: PeerId,
        id: StreamId,
        action: impl FnOnce(&mut dyn Stream<Frame>, usize) -> R,
    ) -> Option<R> {
        self.touch(peer);
        let tunnel = self.endpoint.tunnel(peer);
        let offset = datagram_offset(&tunnel.path()?);
        Some(action(&mut tunnel.stream(id)?, offset))
    }

    pub(super) fn release(&mut self, peer: PeerId, id: StreamId, failure: Option<Failure>) {
        self.endpoint.tunnel(peer).release(id, failure);
        self.touch(peer);
    }

    pub(super) fn transmit(&mut self, flows: &mut Flows, context: &mut Context) {
        for peer in self.touched.drain(..) {
            self.peers[peer.0].transmit(&mut self.endpoint, flows, context);
        }
    }

    /// Tunnels that still have something to deliver.
    pub(super) fn unfinished(&mut self) -> usize {
        self.peers
            .iter()
            .filter(|peer| peer.has_waiting() || !self.endpoint.tunnel(peer.id).is_idle())
            .count()
    }

    pub(super) fn close_all(&mut self, context: &mut Context) {
        for peer in &self.peers {
            self.endpoint.tunnel(peer.id).close(&mut PortRouter { ports: &mut context.ports, known: None });
            context.ports.flush();
        }
    }

    pub(crate) fn status(&mut self, context: &Context) -> Vec<PeerStatus> {
        self.peers.iter().map(|peer| peer.status(self.endpoint.tunnel(peer.id), context.now)).collect()
    }
}

fn report(rejection: Rejection, from: SocketAddr, context: &mut Context) {
    match rejection {
        Rejection::Dropped(_) => {}
        _ if !context.may_log() => {}
        Rejection::UnknownKey(key) => {
            // Enough to recognise it by, and not enough to paste into a configuration unchecked.
            let begins = &BASE64_STANDARD.encode(key)[..8];
            tracing::warn!(%from, "refused a tunnel from an unknown key, which begins with {begins}; to admit it, add a [[peer]]");
        }
        Rejection::NotForOurKey => {
            tracing::warn!(%from, "refused a tunnel that was meant for another key; correct `public_key` on the gateway that dials");
        }
        Rejection::PlainUdt => {
            tracing::warn!(%from, "refused plain UDT on the tunnel port; it needs a [[bridge]]")
        }
    }
}
