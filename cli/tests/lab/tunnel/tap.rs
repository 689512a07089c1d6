//! A hop between two gateways that keeps what passes, and can send it again.
//!
//! Unlike a packet capture it also sees AF_XDP traffic, and what it sends comes from the tunnel's own address.

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use longhaul_bench::TunnelPlan;

#[derive(Clone)]
pub(super) struct Datagram {
    pub(super) is_to_far: bool,
    pub(super) bytes: Vec<u8>,
}

pub(super) struct Tap {
    socket: Arc<UdpSocket>,
    far: SocketAddr,
    seen: Arc<Mutex<Vec<Datagram>>>,
    relay: Option<JoinHandle<()>>,
}

impl Tap {
    /// Starts at the near site, and has the near gateway dial it in place of the far one.
    pub(super) fn insert(plan: &mut TunnelPlan) -> Self {
        let (near, far) = (plan.near.listen, plan.far.listen);
        let socket = Arc::new(plan.near.site.bind_udp(SocketAddr::new(near.ip(), far.port())).unwrap());
        plan.near.dials = Some(socket.local_addr().unwrap().to_string());
        let seen = Arc::<Mutex<Vec<_>>>::default();
        let relay = thread::spawn({
            let (socket, seen) = (Arc::clone(&socket), Arc::clone(&seen));
            move || {
                let mut buffer = vec![0; 1 << 16];
                while let Ok((length @ 1.., from)) = socket.recv_from(&mut buffer) {
                    let datagram = Datagram { is_to_far: from == near, bytes: buffer[..length].to_vec() };
                    socket.send_to(&datagram.bytes, if datagram.is_to_far { far } else { near }).unwrap();
                    seen.lock().unwrap().push(datagram);
                }
            }
        });
        Self { socket, far, seen, relay: Some(relay) }
    }

    pub(super) fn seen(&self) -> Vec<Datagram> {
        self.seen.lock().unwrap().clone()
    }

    pub(super) fn send_to_far(&self, bytes: &[u8]) {
        self.socket.send_to(bytes, self.far).unwrap();
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        // An empty datagram ends the relay. If it panicked, it has said so itself.
        let _ = self.socket.local_addr().and_then(|own| self.socket.send_to(&[], own));
        let _ = self.relay.take().map(JoinHandle::join);
    }
}
