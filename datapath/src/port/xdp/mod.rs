//! AF_XDP: frames go to and from the driver through rings, without the kernel's network stack.

mod attach;
mod bind;

use std::os::fd::BorrowedFd;
use std::ptr::NonNull;
use std::rc::Rc;
use std::time::Duration;

pub use attach::MAX_MTU;
pub(crate) use attach::{Attachment, Refusal, Terms};
pub(crate) use bind::Bound;
use bind::{Queue, TX_RING};
use longhaul_proto::Path;
use socket2::SockRef;
use xsk_rs::{FrameDesc, Umem};

use super::{RETRY, Received, datagram_offset};
use crate::counters::Counters;
use crate::frame::{Frame, Packet, Pool};
use crate::ip::{self, Hop, Service};
use crate::sys::set_option;

const BATCH: usize = 256;
/// After this many flushes without a completion the interface is down or gone, and is tried less often.
const FRUITLESS_FLUSHES: u32 = 1000;
const DEAD_RETRY: Duration = Duration::from_millis(100);
/// Slots of the transmit ring that data packets leave to control packets.
const CONTROL_RESERVE: usize = TX_RING / 4;

/// One worker's AF_XDP sockets. It receives on all of them and sends on the first.
pub(crate) struct Port {
    umem: Umem,
    queues: Vec<Queue>,
    /// For each queue, the frames that its fill ring lacks.
    unfilled: Vec<usize>,
    descriptors: Vec<FrameDesc>,
    /// By index, the frames that the kernel has. These references keep them from being touched or reused.
    lent: Vec<Option<Frame>>,
    /// Frames to send at the next flush.
    outgoing: Vec<FrameDesc>,
    /// Frames that were queued for sending and have not completed.
    sending: usize,
    fruitless_flushes: u32,
    scratch: Vec<FrameDesc>,
    rx_ring: usize,
    frame_size: usize,
    interface: u32,
    zero_copy: bool,
    next_id: u16,
}

/// Whether `datagram` lies in the UMEM with its headers' place at the start of the frame, and fits the link.
/// If so, returns where its frame starts.
pub(super) fn locate(datagram: &Packet, path: &Path, hop: &Hop, pool: &Pool) -> Option<usize> {
    let can_go = datagram.headroom() == datagram_offset(path) && datagram.len() + path.overhead() <= hop.mtu;
    pool.offset_of(datagram.buffer()).filter(|_| can_go)
}

impl Port {
    /// Returns the port, and the pool over its UMEM. The two must be used with each other only.
    pub(crate) fn new(bound: Bound, busy_poll: bool) -> (Self, Pool) {
        let zero_copy = bound.is_zero_copy();
        let Bound { umem, layout, descriptors, queues, rx_ring, interface } = bound;
        // SAFETY: no frame is in use yet. The first descriptor points `addr` bytes into the UMEM, which has
        // the layout's size and lives as long as the clone. From here on only the pool's frames reach it.
        let pool = unsafe {
            let first = umem.data(&descriptors[0]).contents().as_ptr().cast_mut();
            Pool::over(
                NonNull::new_unchecked(first.sub(descriptors[0].addr())),
                layout,
                Rc::new(umem.clone()),
            )
        };
        let mut port = Self {
            umem,
            unfilled: vec![rx_ring; queues.len()],
            queues,
            descriptors,
            lent: vec![None; layout.frames],
            outgoing: Vec::with_capacity(TX_RING),
            sending: 0,
            fruitless_flushes: 0,
            scratch: vec![FrameDesc::default(); BATCH],
            rx_ring,
            frame_size: layout.frame_size,
            interface,
            zero_copy,
            next_id: rand::random(),
        };
        (0..port.queues.len()).for_each(|queue| port.refill(queue, &pool));
        if busy_poll {
            port.prefer_busy_polling();
        }
        (port, pool)
    }

