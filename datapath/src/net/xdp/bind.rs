//! Makes a worker's pool a UMEM, and binds an AF_XDP socket to each of the worker's queues.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use libc::{SOL_XDP, c_int, xdp_desc};
use nix::errno::Errno;
use socket2::{Socket, Type};

use super::ring::{Consumer, Producer, Ring};
use super::sizing::{MAX_SENDING, RxRings, TX_RING};
use crate::buffer::{Layout, Loan, Memory};
use crate::sys::{get_option, get_structure, retry_while_busy, set_buffer_sizes, set_option, set_structure};

/// Linux 6.17 has it; the libc crate does not yet.
const XDP_MAX_TX_SKB_BUDGET: c_int = 9;

/// One socket and its four rings. The fill and completion rings hold offsets in the UMEM.
pub(super) struct Queue {
    pub(super) id: u32,
    pub(super) socket: Socket,
    pub(super) rx: Consumer<xdp_desc>,
    pub(super) tx: Producer<xdp_desc>,
    pub(super) fill: Producer<u64>,
    pub(super) completions: Consumer<u64>,
    /// The chunks that were lent for receiving and have not come back.
    pub(super) lent: usize,
}

impl Queue {
    fn new(id: u32, rings: RxRings) -> io::Result<Self> {
        let socket = Socket::new(libc::AF_XDP.into(), Type::RAW, None)?;
        let fd = socket.as_fd();
        let [rx, fill, tx] = [rings.rx, rings.fill_ring(), TX_RING].map(|size| size as u32);
        for (ring, size) in [
            (libc::XDP_RX_RING, rx),
            (libc::XDP_UMEM_FILL_RING, fill),
            (libc::XDP_TX_RING, tx),
            (libc::XDP_UMEM_COMPLETION_RING, tx),
        ] {
            set_option(fd, SOL_XDP, ring, size as c_int)?;
        }
        // SAFETY: the structure is all integers. Each ring is mapped with the size that it has just been given, and
        // with the type, place and layout that the kernel has for it.
        unsafe {
            let layouts: libc::xdp_mmap_offsets = get_structure(fd, SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
            Ok(Self {
                id,
                rx: Consumer(Ring::map(fd, libc::XDP_PGOFF_RX_RING as u64, layouts.rx, rx)?),
                tx: Producer(Ring::map(fd, libc::XDP_PGOFF_TX_RING as u64, layouts.tx, tx)?),
                fill: Producer(Ring::map(fd, libc::XDP_UMEM_PGOFF_FILL_RING, layouts.fr, fill)?),
                completions: Consumer(Ring::map(fd, libc::XDP_UMEM_PGOFF_COMPLETION_RING, layouts.cr, tx)?),
                lent: 0,
                socket,
            })
        }
    }

    /// Puts as many of `chunks` on the fill ring as it has room for.
    ///
    /// # Safety
    ///
    /// Each must be lent from the pool that is, or will be, this socket's UMEM, and be on no other ring.
    #[inline]
    pub(super) unsafe fn lend(&mut self, chunks: impl Iterator<Item = u64>) {
        for offset in chunks.take(self.fill.room()) {
            // SAFETY: passed on to the caller.
            unsafe { self.fill.push(offset) };
            self.lent += 1;
        }
        self.fill.publish();
    }

    /// Makes `memory` the UMEM, which locks it.
    fn register(&self, memory: &Memory) -> io::Result<()> {
        let umem = libc::xdp_umem_reg {
            addr: memory.start().addr().get() as u64,
            len: memory.layout().bytes() as u64,
            chunk_size: memory.layout().chunk_size as u32,
            headroom: 0,
            flags: 0,
            tx_metadata_len: 0,
        };
        // SAFETY: the kernel holds on to the pages itself, and touches only the frames that the rings name.
        unsafe { set_structure(self.socket.as_fd(), SOL_XDP, libc::XDP_UMEM_REG, &umem) }
    }

    fn bind(&self, interface: u32, flags: u16, umem_owner: Option<&Self>) -> io::Result<()> {
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: flags,
            sxdp_ifindex: interface,
            sxdp_queue_id: self.id,
            sxdp_shared_umem_fd: umem_owner.map_or(0, |owner| owner.socket.as_raw_fd() as u32),
        };
        // SAFETY: the pointer and length describe `address`.
        let result = unsafe {
            libc::bind(self.socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as _)
        };
        Ok(Errno::result(result).map(drop)?)
    }
}

/// A worker's sockets, with their memory locked and their fill rings full. They have not touched a NIC yet.
pub(crate) struct Unbound {
    loan: Loan,
    queues: Vec<Queue>,
    rings: RxRings,
}

impl Unbound {
    /// `ids` must not be empty. Pages that are not resident yet come from the calling thread's NUMA node.
    pub(crate) fn new(loan: Loan, ids: &[u32], rings: RxRings) -> io::Result<Self> {
        let mut sockets = Self { loan, queues: Vec::new(), rings };
        for (index, &id) in ids.iter().enumerate() {
            sockets.queues.push(sockets.open(id, index, ids.len())?);
        }
        Ok(sockets)
    }

