//! The reachability probe, which asks whether a gateway is there.
//!
//! The question is a request for a cookie, so it disturbs no session.

use std::net::IpAddr;
use std::rc::Rc;

use crate::Packet;
use crate::wire::{Dialect, Handshake, SeqNo, SocketId, Step};

/// The datagram to send to a tunnel port at `remote`.
pub fn request(remote: IpAddr) -> Vec<u8> {
    let request = Handshake {
        dialect: Dialect::TunnelOffer,
        version: Handshake::VERSION,
        socket_type: Handshake::MESSAGES,
        initial_seq: SeqNo::new(1),
        mss: 1280,
        window: 8192,
        step: Step::Cookie,
        socket_id: SocketId(1),
        cookie: 0,
        address: Handshake::encode_address(remote),
    };
    request.emit(SocketId::LISTENER, Packet::<Rc<[u8]>>::new([0; 64].into(), 0..0)).to_vec()
}

/// Whether `reply` is what a tunnel port answers. That proves nothing about its key.
pub fn is_from_tunnel_port(reply: &[u8]) -> bool {
    Handshake::parse(reply).is_ok_and(|reply| reply.dialect == Dialect::TunnelAnswer)
}
