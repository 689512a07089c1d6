//! AF_XDP: frames go to and from the driver through rings, without the kernel's network stack.

mod attach;
mod bind;
mod ring;

use std::io::ErrorKind;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

pub use attach::MAX_MTU;
pub(crate) use attach::{Attached, Attachment, Refusal, Terms};
pub(crate) use bind::{Bound, Tripwire};
use bind::{MAX_SENDING, Queue};
use libc::xdp_desc;
use longhaul_proto::Path;

use super::intake::{Intake, Origin};
use super::{RETRY, datagram_offset};
use crate::frame::{Packet, Pool, XDP_HEADROOM};
use crate::ip::{self, Hop, Service};
use crate::sys::set_option;

const BATCH: usize = 256;
/// The fewest that a kernel sends in copy mode before it returns.
const FRAMES_PER_WAKEUP: usize = 32;
/// After this many flushes without a completion the interface is down, and is tried less often.
const FRUITLESS_FLUSHES: u32 = 1000;
const DEAD_RETRY: Duration = Duration::from_millis(100);
/// Of the frames on their way out, those that data packets leave to control packets.
const CONTROL_RESERVE: usize = MAX_SENDING / 4;

/// One worker's AF_XDP sockets. It receives on all of them and sends on the first.
pub(crate) struct Port {
    /// The frames of the UMEM.
    pool: Pool,
    queues: Vec<Queue>,
    /// For each queue, the frames that were lent for receiving and have not come back. It wants `rx_ring`.
    waiting: Vec<usize>,
    rx_ring: usize,
    /// Frames that were queued for sending and have not completed.
    sending: usize,
    fruitless_flushes: u32,
    interface: u32,
    pub(super) zero_copy: bool,
    next_id: u16,
}

impl Port {
    pub(crate) fn new(bound: Bound, busy_poll: bool) -> Self {
        let zero_copy = bound.is_zero_copy();
        let Bound { memory, queues, rx_ring, interface } = bound;
        let mut port = Self {
            pool: Pool::new(memory),
            waiting: vec![0; queues.len()],
            queues,
            rx_ring,
            sending: 0,
            fruitless_flushes: 0,
            interface,
            zero_copy,
            next_id: rand::random(),
        };
        port.refill();
        if busy_poll {
            port.prefer_busy_polling();
        }
        port
    }

    pub(crate) fn pool(&self) -> Pool {
        self.pool.clone()
    }