    /// Socket `index` of `count`, with its part of the loan. The first has the UMEM.
    fn open(&self, id: u32, index: usize, count: usize) -> io::Result<Queue> {
        let mut queue = Queue::new(id, self.rings)?;
        if index == 0 {
            queue.register(&self.loan.memory)?;
        }
        // SAFETY: no other index has these chunks. An earlier socket of this index was never bound.
        unsafe { queue.lend(self.loan.chunks.iter().copied().skip(index).step_by(count)) };
        // In copy mode, packets count against the send buffer until the driver is done with them.
        let bytes = MAX_SENDING * self.loan.memory.layout().frame_size;
        set_buffer_sizes(queue.socket.as_fd(), bytes, bytes);
        // Older kernels lack this, and send 32 frames per system call.
        _ = set_option(queue.socket.as_fd(), SOL_XDP, XDP_MAX_TX_SKB_BUDGET, 256);
        Ok(queue)
    }

    /// `XDP_USE_NEED_WAKEUP` is left out. With it, Intel's drivers stop a whole queue when its RX ring is full, and
    /// the host's packets wait for our worker.
    pub(crate) fn bind(mut self, device: Device, zero_copy: bool) -> io::Result<Bound> {
        let copying = if zero_copy { libc::XDP_ZEROCOPY } else { libc::XDP_COPY };
        let (interface, mode) =
            (device.index, copying | if device.is_multi_buffer { libc::XDP_USE_SG } else { 0 });
        let count = self.queues.len();
        for index in 0..count {
            let mut is_fresh = true;
            retry_while_busy(libc::EBUSY, || {
                // A failed bind may have used up the rings.
                if !std::mem::take(&mut is_fresh) {
                    self.queues[index] = self.open(self.queues[index].id, index, count)?;
                }
                match index {
                    0 => self.queues[0].bind(interface, mode, None),
                    // The mode comes with the UMEM, and may not be named again.
                    _ => self.queues[index].bind(interface, libc::XDP_SHARED_UMEM, self.queues.first()),
                }
            })?;
        }
        Ok(Bound { queues: self.queues, rings: self.rings, device })
    }
}

/// What sockets are bound to.
#[derive(Clone)]
pub(crate) struct Device {
    pub(crate) index: u32,
    /// The index of the interface above it, which is the scope of link-local addresses.
    pub(crate) uplink: u32,
    /// Whether a packet may span several chunks.
    pub(crate) is_multi_buffer: bool,
    pub(crate) counts: Arc<DeviceCounts>,
}

/// The packets that AF_XDP has carried on one device, for all workers.
#[derive(Default)]
pub(crate) struct DeviceCounts {
    pub(crate) sent: AtomicU64,
    pub(crate) received: AtomicU64,
}

/// Bound sockets that have yet to reach their worker.
pub(crate) struct Bound {
    pub(super) queues: Vec<Queue>,
    pub(super) rings: RxRings,
    pub(super) device: Device,
}

impl Bound {
    pub(crate) fn handles(&self) -> io::Result<Vec<Handle>> {
        let handle = |queue: &Queue| Ok(Handle { queue: queue.id, socket: queue.socket.try_clone()? });
        self.queues.iter().map(handle).collect()
    }

    /// The mode that the kernel really gave.
    pub(crate) fn is_zero_copy(&self) -> bool {
        let options = get_option(self.queues[0].socket.as_fd(), SOL_XDP, libc::XDP_OPTIONS);
        options.is_ok_and(|options| options as u32 & libc::XDP_OPTIONS_ZEROCOPY != 0)
    }
}

/// Lets other threads than its worker ask about a socket. It keeps the socket open.
pub(crate) struct Handle {
    pub(crate) queue: u32,
    socket: Socket,
}

impl Handle {
    /// Whether the interface has gone, even if one just like it is there by now. It says so once.
    pub(crate) fn has_lost_interface(&self) -> bool {
        matches!(self.socket.take_error(), Ok(Some(error)) if error.raw_os_error() == Some(libc::ENETDOWN))
    }

    /// Packets that were steered to the socket, and found no room in its rings.
    pub(crate) fn overflows(&self) -> u64 {
        // SAFETY: the structure is all integers.
        let counts = unsafe { get_structure(self.socket.as_fd(), SOL_XDP, libc::XDP_STATISTICS) };
        counts.map_or(0, |counts: libc::xdp_statistics| counts.rx_ring_full + counts.rx_dropped)
    }
}

impl AsFd for Handle {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Shows that the queues that [`await_release`] was asked about had no UMEM.
#[derive(Clone)]
pub(crate) struct Released(());

/// Waits a short while until no UMEM is on any of these devices' queues, and fails if one still may be.
///
/// A driver goes on using a UMEM for a moment after its socket has closed, and only a bind shows when that ends.
/// One in copy mode does not disturb the driver.
pub(crate) fn await_release(queues: impl IntoIterator<Item = (u32, u32)>) -> io::Result<Released> {
    let layout = Layout::plain(2048, 32);
    let memory = Memory::new(layout)?;
    for (interface, id) in queues {
        retry_while_busy(libc::EBUSY, || {
            let probe = Queue::new(id, RxRings::for_copying(layout, 1))?;
            probe.register(&memory)?;
            match probe.bind(interface, libc::XDP_COPY, None) {
                // The interface has gone, or the queue has.
                Err(error) if matches!(error.raw_os_error(), Some(libc::ENODEV | libc::EINVAL)) => Ok(()),
                outcome => outcome,
            }
        })?;
    }
    Ok(Released(()))
}
