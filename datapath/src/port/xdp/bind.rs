//! Creates a worker's UMEM and binds an AF_XDP socket to each of its queues.

use std::error::Error as _;
use std::ffi::CString;
use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::{fs, io};

use xsk_rs::config::{BindFlags, FrameSize, Interface, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, TxQueue, Umem};

use crate::frame::Layout;
use crate::netlink::Link;
use crate::sys::{get_option, outlast_predecessor, set_buffer_sizes, set_option};

pub(super) const TX_RING: usize = 2048;
/// At 10 Gbit/s, this many frames outlast five milliseconds in which the worker is off its core.
const MAX_RX_RING: usize = 4096;

/// Linux 6.17 has it; the libc crate does not yet.
const XDP_MAX_TX_SKB_BUDGET: libc::c_int = 9;

/// The four rings of one socket.
pub(super) struct Queue {
    pub(super) id: u32,
    pub(super) rx: RxQueue,
    pub(super) tx: TxQueue,
    pub(super) fill: FillQueue,
    pub(super) completions: CompQueue,
}

impl Queue {
    pub(super) fn fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the socket stays open as long as its rings live.
        unsafe { BorrowedFd::borrow_raw(self.rx.fd().as_raw_fd()) }
    }
}

/// Bound sockets that have yet to reach their worker.
pub(crate) struct Bound {
    pub(super) umem: Umem,
    pub(super) layout: Layout,
    /// One for each frame, pointing at where its Ethernet header goes.
    pub(super) descriptors: Vec<FrameDesc>,
    pub(super) queues: Vec<Queue>,
    pub(super) rx_ring: usize,
    pub(super) interface: u32,
}

/// xsk-rs keeps the system's error behind a general message.
fn cause(source: Option<&(dyn std::error::Error + 'static)>) -> io::Error {
    let errno = source.and_then(|source| source.downcast_ref::<io::Error>()?.raw_os_error());
    io::Error::from_raw_os_error(errno.unwrap_or(libc::EINVAL))
}

fn ring(size: usize) -> QueueSize {
    QueueSize::new(size as u32).expect("ring sizes are powers of two")
}

/// Whether the pool fills whole huge pages of the default size. No other can be unmapped from them.
fn fits_huge_pages(layout: Layout) -> bool {
    let memory = fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let size = memory.lines().find_map(|line| line.strip_prefix("Hugepagesize:")?.strip_suffix("kB"));
    let kibibytes = size.and_then(|size| size.trim().parse::<usize>().ok());
    kibibytes.is_some_and(|page| (layout.frames * layout.frame_size).is_multiple_of(page << 10))
}

impl Bound {
    /// `queues` must not be empty.
    pub(crate) fn new(link: &Link, queues: &[u32], layout: Layout, zero_copy: bool) -> io::Result<Self> {
        let rx_ring = 1 << (layout.frames / 4 / queues.len()).clamp(1, MAX_RX_RING).ilog2();
        let config = UmemConfig::builder()
            .frame_size(FrameSize::new(layout.frame_size as u32).map_err(io::Error::other)?)
            .fill_queue_size(ring(rx_ring))
            .comp_queue_size(ring(TX_RING))
            .build()
            .map_err(io::Error::other)?;
        let frames = NonZeroU32::new(layout.frames as u32).ok_or(io::ErrorKind::InvalidInput)?;
        // Huge pages spare the TLB and the IOMMU, but there are none unless the operator has set some aside.
        let (umem, descriptors) = fits_huge_pages(layout)
            .then(|| Umem::new(config, frames, true))
            .filter(Result::is_ok)
            .unwrap_or_else(|| Umem::new(config, frames, false))
            .map_err(|error| cause(error.source()))?;

        let copy = if zero_copy { BindFlags::XDP_ZEROCOPY } else { BindFlags::XDP_COPY };
        let config = SocketConfig::builder()
            .rx_queue_size(ring(rx_ring))
            .tx_queue_size(ring(TX_RING))
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(BindFlags::XDP_USE_NEED_WAKEUP | copy)
            .build();
        let name = Interface::new(CString::new(link.name.as_str())?);
        let bind = |&id: &u32| {
            let (tx, rx, rings) = outlast_predecessor(libc::EBUSY, || {
                // SAFETY: libxdp is told not to load a program, so sockets that share the UMEM cannot
                // free one twice.
                unsafe { xsk_rs::Socket::new(config, &umem, &name, id) }
                    .map_err(|error| cause(error.source()))
            })?;
            let (fill, completions) = rings.ok_or(io::ErrorKind::AlreadyExists)?;
            let queue = Queue { id, rx, tx, fill, completions };
            // In copy mode, packets count against the send buffer until the driver is done with them.
            let bytes = TX_RING * layout.frame_size;
            set_buffer_sizes(queue.fd(), bytes, bytes);
            // Older kernels lack this, and send 32 frames per system call.
            _ = set_option(queue.fd(), libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, 256);
            Ok(queue)
        };
        let queues = queues.iter().map(bind).collect::<io::Result<_>>()?;
        Ok(Self { umem, layout, descriptors, queues, rx_ring, interface: link.index })
    }

    pub(crate) fn sockets(&self) -> impl Iterator<Item = (u32, BorrowedFd<'_>)> {
        self.queues.iter().map(|queue| (queue.id, queue.fd()))
    }

    /// The mode that the kernel really gave.
    pub(crate) fn is_zero_copy(&self) -> bool {
        let options = get_option(self.queues[0].fd(), libc::SOL_XDP, libc::XDP_OPTIONS);
        options.is_ok_and(|options| options as u32 & libc::XDP_OPTIONS_ZEROCOPY != 0)
    }
}
