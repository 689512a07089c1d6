//! The packets of one turn, on their way from the sockets to whoever they are for.
//!
//! Those from XDP are out of the cache, having been written by a NIC or by another core. So each is looked at only
//! when its turn comes, and is fetched while the one before is being opened.

use std::ops::Range;
use std::vec::Drain;

use longhaul_proto::{Buffer, Discard, Ecn, Path};

use super::Received;
use crate::buffer::{Frame, Packet};
use crate::net::ip;

/// The checksum reads faster than the processor would fetch by itself. Asking for more than this measures no faster.
const PREFETCH: usize = 768;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// An Ethernet frame, as yet unchecked.
    Wire { interface: u32 },
    /// A datagram from the kernel, or from another worker.
    Socket { path: Path, ecn: Ecn },
}

#[derive(Default)]
pub(crate) struct RxBatch {
    packets: Vec<Packet>,
    /// Each with the number of packets in a row that share it.
    origins: Vec<(Origin, usize)>,
    unlabelled: usize,
}

impl RxBatch {
    pub(crate) fn len(&self) -> usize {
        self.packets.len()
    }

    #[inline(always)]
    pub(super) fn push(&mut self, packet: Packet) {
        self.packets.push(packet);
        self.unlabelled += 1;
    }

    /// Says where the packets since the last label came from.
    #[inline(always)]
    pub(super) fn label(&mut self, origin: Origin) {
        match (self.origins.last_mut(), std::mem::take(&mut self.unlabelled)) {
            (_, 0) => {}
            (Some((last, count)), more) if *last == origin => *count += more,
            (_, count) => self.origins.push((origin, count)),
        }
    }

    /// Frees the frames.
    pub(crate) fn move_to_heap(&mut self) {
        for packet in &mut self.packets {
            *packet = Packet::on_heap(packet);
        }
    }

    /// Empties it.
    pub(crate) fn drain(&mut self) -> Datagrams<'_> {
        let (packets, origins) = (self.packets.drain(..), self.origins.drain(..));
        Datagrams { packets, origins, current: (Origin::Wire { interface: 0 }, 0), way: None, taken: (0, 0) }
    }
}

impl Extend<Received> for RxBatch {
    fn extend<I: IntoIterator<Item = Received>>(&mut self, arrivals: I) {
        for Received { path, ecn, datagram } in arrivals {
            self.push(datagram);
            self.label(Origin::Socket { path, ecn });
        }
    }
}

/// The datagrams of a batch. A frame that fails its checks gives the reason instead.
pub(crate) struct Datagrams<'a> {
    packets: Drain<'a, Packet>,
    origins: Drain<'a, (Origin, usize)>,
    /// The origin of the last packet taken, and how many more share it.
    current: (Origin, usize),
    /// The path and the ECN field of the last datagram.
    way: Option<(Path, Ecn)>,
    taken: (usize, usize),
}

impl Datagrams<'_> {
    /// How many datagrams it has given out, and their bytes.
    pub(crate) fn taken(&self) -> (usize, usize) {
        self.taken
    }

    /// The next datagram, if it is `wanted` and has the last one's path and ECN field.
    /// `wanted` may see bytes beyond its end.
    #[inline(always)]
    pub(crate) fn next_alike(&mut self, wanted: impl FnOnce(&[u8]) -> bool) -> Option<Packet> {
        let next = self.packets.as_slice().first().filter(|_| self.current.1 > 0)?;
        let (path, ecn) = self.way.as_ref()?;
        let window = match self.current.0 {
            Origin::Socket { .. } => wanted(next).then_some(0..next.len())?,
            // Asking first spares the packets of other connections a second check.
            Origin::Wire { interface } if wanted(next.get(ip::headers_len(path)..)?) => {
                let parsed = ip::parse(next, interface).ok()?;
                (parsed.path == *path && parsed.ecn == *ecn).then_some(parsed.datagram)?
            }
            Origin::Wire { .. } => return None,
        };
        let packet = self.pop()?;
        Some(self.cut(packet, window))
    }

    #[inline(always)]
    fn pop(&mut self) -> Option<Packet> {
        let packet = self.packets.next()?;
        self.current.1 -= 1;
        if let (Origin::Wire { .. }, Some(next)) = (&self.current.0, self.packets.as_slice().first()) {
            Frame::prefetch(next, PREFETCH);
        }
        Some(packet)
    }

    #[inline(always)]
    fn cut(&mut self, mut packet: Packet, datagram: Range<usize>) -> Packet {
        packet.truncate(datagram.end);
        packet.advance(datagram.start);
        self.taken = (self.taken.0 + 1, self.taken.1 + packet.len());
        packet
    }
}

