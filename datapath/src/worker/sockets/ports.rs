//! The UDP ports that an application's sockets share.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;

use longhaul_proto::wire::SocketId;

use super::listening::Listener;
use crate::ip::Service;
use crate::port::udp;
use crate::socket::{Binding, Source};
use crate::worker::Context;

pub(super) struct Port {
    pub(super) address: SocketAddr,
    /// Among the worker's UDP sockets.
    index: usize,
    is_shared: bool,
    /// Sockets that the application has not closed.
    pub(super) sockets: usize,
    /// Connections, which may outlive their sockets.
    pub(super) sessions: usize,
    pub(super) listener: Option<Listener>,
    /// By the peer's address, since a rendezvous opener names no socket.
    pub(super) meetings: HashMap<SocketAddr, SocketId>,
}

impl Port {
    fn join(&mut self, is_shared: bool) -> SocketAddr {
        (self.sockets, self.is_shared) = (self.sockets + 1, is_shared);
        self.address
    }
}

/// By port number. Several can have one number, on different IP addresses.
#[derive(Default)]
pub(super) struct PortTable(HashMap<u16, Vec<Port>>);

impl PortTable {
    /// The port that receives what is sent to `local`.
    pub(super) fn covering(&mut self, local: SocketAddr) -> Option<&mut Port> {
        let candidates = self.0.get_mut(&local.port())?.iter_mut();
        // An adopted `[::]` may take IPv6 only, and so leave room for an IPv4 neighbour.
        candidates.filter(|port| udp::covers(port.address, local)).max_by_key(|port| port.address.is_ipv4())
    }

    /// Counts one more socket on a port, and returns the port's address.
    pub(super) fn bind(&mut self, binding: Binding, context: &mut Context) -> io::Result<SocketAddr> {
        let bound = match binding.source {
            Source::Socket(socket) => udp::Bound::adopt(socket, Service::Plain)?,
            Source::Address(address) => match self.covering(address) {
                // A port that only serves closed sockets' last packets is anybody's.
                Some(port) if port.sockets == 0 && port.address == address => {
                    return Ok(port.join(binding.is_shared));
                }
                Some(port) if port.sockets > 0 && port.is_shared && binding.is_shared => {
                    return Ok(port.join(true));
                }
                _ => udp::Bound::new(address, Service::Plain, false)?,
            },
        };
        bound.resize_buffers(binding.send_buffer, binding.receive_buffer);
        let (address, index) = (bound.address(), context.add_socket(bound));
        context.steer_socket(index);
        self.0.entry(address.port()).or_default().push(Port {
            address,
            index,
            is_shared: binding.is_shared,
            sockets: 1,
            sessions: 0,
            listener: None,
            meetings: HashMap::new(),
        });
        Ok(address)
    }

    /// Applies `leave` to the port bound to `address`, and closes the port if that was its last use.
    pub(super) fn release(
        &mut self,
        address: SocketAddr,
        context: &mut Context,
        leave: impl FnMut(&mut Port),
    ) {
        self.covering(address).into_iter().for_each(leave);
        let Some(ports) = self.0.get_mut(&address.port()) else { return };
        ports
            .extract_if(.., |port| port.sockets + port.sessions == 0)
            .for_each(|port| context.remove_socket(port.index));
        if ports.is_empty() {
            self.0.remove(&address.port());
        }
    }
}
