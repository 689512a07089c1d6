//! The addresses whose datagrams the XDP program steers.

use std::io;
use std::net::SocketAddr;

use longhaul_ebpf::Steering;

use crate::net::ip::Service;
use crate::net::udp;
use crate::sys::netlink::Netlink;

/// What the datapath's UDP sockets are bound to. An address appears once for each socket.
#[derive(Default)]
pub(super) struct Addresses(Vec<(SocketAddr, Service)>);

impl Addresses {
    pub(super) fn add(&mut self, address: SocketAddr, service: Service) {
        self.0.push((address, service));
    }

    pub(super) fn remove(&mut self, address: SocketAddr) {
        if let Some(position) = self.0.iter().position(|socket| socket.0 == address) {
            self.0.swap_remove(position);
        }
    }

    /// A wildcard is spelled out, or a router would lose the traffic that it forwards to the same port.
    pub(super) fn steer(&self, steering: &mut Steering, netlink: &mut Netlink) -> io::Result<()> {
        let own = netlink.addresses()?;
        let mut steered = Vec::new();
        for &(socket, service) in &self.0 {
            let candidates = own.iter().map(|(_, address)| SocketAddr::new(*address, socket.port()));
            let covered = candidates.filter(|&local| udp::covers(socket, local) && !local.ip().is_loopback());
            let service = match service {
                Service::Plain => longhaul_ebpf::Service::Plain,
                Service::Tunnel => longhaul_ebpf::Service::Tunnel,
            };
            steered.extend(covered.map(|local| (local, service)));
        }
        steering.set_addresses(&steered).map_err(io::Error::other)
    }
}
