//! The packets of one turn, on their way from the ports to whoever they are for.
//!
//! They are out of the cache, having been written by a NIC or by another core. So each is looked at only when its
//! turn comes, and is fetched while the one before is being opened.

use longhaul_proto::{Buffer, Discard, Path};

use super::Received;
use crate::frame::{Frame, Packet};
use crate::ip;

#[derive(Clone, Copy)]
pub(super) enum Origin {
    /// An Ethernet frame, as yet unchecked.
    Wire { interface: u32 },
    /// A datagram from the kernel.
    Socket { path: Path, congested: bool },
}

#[derive(Default)]
pub(crate) struct Intake {
    packets: Vec<Packet>,
    /// Each with the number of packets in a row that share it.
    origins: Vec<(Origin, usize)>,
    unlabelled: usize,
}

impl Intake {
    pub(crate) fn len(&self) -> usize {
        self.packets.len()
    }

    #[inline(always)]
    pub(super) fn push(&mut self, packet: Packet) {
        self.packets.push(packet);
        self.unlabelled += 1;
    }

    /// Says where the packets since the last label came from.
    pub(super) fn label(&mut self, origin: Origin) {
        if self.unlabelled > 0 {
            self.origins.push((origin, std::mem::take(&mut self.unlabelled)));
        }
    }

    /// Frees the frames.
    pub(super) fn move_to_heap(&mut self) {
        self.packets.iter_mut().for_each(|packet| *packet = Packet::on_heap(packet));
    }

    /// Empties it. A frame that fails its checks gives the reason instead.
    #[inline]
    pub(crate) fn drain(&mut self) -> impl Iterator<Item = Result<Received, Discard>> {
        let (mut packets, mut origins) = (self.packets.drain(..), self.origins.drain(..));
        let mut current = origins.next();
        std::iter::from_fn(move || {
            if matches!(current, Some((_, 0))) {
                current = origins.next();
            }
            let ((origin, left), packet) = (current.as_mut()?, packets.next()?);
            *left -= 1;
            packets.as_slice().first().into_iter().for_each(|next| Frame::prefetch(next));
            Some(origin.deliver(packet))
        })
    }
}

impl Origin {
    #[inline(always)]
    fn deliver(&self, mut datagram: Packet) -> Result<Received, Discard> {
        match *self {
            Self::Socket { path, congested } => Ok(Received { path, congested, datagram }),
            Self::Wire { interface } => {
                let ip::Parsed { path, congested, datagram: window } = ip::parse(&datagram, interface)?;
                datagram.truncate(window.end);
                datagram.advance(window.start);
                Ok(Received { path, congested, datagram })
            }
        }
    }
}