    pub(super) fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.queues.iter().map(Queue::fd)
    }

    /// Asks the kernel to leave our queues to [`poll_driver`](Self::poll_driver) rather than to interrupts.
    /// If it declines, interrupts still serve them.
    fn prefer_busy_polling(&self) {
        let options = [
            (libc::SO_PREFER_BUSY_POLL, 1),
            (libc::SO_BUSY_POLL, 20),
            (libc::SO_BUSY_POLL_BUDGET, BATCH as _),
        ];
        for fd in self.fds().filter(|_| self.zero_copy) {
            options.into_iter().for_each(|(name, value)| _ = set_option(fd, libc::SOL_SOCKET, name, value));
        }
    }

    pub(super) fn poll_driver(&self) {
        for fd in self.fds().filter(|_| self.zero_copy) {
            _ = SockRef::from(&fd).recv_with_flags(&mut [], libc::MSG_DONTWAIT);
        }
    }

    /// Appends a batch from each queue to `into`. Returns whether more may be waiting.
    pub(super) fn receive(&mut self, pool: &Pool, counters: &Counters, into: &mut Vec<Received>) -> bool {
        self.reap_completions();
        let mut more = false;
        for queue in 0..self.queues.len() {
            // SAFETY: this only overwrites the descriptors.
            let count = unsafe { self.queues[queue].rx.consume(&mut self.scratch) };
            more |= count == BATCH;
            self.unfilled[queue] += count;
            // Frame sizes are powers of two.
            let (shift, mask) = (self.frame_size.trailing_zeros(), self.frame_size - 1);
            let arrived = &self.scratch[..count];
            for (at, descriptor) in arrived.iter().enumerate() {
                // Another core or the NIC wrote it, so it is fetched while this one is summed.
                if let Some(next) = arrived.get(at + 1) {
                    pool.prefetch(next.addr(), next.lengths().data());
                }
                let frame = self.lent[descriptor.addr() >> shift].take().expect("the frame was lent");
                let start = descriptor.addr() & mask;
                let mut datagram = Packet::new(frame, start..start + descriptor.lengths().data());
                match ip::parse(&datagram, self.interface) {
                    Ok(parsed) => {
                        datagram.truncate(parsed.datagram.end);
                        datagram.advance(parsed.datagram.start);
                        into.push(Received { path: parsed.path, congested: parsed.congested, datagram });
                    }
                    Err(reason) => counters.discard(reason),
                }
            }
            self.refill(queue, pool);
        }
        more
    }

    fn refill(&mut self, queue: usize, pool: &Pool) {
        let Queue { fill, rx, .. } = &mut self.queues[queue];
        loop {
            let wanted = self.unfilled[queue].min(fill.nb_free_exact() as usize).min(BATCH);
            let mut count = 0;
            for frame in std::iter::from_fn(|| pool.try_take()).take(wanted) {
                let index = pool.offset_of(&frame).expect("the frame is the pool's")
                    >> self.frame_size.trailing_zeros();
                (self.scratch[count], self.lent[index]) = (self.descriptors[index], Some(frame));
                count += 1;
            }
            if count == 0 {
                break;
            }
            // SAFETY: the frames are this UMEM's, and `lent` holds the only reference to each.
            self.unfilled[queue] -= unsafe { fill.produce(&self.scratch[..count]) };
        }
        if self.zero_copy && fill.needs_wakeup() {
            _ = fill.wakeup(rx.fd_mut(), 0);
        }
    }

    /// The frames that the kernel has, to fill or to send.
    pub(super) fn lent(&self) -> usize {
        self.rx_ring * self.queues.len() - self.unfilled.iter().sum::<usize>() + self.sending
    }

    pub(super) fn room(&self) -> usize {
        (TX_RING - CONTROL_RESERVE).saturating_sub(self.sending)
    }

    /// Queues a datagram that [`locate`] has found at `offset`. Returns whether there was room.
    pub(super) fn send(
        &mut self,
        datagram: &mut Packet,
        offset: usize,
        path: &Path,
        hop: &Hop,
        service: Service,
    ) -> bool {
        if self.sending == TX_RING {
            return false;
        }
        let (index, headers) = (offset >> self.frame_size.trailing_zeros(), ip::headers_len(path));
        datagram.grow_front(headers);
        self.next_id = self.next_id.wrapping_add(1);
        ip::emit(datagram.unshared(), hop, path, service, self.next_id);
        let mut descriptor = self.descriptors[index];
        // SAFETY: the descriptor is this UMEM's, and `datagram`, the frame's only reference, is borrowed but
        // not dereferenced meanwhile. xsk-rs has no other way to set the length.
        unsafe { self.umem.data_mut(&mut descriptor) }.cursor().set_pos(datagram.len());
        datagram.advance(headers);
        self.lent[index] = Some(datagram.buffer().clone());
        self.outgoing.push(descriptor);
        self.sending += 1;
        true
    }

    /// Returns how soon to call again, if the ring is backed up.
    pub(super) fn flush(&mut self) -> Option<Duration> {
        if self.sending == 0 {
            return None;
        }
        let tx = &mut self.queues[0].tx;
        // SAFETY: the frames are this UMEM's, and `lent` keeps them shared, hence unchanged, until they complete.
        let produced = unsafe { tx.produce(&self.outgoing) };
        self.outgoing.drain(..produced);

        // In copy mode the wake-up does the sending, a few dozen frames at a time.
        let mut free = tx.nb_free_exact();
        while (free as usize) < TX_RING && tx.needs_wakeup() && tx.wakeup().is_ok() && !self.zero_copy {
            let before = std::mem::replace(&mut free, tx.nb_free_exact());
            if free == before {
                break;
            }
        }
        let needs_another_wakeup = (free as usize) < TX_RING && tx.needs_wakeup();
        self.reap_completions();
        self.fruitless_flushes = self.fruitless_flushes.saturating_add(1);
        let retry = if self.fruitless_flushes > FRUITLESS_FLUSHES { DEAD_RETRY } else { RETRY };
        (needs_another_wakeup || self.room() == 0).then_some(retry)
    }

    fn reap_completions(&mut self) {
        while self.sending > 0 {
            // SAFETY: this only overwrites the descriptors.
            let count = unsafe { self.queues[0].completions.consume(&mut self.scratch) };
            if count == 0 {
                break;
            }
            self.scratch[..count].iter().for_each(|descriptor| {
                self.lent[descriptor.addr() >> self.frame_size.trailing_zeros()] = None
            });
            self.sending -= count;
            self.fruitless_flushes = 0;
        }
    }
}
