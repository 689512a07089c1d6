//! The least that a state machine needs of its host.

use std::num::NonZeroU64;
use std::rc::Rc;

use longhaul_proto::congestion::{Algorithm, Choice, Rate};
use longhaul_proto::tunnel::Router;
use longhaul_proto::{Arrival, Ecn, Instant, Packet, PacketSink, Path, WriteRoom};

use crate::Script;

/// Stands for a worker's frame.
pub type Bytes = Rc<[u8]>;

/// The MTU of the host's interface.
pub const MTU: usize = 1500;
const FRAME_LEN: usize = 1600;

/// The path to the remote port `port`.
pub fn path(is_ipv6: bool, port: u16) -> Path {
    let address = |host: u8, port| match is_ipv6 {
        true => ([0x2001, 0xdb8, 0, 0, 0, 0, 0, host.into()], port).into(),
        false => ([192, 0, 2, host], port).into(),
    };
    Path { local: address(1, 9000), remote: address(2, port) }
}

/// Any of the controllers, perhaps with a cap.
pub fn congestion(script: &mut Script<'_>) -> Choice {
    let rate = Rate(NonZeroU64::MIN.saturating_add(script.pick(&[100_000_000, 100_000, 100_000_000_000])));
    let algorithm = script.pick(&[Algorithm::Model, Algorithm::Native, Algorithm::Fixed(rate)]);
    Choice { algorithm, cap: script.rarely().then_some(rate) }
}

fn empty_packet() -> Packet<Bytes> {
    Packet::new([0; FRAME_LEN].into(), 0..0)
}

/// `datagram` as it arrives by `path`, cut to the MTU.
pub fn arrival(path: Path, datagram: &[u8]) -> Arrival<Bytes> {
    let mut packet = empty_packet();
    packet.append(&datagram[..datagram.len().min(MTU - path.overhead())]);
    Arrival { path, ecn: Ecn::NotEct, datagram: packet }
}

/// As much of `len` bytes as `room` allows, shaped as it asks.
pub fn payloads(room: WriteRoom, len: usize) -> impl Iterator<Item = Packet<Bytes>> {
    let len = len.min(room.bytes);
    (0..len).step_by(room.per_packet.max(1)).map(move |at| {
        let end = room.headroom + room.per_packet.min(len - at);
        Packet::new([0; FRAME_LEN].into(), room.headroom..end)
    })
}

/// Keeps what is sent.
#[derive(Default)]
pub struct Wire(pub Vec<(Path, Vec<u8>)>);

impl Wire {
    /// Calls `transmit` until the deadline that it returns lies beyond `now`.
    ///
    /// # Panics
    ///
    /// If a worker would spin: the deadline stays due, and nothing is sent.
    pub fn settle(&mut self, now: Instant, mut transmit: impl FnMut(&mut Self) -> Option<Instant>) {
        let mut idle_calls = 0;
        loop {
            let before = self.0.len();
            if transmit(self).is_none_or(|deadline| deadline > now) {
                return;
            }
            idle_calls += usize::from(self.0.len() == before);
            assert!(idle_calls < 16 && self.0.len() < 100_000, "the deadline does not move on");
        }
    }
}

impl Router<Bytes> for Wire {
    fn sink(&mut self, path: Path) -> impl PacketSink<Bytes> {
        PathSink(self, path)
    }

    fn mtu(&mut self, _: Path) -> usize {
        MTU
    }
}

struct PathSink<'a>(&'a mut Wire, Path);

impl PacketSink<Bytes> for PathSink<'_> {
    fn room(&self) -> usize {
        64
    }

    fn allocate(&mut self) -> Packet<Bytes> {
        empty_packet()
    }

    fn send(&mut self, datagram: &mut Packet<Bytes>) {
        let Self(wire, path) = self;
        assert!(datagram.len() + path.overhead() <= MTU, "{} bytes do not fit", datagram.len());
        wire.0.push((*path, datagram.unshared().to_vec()));
    }

    fn send_ect(&mut self, datagram: &mut Packet<Bytes>) {
        assert!(datagram[0] < 0x80, "only data packets are ECN-capable");
        self.send(datagram);
    }
}
