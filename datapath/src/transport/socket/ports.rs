//! The UDP ports that an application's sockets share.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;

use longhaul_proto::wire::SocketId;

use crate::net::ip::Service;
use crate::net::udp;
use crate::socket::{Binding, Endpoint, Profile, Source};
use crate::transport::Context;

pub(super) struct Listener {
    pub(super) endpoint: Endpoint,
    pub(super) profile: Profile,
    pub(super) backlog: usize,
}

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
    pub(super) rendezvous: HashMap<SocketAddr, SocketId>,
}

impl Port {
    fn join(&mut self, is_shared: bool) -> SocketAddr {
        self.sockets += 1;
        self.is_shared = is_shared;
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
        let (address, index) = (bound.address(), context.network.add_socket(bound, &mut context.runtime));
        self.0.entry(address.port()).or_default().push(Port {
            address,
            index,
            is_shared: binding.is_shared,
            sockets: 1,
            sessions: 0,
            listener: None,
            rendezvous: HashMap::new(),
        });
        Ok(address)
    }

    /// Applies `leave` to the port bound to `address`, and closes the port if that was its last use.
    pub(super) fn release(
        &mut self,
        address: SocketAddr,
        context: &mut Context,
        leave: impl FnOnce(&mut Port),
    ) {
        if let Some(port) = self.covering(address) {
            leave(port);
        }
        let Some(ports) = self.0.get_mut(&address.port()) else { return };
        for port in ports.extract_if(.., |port| port.sockets + port.sessions == 0) {
            context.network.remove_socket(port.index, &mut context.runtime);
        }
        if ports.is_empty() {
            self.0.remove(&address.port());
        }
    }
}
