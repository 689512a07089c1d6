//! AF_XDP: frames go to and from the driver through rings, without the kernel's network stack.

mod bind;
mod driver;
mod multi_buffer;
mod refusal;
mod ring;
mod sizing;

use std::io::ErrorKind;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bind::Queue;
pub(crate) use bind::{Bound, Device, DeviceCounts, Handle, Released, Unbound, await_release};
pub(crate) use driver::ZERO_COPY_CHUNK;
pub use driver::{Driver, Obstacle};
use libc::xdp_desc;
use longhaul_proto::{Ecn, Path};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
pub use refusal::MAX_MTU;
pub(crate) use refusal::{Refusal, check, is_multi_buffer, zero_copy_rings};
use rustc_hash::FxHashMap;
use sizing::{MAX_SENDING, RX_BATCH};
pub(crate) use sizing::{RxRings, kernel_bytes, layout_within};

use super::rx_batch::{Origin, RxBatch};
use super::{RETRY, datagram_offset};
use crate::buffer::{Frame, Layout, Packet, Pool, XDP_HEADROOM};
use crate::net::ip::{self, Hop, Service};
use crate::sys::set_option;

/// The fewest that a kernel sends in copy mode before it returns.
const FRAMES_PER_WAKEUP: usize = 32;
/// After this many flushes without a completion the interface is down, and is tried less often.
const FRUITLESS_FLUSHES: u32 = 1000;
const DEAD_RETRY: Duration = Duration::from_millis(100);
/// Of the frames on their way out, those that data packets leave to control packets.
const CONTROL_RESERVE: usize = MAX_SENDING / 4;

/// One worker's AF_XDP sockets on one device. It receives on all of them and sends on the first.
pub(crate) struct Sockets {
    /// The frames of the UMEM.
    pool: Pool,
    queues: Vec<Queue>,
    rings: RxRings,
    /// Frames that were queued for sending and have not completed.
    sending: usize,
    fruitless_flushes: u32,
    /// Whether the driver has left frames on the TX ring, and completed none, since the last look for a stall.
    may_be_stalled: bool,
    pub(super) device: Device,
    /// For each queue, what has come so far of a packet that spans several chunks.
    partials: Vec<Option<Packet>>,
    /// Frames that are being sent in pieces, by the offset of their last.
    in_pieces: FxHashMap<u64, Frame>,
    /// Packets that were queued since the last flush.
    uncounted: u64,
    pub(crate) zero_copy: bool,
    prefers_busy_polling: bool,
    next_id: u16,
}

impl Sockets {
    /// `pool` must be the one whose loan the sockets were made of.
    pub(crate) fn new(bound: Bound, pool: Pool, busy_poll: bool) -> Self {
        let zero_copy = bound.is_zero_copy();
        let Bound { queues, rings, device } = bound;
        let port = Self {
            pool,
            partials: queues.iter().map(|_| None).collect(),
            in_pieces: FxHashMap::default(),
            uncounted: 0,
            queues,
            rings,
            sending: 0,
            fruitless_flushes: 0,
            may_be_stalled: false,
            device,
            zero_copy,
            prefers_busy_polling: busy_poll && zero_copy,
            next_id: rand::random(),
        };
        if port.prefers_busy_polling {
            port.prefer_busy_polling();
        }
        port
    }

