//! Takes packets to the worker that they belong to, when the NIC's hash has brought them to another.
//!
//! Frames belong to one worker, so a packet is copied once, to the heap. It stays there until it has been read.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use longhaul_proto::{Discard, Ecn, Path};

use crate::buffer::{Frame, Packet};
use crate::net::{Received, RxBatch};
use crate::sys::mailbox::{Address, Mailbox, bounded_mailbox};

/// The most that may be on its way to one worker.
const BACKLOG_BYTES: usize = 16 << 20;
/// What a packet costs besides its bytes.
const OVERHEAD: usize = 256;

struct Parcel {
    path: Path,
    ecn: Ecn,
    datagram: Box<[u8]>,
}

/// One worker's end of the rings. Each worker has one ring, which all others fill.
pub(crate) struct Handoff {
    inbox: Mailbox<Parcel>,
    workers: Arc<[Address<Parcel>]>,
    max_len: usize,
    /// The workers that have been sent packets in this turn.
    to_wake: Vec<usize>,
}

impl Handoff {
    /// One for each worker, for datagrams of up to `max_len` bytes.
    pub(crate) fn for_workers(count: usize, max_len: usize) -> io::Result<Vec<Self>> {
        let capacity = if count > 1 { BACKLOG_BYTES / (max_len + OVERHEAD) } else { 1 };
        let (workers, inboxes): (Vec<_>, Vec<_>) =
            (0..count).map(|_| bounded_mailbox(capacity)).collect::<io::Result<_>>()?;
        let workers: Arc<[_]> = workers.into();
        Ok(inboxes
            .into_iter()
            .map(|inbox| Self { inbox, workers: workers.clone(), max_len, to_wake: Vec::new() })
            .collect())
    }

    pub(super) fn send(&mut self, owner: usize, received: &Received) -> Result<(), Discard> {
        // Only fragments can add up to more.
        if received.datagram.len() > self.max_len {
            return Err(Discard::Malformed);
        }
        let parcel =
            Parcel { path: received.path, ecn: received.ecn, datagram: received.datagram[..].into() };
        if !self.workers[owner].try_push(parcel) {
            return Err(Discard::NoRoom);
        }
        if !self.to_wake.contains(&owner) {
            self.to_wake.push(owner);
        }
        Ok(())
    }

    /// Ends a batch, with one wake-up for all of a worker's packets.
    pub(super) fn flush(&mut self) {
        for owner in self.to_wake.drain(..) {
            self.workers[owner].ring();
        }
    }

    /// Adds what other workers have sent to `batch`.
    pub(super) fn receive(&self, batch: &mut RxBatch) {
        let parcels = (0..self.inbox.open()).map_while(|_| self.inbox.take());
        batch.extend(parcels.map(|Parcel { path, ecn, datagram }| {
            let len = datagram.len();
            Received { path, ecn, datagram: Packet::new(Frame::from_box(datagram), 0..len) }
        }));
    }
}

/// It is readable when packets have come.
impl AsFd for Handoff {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inbox.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(bytes: &[u8]) -> Received {
        let path = Path { local: ([192, 0, 2, 1], 1).into(), remote: ([192, 0, 2, 2], 2).into() };
        Received { path, ecn: Ecn::Ce, datagram: Packet::on_heap(bytes) }
    }

    #[test]
    fn a_full_ring_drops_packets_for_its_own_worker_only_and_keeps_the_order() {
        let mut workers = Handoff::for_workers(3, 1500).unwrap();
        let sent = (0u32..100_000)
            .take_while(|number| workers[0].send(1, &packet(&number.to_be_bytes())).is_ok())
            .count();
        assert_eq!(sent, BACKLOG_BYTES / (1500 + OVERHEAD));
        assert_eq!(workers[2].send(1, &packet(b"late")), Err(Discard::NoRoom));
        assert_eq!(workers[0].send(2, &packet(b"other")), Ok(()));
        assert_eq!(workers[0].send(2, &packet(&[0; 1501])), Err(Discard::Malformed));

        let mut batch = RxBatch::default();
        workers[1].receive(&mut batch);
        assert_eq!(batch.len(), sent);
        for (number, received) in (0u32..).zip(batch.drain()) {
            let received = received.unwrap();
            assert_eq!((&received.datagram[..], received.ecn), (&number.to_be_bytes()[..], Ecn::Ce));
        }
    }
}
