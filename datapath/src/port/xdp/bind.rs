//! Creates a worker's UMEM and binds an AF_XDP socket to each of its queues.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use libc::{SOL_XDP, c_int, xdp_desc};
use nix::errno::Errno;
use socket2::{Socket, Type};

use super::ring::{Consumer, Producer, Ring};
use crate::frame::{Layout, Memory};
use crate::netlink::Link;
use crate::sys::{
    get_option, get_structure, outlast_predecessor, set_buffer_sizes, set_option, set_structure,
};

/// Frames that may be on their way out.
pub(super) const MAX_SENDING: usize = 2048;
/// The kernel may complete all that it has seen before it frees their descriptors, so it takes twice as many.
const TX_RING: u32 = 2 * MAX_SENDING as u32;
/// At 10 Gbit/s, this many frames outlast five milliseconds in which the worker is off its core.
const MAX_RX_RING: usize = 4096;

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
}

impl Queue {
    fn new(id: u32, rx_ring: usize) -> io::Result<Self> {
        let socket = Socket::new(libc::AF_XDP.into(), Type::RAW, None)?;
        let (fd, rx_ring) = (socket.as_fd(), rx_ring as u32);
        for (ring, size) in [
            (libc::XDP_RX_RING, rx_ring),
            (libc::XDP_UMEM_FILL_RING, rx_ring),
            (libc::XDP_TX_RING, TX_RING),
            (libc::XDP_UMEM_COMPLETION_RING, TX_RING),
        ] {
            set_option(fd, SOL_XDP, ring, size as c_int)?;
        }
        // SAFETY: the structure is all integers. Each ring is mapped with the size that it has just been given, and
        // with the type, place and layout that the kernel has for it.
        unsafe {
            let layouts: libc::xdp_mmap_offsets = get_structure(fd, SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
            Ok(Self {
                id,
                rx: Consumer(Ring::map(fd, libc::XDP_PGOFF_RX_RING as u64, layouts.rx, rx_ring)?),
                tx: Producer(Ring::map(fd, libc::XDP_PGOFF_TX_RING as u64, layouts.tx, TX_RING)?),
                fill: Producer(Ring::map(fd, libc::XDP_UMEM_PGOFF_FILL_RING, layouts.fr, rx_ring)?),
                completions: Consumer(Ring::map(
                    fd,
                    libc::XDP_UMEM_PGOFF_COMPLETION_RING,
                    layouts.cr,
                    TX_RING,
                )?),
                socket,
            })
        }
    }

    /// Makes `memory` the UMEM, which locks it.
    fn register(&self, memory: &Memory) -> io::Result<()> {
        let umem = libc::xdp_umem_reg {
            addr: memory.start().addr().get() as u64,
            len: memory.layout().bytes() as u64,
            chunk_size: memory.layout().frame_size as u32,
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

/// Tells another thread than the socket's that its interface has gone, even if one just like it is there by now.
/// It keeps the socket open.
pub(crate) struct Tripwire(Socket);

impl Tripwire {
    /// Says so once. The kernel sets this error only when it unbinds the socket, with the driver stopped.
    pub(crate) fn has_tripped(&self) -> bool {
        matches!(self.0.take_error(), Ok(Some(error)) if error.raw_os_error() == Some(libc::ENETDOWN))
    }
}

/// Bound sockets that have yet to reach their worker.
pub(crate) struct Bound {
    pub(super) memory: Memory,
    pub(super) queues: Vec<Queue>,
    pub(super) rx_ring: usize,
    pub(super) interface: u32,
}

impl Bound {
    /// `ids` must not be empty.
    pub(crate) fn new(link: &Link, ids: &[u32], layout: Layout, zero_copy: bool) -> io::Result<Self> {
        let rx_ring = 1 << (layout.frames / 4 / ids.len()).clamp(1, MAX_RX_RING).ilog2();
        let (memory, mut queues) = (Memory::for_locking(layout)?, Vec::new());
        let mode = libc::XDP_USE_NEED_WAKEUP | if zero_copy { libc::XDP_ZEROCOPY } else { libc::XDP_COPY };
        for &id in ids {
            // A failed bind may have used up the rings, so each attempt has a new socket.
            let queue = outlast_predecessor(libc::EBUSY, || {
                let queue = Queue::new(id, rx_ring)?;
                match queues.first() {
                    None => queue.register(&memory).and_then(|()| queue.bind(link.index, mode, None))?,
                    // The mode comes with the UMEM, and may not be named again.
                    first => queue.bind(link.index, libc::XDP_SHARED_UMEM, first)?,
                }
                Ok(queue)
            })?;
            // In copy mode, packets count against the send buffer until the driver is done with them.
            let bytes = MAX_SENDING * layout.frame_size;
            set_buffer_sizes(queue.socket.as_fd(), bytes, bytes);
            // Older kernels lack this, and send 32 frames per system call.
            _ = set_option(queue.socket.as_fd(), SOL_XDP, XDP_MAX_TX_SKB_BUDGET, 256);
            queues.push(queue);
        }
        Ok(Self { memory, queues, rx_ring, interface: link.index })
    }

    pub(crate) fn sockets(&self) -> impl Iterator<Item = (u32, BorrowedFd<'_>)> {
        self.queues.iter().map(|queue| (queue.id, queue.socket.as_fd()))
    }

    pub(super) fn tripwire(&self) -> io::Result<Tripwire> {
        self.queues[0].socket.try_clone().map(Tripwire)
    }

    /// The mode that the kernel really gave.
    pub(crate) fn is_zero_copy(&self) -> bool {
        let options = get_option(self.queues[0].socket.as_fd(), SOL_XDP, libc::XDP_OPTIONS);
        options.is_ok_and(|options| options as u32 & libc::XDP_OPTIONS_ZEROCOPY != 0)
    }
}