    pub(crate) fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.queues.iter().map(|queue| queue.socket.as_fd())
    }

    /// Asks the kernel to leave our queues to [`poll_driver`](Self::poll_driver) rather than to interrupts.
    /// If it declines, interrupts still serve them.
    fn prefer_busy_polling(&self) {
        let options = [
            (libc::SO_PREFER_BUSY_POLL, 1),
            (libc::SO_BUSY_POLL, 20),
            (libc::SO_BUSY_POLL_BUDGET, RX_BATCH as _),
        ];
        for fd in self.fds() {
            options.into_iter().for_each(|(name, value)| _ = set_option(fd, libc::SOL_SOCKET, name, value));
        }
    }

    pub(super) fn poll_driver(&self) {
        for queue in self.queues.iter().filter(|_| self.zero_copy) {
            _ = queue.socket.recv_with_flags(&mut [], libc::MSG_DONTWAIT);
        }
    }

    /// Adds a batch from each queue to `batch`. Returns whether more may be waiting.
    pub(super) fn receive(&mut self, batch: &mut RxBatch) -> bool {
        self.reap_completions();
        let frame_size = self.pool.layout().frame_size;
        let (mut more, before) = (false, batch.len());
        for (queue, partial) in self.queues.iter_mut().zip(&mut self.partials) {
            let count = queue.rx.consume(RX_BATCH, |descriptor @ xdp_desc { addr, len, options }| {
                let start = addr as usize & (frame_size - 1);
                let window = start..start + len as usize;
                if window.end > frame_size || options != 0 || partial.is_some() {
                    // SAFETY: the kernel has just handed it back.
                    let whole = unsafe { multi_buffer::receive(descriptor, partial, &self.pool) };
                    return whole.into_iter().for_each(|packet| batch.push(packet));
                }
                // SAFETY: the kernel has just handed it back.
                let frame = unsafe { self.pool.take_back_chunk(addr as usize) }.expect("the chunk was lent");
                batch.push(Packet::new(frame, window));
            });
            queue.lent -= count;
            more |= count == RX_BATCH;
        }
        if batch.len() > before {
            self.device.counts.received.fetch_add((batch.len() - before) as u64, Relaxed);
        }
        batch.label(Origin::Wire { interface: self.device.uplink });
        more
    }

    fn refill(&mut self) {
        for queue in self.queues.iter_mut().filter(|queue| queue.lent < self.rings.lent) {
            let chunks = (queue.lent..self.rings.lent).map_while(|_| self.pool.lend_chunk());
            // SAFETY: each has just been lent, from the pool that is the UMEM.
            unsafe { queue.lend(chunks.map(|offset| offset as u64)) };
        }
    }

    /// The frames that the kernel has, to fill or to send.
    pub(super) fn lent(&self) -> usize {
        let Layout { frame_size, chunk_size, .. } = self.pool.layout();
        self.queues.iter().map(|queue| queue.lent).sum::<usize>() * (chunk_size / frame_size) + self.sending
    }

    pub(super) fn room(&self) -> usize {
        (MAX_SENDING - CONTROL_RESERVE).saturating_sub(self.sending)
    }

    /// Whether `datagram` lies in the UMEM with its headers' place at the start of the frame, and fits the link.
    #[inline]
    pub(super) fn can_send(&self, datagram: &Packet, path: &Path, hop: &Hop) -> bool {
        let is_in_place = self.pool.owns(datagram.buffer()) && datagram.headroom() == datagram_offset(path);
        let is_in_one_chunk = datagram.headroom() + datagram.len() <= self.pool.layout().chunk_size;
        is_in_place
            && datagram.len() + path.overhead() <= hop.mtu
            && (is_in_one_chunk || self.device.is_multi_buffer)
    }

    /// Queues a datagram that [`can_send`](Self::can_send) allows. Returns whether there was room.
    #[inline]
    pub(super) fn send(
        &mut self,
        datagram: &mut Packet,
        path: &Path,
        hop: &Hop,
        service: Service,
        ecn: Ecn,
    ) -> bool {
        if self.sending >= MAX_SENDING || self.queues[0].tx.is_full() {
            return false;
        }
        let tag_len = if hop.vlan.is_some() { ip::VLAN_TAG_LEN } else { 0 };
        let headers = tag_len + ip::headers_len(path);
        let last = (datagram.headroom() + datagram.len() - 1) / self.pool.layout().chunk_size;
        if last > 0 && self.queues[0].tx.room() <= last {
            return false;
        }
        datagram.grow_front(headers);
        self.next_id = self.next_id.wrapping_add(1);
        let frame = datagram.unshared();
        ip::emit(&mut frame[tag_len..], hop, path, service, ecn, self.next_id);
        if let Some(vlan) = hop.vlan {
            ip::tag(frame, vlan);
        }
        let start = self.pool.lend(datagram.buffer()) + XDP_HEADROOM - tag_len;
        for piece in multi_buffer::pieces(start..start + datagram.len(), self.pool.layout().chunk_size) {
            // SAFETY: the frame is lent, and so stays as it is until its first piece completes. If there are more,
            // `in_pieces` keeps it until the last does.
            unsafe { self.queues[0].tx.push(piece) };
            self.sending += 1;
            if last > 0 && piece.options == 0 {
                self.in_pieces.insert(piece.addr, datagram.buffer().clone());
            }
        }
        datagram.advance(headers);
        self.uncounted += 1;
        true
    }

    /// Ends a turn. Returns how soon to call again, if the transmit ring is backed up.
    pub(super) fn flush(&mut self) -> Option<Duration> {
        if self.uncounted > 0 {
            self.device.counts.sent.fetch_add(std::mem::take(&mut self.uncounted), Relaxed);
        }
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
            let woken = socket.send_with_flags(&[], libc::MSG_DONTWAIT);
            if !woken.is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
                break;
            }
        }
        let needs_another_wakeup = tx.backlog() > 0;
        // Under busy polling a send runs the receive queue's NAPI in place of a wake-up, and virtio_net sends from
        // another. A poll wakes the driver whatever the socket prefers.
        if needs_another_wakeup && self.prefers_busy_polling {
            _ = poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO);
        }
        self.may_be_stalled &= needs_another_wakeup;
        self.reap_completions();
        self.fruitless_flushes = self.fruitless_flushes.saturating_add(1);
        let retry = if self.fruitless_flushes > FRUITLESS_FLUSHES { DEAD_RETRY } else { RETRY };
        (needs_another_wakeup || self.room() == 0).then_some(retry)
    }

    fn reap_completions(&mut self) {
        if self.sending == 0 {
            return;
        }
        let release = |offset| {
            // SAFETY: the kernel has just handed it back.
            drop(unsafe { self.pool.take_back(offset as usize) });
            if !self.in_pieces.is_empty() {
                self.in_pieces.remove(&offset);
            }
        };
        if let count @ 1.. = self.queues[0].completions.consume(self.sending, release) {
            self.sending -= count;
            self.fruitless_flushes = 0;
            self.may_be_stalled = false;
        }
    }

    /// Whether a zero-copy driver has had frames to send ever since the last call, and has sent none.
    pub(crate) fn look_for_stall(&mut self) -> bool {
        self.reap_completions();
        let is_backed_up = self.zero_copy && self.queues[0].tx.backlog() > 0;
        std::mem::replace(&mut self.may_be_stalled, is_backed_up) && is_backed_up
    }
}