impl Iterator for Datagrams<'_> {
    type Item = Result<Received, Discard>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.current.1 == 0 {
            self.current = self.origins.next()?;
        }
        let packet = self.pop()?;
        let parsed = match self.current.0 {
            Origin::Socket { path, ecn } => Ok(ip::Parsed { path, ecn, datagram: 0..packet.len() }),
            Origin::Wire { interface } => ip::parse(&packet, interface),
        };
        self.way = parsed.as_ref().ok().map(|parsed| (parsed.path, parsed.ecn));
        Some(parsed.map(|ip::Parsed { path, ecn, datagram }| Received {
            path,
            ecn,
            datagram: self.cut(packet, datagram),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn from_port(port: u16) -> Path {
        Path { local: ([192, 0, 2, 1], 9000).into(), remote: ([192, 0, 2, 2], port).into() }
    }

    fn frame(Path { local, remote }: Path, datagram: &[u8]) -> Vec<u8> {
        let (path, hop) = (
            Path { local: remote, remote: local },
            ip::Hop { device: 1, vlan: None, source: [2; 6], destination: [4; 6], mtu: 1500 },
        );
        let mut frame = [&vec![0; ip::headers_len(&path)], datagram].concat();
        ip::emit(&mut frame, &hop, &path, ip::Service::Tunnel, Ecn::Ect0, 0);
        frame
    }

    /// Splits a batch into runs of datagrams that do not begin with `!`.
    fn runs(mut batch: RxBatch) -> Vec<Result<String, Discard>> {
        let (mut arrivals, mut runs) = (batch.drain(), Vec::new());
        while let Some(first) = arrivals.next() {
            runs.push(first.map(|Received { datagram, .. }| {
                let rest = std::iter::from_fn(|| arrivals.next_alike(|bytes| bytes[0] != b'!'));
                [datagram]
                    .into_iter()
                    .chain(rest)
                    .map(|datagram| datagram.escape_ascii().to_string())
                    .collect()
            }));
        }
        let text: String = runs.iter().flatten().cloned().collect();
        assert_eq!(arrivals.taken(), (text.len(), text.len()));
        runs
    }

    #[test]
    fn a_run_from_a_socket_ends_at_another_path_or_mark_or_an_unwanted_datagram() {
        let datagrams = [
            (1, Ecn::Ect0, b"a"),
            (1, Ecn::Ect0, b"b"),
            (2, Ecn::Ect0, b"c"),
            (2, Ecn::Ce, b"d"),
            (2, Ecn::Ce, b"!"),
            (2, Ecn::Ce, b"e"),
        ];
        let arrivals = datagrams.map(|(port, ecn, bytes)| Received {
            path: from_port(port),
            ecn,
            datagram: Packet::on_heap(bytes),
        });
        let mut batch = RxBatch::default();
        batch.extend(arrivals);
        assert_eq!(runs(batch), ["ab", "c", "d", "!e"].map(|run| Ok(run.into())));
    }

    #[test]
    fn every_frame_of_a_run_is_checked_and_loses_its_padding() {
        let mut frames = [(1, b"a"), (1, b"b"), (2, b"c"), (2, b"!"), (2, b"x"), (2, b"d"), (2, b"e")]
            .map(|(port, datagram)| frame(from_port(port), datagram));
        frames[1].resize(60, 0);
        *frames[4].last_mut().unwrap() ^= 1;
        let mut batch = RxBatch::default();
        frames.iter().for_each(|frame| batch.push(Packet::on_heap(frame)));
        batch.label(Origin::Wire { interface: 1 });
        let expected = [Ok("ab"), Ok("c"), Ok("!"), Err(Discard::BadChecksum), Ok("de")];
        assert_eq!(runs(batch), expected.map(|run| run.map(String::from)));
    }
}
