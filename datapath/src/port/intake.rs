//! The packets of one turn, on their way from the ports to whoever they are for.
//!
//! They are out of the cache, having been written by a NIC or by another core. So each is looked at only when its
//! turn comes, and is fetched while the one before is being opened.

use std::collections::VecDeque;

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
    packets: VecDeque<Packet>,
    /// Each with the number of packets in a row that share it.
    origins: VecDeque<(Origin, usize)>,
    unlabelled: usize,
}

impl Intake {
    pub(crate) fn len(&self) -> usize {
        self.packets.len()
    }

    #[inline]
    pub(super) fn push(&mut self, packet: Packet) {
        self.packets.push_back(packet);
        self.unlabelled += 1;
    }

    /// Says where the packets since the last label came from.
    pub(super) fn label(&mut self, origin: Origin) {
        if self.unlabelled > 0 {
            self.origins.push_back((origin, std::mem::take(&mut self.unlabelled)));
        }
    }

    /// Frees the frames.
    pub(super) fn move_to_heap(&mut self) {
        self.packets.iter_mut().for_each(|packet| *packet = Packet::on_heap(packet));
    }
}

impl Iterator for Intake {
    type Item = Result<Received, Discard>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.origins.pop_front_if(|(_, left)| *left == 0);
        let ((origin, left), mut datagram) = (self.origins.front_mut()?, self.packets.pop_front()?);
        *left -= 1;
        self.packets.front().into_iter().for_each(|next| Frame::prefetch(next));
        Some(match *origin {
            Origin::Socket { path, congested } => Ok(Received { path, congested, datagram }),
            Origin::Wire { interface } => ip::parse(&datagram, interface).map(|parsed| {
                datagram.truncate(parsed.datagram.end);
                datagram.advance(parsed.datagram.start);
                Received { path: parsed.path, congested: parsed.congested, datagram }
            }),
        })
    }
}