    pub(super) fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.queues.iter().map(|queue| queue.socket.as_fd())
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
        self.queues.iter().filter(|_| self.zero_copy).for_each(wake_for_receiving);
    }

    /// Adds a batch from each queue to `intake`. Returns whether more may be waiting.
    pub(super) fn receive(&mut self, intake: &mut Intake) -> bool {
        self.reap_completions();
        let (mut more, within_frame) = (false, self.pool.layout().frame_size - 1);
        for (queue, waiting) in self.queues.iter_mut().zip(&mut self.waiting) {
            let count = queue.rx.consume(BATCH, |xdp_desc { addr, len, .. }| {
                // SAFETY: the kernel has just handed it back.
                let frame = unsafe { self.pool.take_back(addr as usize) }.expect("the frame was lent");
                let start = addr as usize & within_frame;
                intake.push(Packet::new(frame, start..start + len as usize));
            });
            *waiting -= count;
            more |= count == BATCH;
        }
        intake.label(Origin::Wire { interface: self.interface });
        more
    }

    fn refill(&mut self) {
        for (queue, waiting) in self.queues.iter_mut().zip(&mut self.waiting) {
            if *waiting < self.rx_ring {
                let wanted = (self.rx_ring - *waiting).min(queue.fill.room());
                for offset in (0..wanted).map_while(|_| self.pool.lend_empty()) {
                    // SAFETY: the frame is lent, and nothing else refers to it.
                    unsafe { queue.fill.push(offset as u64) };
                    *waiting += 1;
                }
                queue.fill.publish();
            }
            if self.zero_copy && queue.fill.needs_wakeup() {
                wake_for_receiving(queue);
            }
        }
    }

    /// The frames that the kernel has, to fill or to send.
    pub(super) fn lent(&self) -> usize {
        self.waiting.iter().sum::<usize>() + self.sending
    }

    pub(super) fn room(&self) -> usize {
        (MAX_SENDING - CONTROL_RESERVE).saturating_sub(self.sending)
    }

    /// Whether `datagram` lies in the UMEM with its headers' place at the start of the frame, and fits the link.
    #[inline]
    pub(super) fn can_send(&self, datagram: &Packet, path: &Path, hop: &Hop) -> bool {
        let is_in_place = self.pool.owns(datagram.buffer()) && datagram.headroom() == datagram_offset(path);
        is_in_place && datagram.len() + path.overhead() <= hop.mtu
    }

    /// Queues a datagram that [`can_send`](Self::can_send) allows. Returns whether there was room.
    #[inline]
    pub(super) fn send(&mut self, datagram: &mut Packet, path: &Path, hop: &Hop, service: Service) -> bool {
        if self.sending == MAX_SENDING || self.queues[0].tx.is_full() {
            return false;
        }
        let headers = ip::headers_len(path);
        datagram.grow_front(headers);
        self.next_id = self.next_id.wrapping_add(1);
        ip::emit(datagram.unshared(), hop, path, service, self.next_id);
        let (addr, len) = ((self.pool.lend(datagram.buffer()) + XDP_HEADROOM) as u64, datagram.len() as u32);
        // SAFETY: the frame is lent, and so stays as it is until it completes.
        unsafe { self.queues[0].tx.push(xdp_desc { addr, len, options: 0 }) };
        datagram.advance(headers);
        self.sending += 1;
        true
    }

    /// Ends a turn. Returns how soon to call again, if the transmit ring is backed up.
    pub(super) fn flush(&mut self) -> Option<Duration> {
        let retry = self.transmit();
        // Last, when this turn's frames are free again and still in cache.
        self.refill();
        retry
    }

    fn transmit(&mut self) -> Option<Duration> {
        if self.sending == 0 {
            return None;
        }
        let Queue { tx, socket, .. } = &mut self.queues[0];
        tx.publish();
        // In copy mode the wake-up does the sending, and says "again" if it has left some.
        for _ in 0..tx.backlog().div_ceil(FRAMES_PER_WAKEUP) {
            let wake = || socket.send_with_flags(&[], libc::MSG_DONTWAIT).map_err(|error| error.kind());
            if !tx.needs_wakeup() || wake() != Err(ErrorKind::WouldBlock) {
                break;
            }
        }
        let needs_another_wakeup = tx.backlog() > 0 && tx.needs_wakeup();
        self.reap_completions();
        self.fruitless_flushes = self.fruitless_flushes.saturating_add(1);
        let retry = if self.fruitless_flushes > FRUITLESS_FLUSHES { DEAD_RETRY } else { RETRY };
        (needs_another_wakeup || self.room() == 0).then_some(retry)
    }

    fn reap_completions(&mut self) {
        if self.sending == 0 {
            return;
        }
        // SAFETY: the kernel has just handed it back.
        let release = |offset| drop(unsafe { self.pool.take_back(offset as usize) });
        if let count @ 1.. = self.queues[0].completions.consume(self.sending, release) {
            (self.sending, self.fruitless_flushes) = (self.sending - count, 0);
        }
    }

    /// Closes the sockets, and frees the frames that they had.
    ///
    /// # Safety
    ///
    /// The interface must have gone. A driver may go on using frames for a while after their socket has closed.
    pub(crate) unsafe fn abandon(self) {
        let Self { pool, queues, .. } = self;
        drop(queues);
        let layout = pool.layout();
        // SAFETY: the kernel stops an interface's driver before it lets the interface go.
        (0..layout.bytes())
            .step_by(layout.frame_size)
            .for_each(|offset| drop(unsafe { pool.take_back(offset) }));
    }
}

fn wake_for_receiving(queue: &Queue) {
    _ = queue.socket.recv_with_flags(&mut [], libc::MSG_DONTWAIT);
}
