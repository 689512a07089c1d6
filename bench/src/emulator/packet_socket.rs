//! Whole Ethernet frames in and out of an interface, by AF_PACKET.

use std::ffi::{c_int, c_void};
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, SystemTime};
use std::{mem, slice};

use nix::errno::Errno;
use nix::net::if_::if_nametoindex;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use socket2::{Domain, Socket, Type};

use super::delay_line::BATCH;
use super::frame::ETHERNET_HEADER;

/// With an MTU of 1500 this holds 100 ms of full frames at 1 Gbit/s.
const RING_BYTES: usize = 16 << 20;
/// A multiple of every slot size, so that slots follow each other without gaps.
const BLOCK_BYTES: usize = 128 << 10;
/// An upper bound on what the kernel puts in a slot ahead of the frame.
const SLOT_HEADROOM: usize = 128;

/// Receives all that arrives on an interface, through a ring shared with the kernel.
pub(super) struct Ingress {
    socket: Socket,
    ring: NonNull<c_void>,
    slot_bytes: usize,
    /// The offset of the next slot to read.
    cursor: usize,
}

// SAFETY: the mapping belongs to this value alone and is not tied to a thread.
unsafe impl Send for Ingress {}

impl Ingress {
    pub(super) fn open(interface: &str, mtu: usize) -> anyhow::Result<Self> {
        let slot_bytes = (SLOT_HEADROOM + ETHERNET_HEADER + mtu).next_power_of_two();
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        set_option(&socket, libc::PACKET_VERSION, &(libc::tpacket_versions::TPACKET_V2 as c_int))?;
        let layout = libc::tpacket_req {
            tp_block_size: BLOCK_BYTES as u32,
            tp_block_nr: (RING_BYTES / BLOCK_BYTES) as u32,
            tp_frame_size: slot_bytes as u32,
            tp_frame_nr: (RING_BYTES / slot_bytes) as u32,
        };
        set_option(&socket, libc::PACKET_RX_RING, &layout)?;
        bind(&socket, interface, libc::ETH_P_ALL as u16)?;
        let length = const { NonZeroUsize::new(RING_BYTES).unwrap() };
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel chooses the address, so no existing memory is affected.
        let ring = unsafe { mmap(None, length, access, MapFlags::MAP_SHARED, &socket, 0) }?;
        Ok(Self { socket, ring, slot_bytes, cursor: 0 })
    }

    /// Hands over the waiting frames, at most one ring's worth, each with the time when the kernel
    /// received it. Returns whether there were any.
    pub(super) fn drain(&mut self, mut take: impl FnMut(SystemTime, &mut [u8])) -> bool {
        for taken in 0..RING_BYTES / self.slot_bytes {
            // SAFETY: the cursor is a multiple of the slot size, within the mapping.
            let slot = unsafe { self.ring.byte_add(self.cursor) };
            // SAFETY: a slot is aligned and begins with its status, which both sides access atomically.
            let status = unsafe { AtomicU32::from_ptr(slot.cast().as_ptr()) };
            if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
                return taken > 0;
            }
            // SAFETY: the kernel has filled the slot and leaves it alone until the status is reset below.
            // The header that it wrote places the frame within the slot, past the status.
            let (header, frame) = unsafe {
                let header = slot.cast::<libc::tpacket2_hdr>().read();
                let start = slot.cast::<u8>().add(header.tp_mac.into());
                (header, slice::from_raw_parts_mut(start.as_ptr(), header.tp_snaplen as usize))
            };
            take(SystemTime::UNIX_EPOCH + Duration::new(header.tp_sec.into(), header.tp_nsec), frame);
            status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
            self.cursor = (self.cursor + self.slot_bytes) % RING_BYTES;
        }
        true
    }

    /// How many frames have found the ring full since the last call.
    pub(super) fn take_overruns(&self) -> u64 {
        let mut statistics = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let mut length = size_of_val(&statistics) as libc::socklen_t;
        let (socket, value) = (self.socket.as_raw_fd(), (&raw mut statistics).cast());
        // SAFETY: `value` points to `length` writable bytes, for which any contents are valid.
        let result = unsafe {
            libc::getsockopt(socket, libc::SOL_PACKET, libc::PACKET_STATISTICS, value, &mut length)
        };
        Errno::result(result).expect("every packet socket has statistics");
        statistics.tp_drops.into()
    }
}

impl AsFd for Ingress {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for Ingress {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `open`, and no borrow of it outlives `drain`.
        let _ = unsafe { munmap(self.ring, RING_BYTES) };
    }
}

/// Sends frames out of an interface.
pub(super) struct Egress(Socket);

impl Egress {
    pub(super) fn open(interface: &str) -> anyhow::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        // This also hides our frames from the ingress on the same interface.
        set_option::<c_int>(&socket, libc::PACKET_QDISC_BYPASS, &1)?;
        // Protocol 0 receives nothing.
        bind(&socket, interface, 0)?;
        Ok(Self(socket))
    }

    /// Sends up to [`BATCH`] frames, and returns how many the interface refused.
    pub(super) fn send(&self, frames: &[Vec<u8>]) -> u64 {
        // SAFETY: both are plain C structures, for which all zeroes is a valid value.
        let (mut vectors, mut messages): ([libc::iovec; BATCH], [libc::mmsghdr; BATCH]) =
            unsafe { mem::zeroed() };
        for ((frame, vector), message) in frames.iter().zip(&mut vectors).zip(&mut messages) {
            *vector = libc::iovec { iov_base: frame.as_ptr().cast_mut().cast(), iov_len: frame.len() };
            message.msg_hdr.msg_iov = vector;
            message.msg_hdr.msg_iovlen = 1;
        }
        let (mut rest, mut refused) = (&mut messages[..frames.len()], 0);
        while !rest.is_empty() {
            let (socket, count) = (self.0.as_raw_fd(), rest.len() as u32);
            // SAFETY: each of the `count` messages points to a live vector, and that to a live frame,
            // which the kernel only reads.
            let sent = unsafe { libc::sendmmsg(socket, rest.as_mut_ptr(), count, libc::MSG_DONTWAIT as _) };
            // A batch ends early at the frame that failed. A wire would not try it again either.
            let sent = usize::try_from(sent).unwrap_or(0);
            let failed = sent < rest.len();
            refused += u64::from(failed);
            rest = &mut rest[sent + usize::from(failed)..];
        }
        refused
    }
}

fn set_option<T>(socket: &Socket, name: c_int, value: &T) -> nix::Result<()> {
    let (value, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: `value` points to `length` readable bytes.
    Errno::result(unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, name, value, length) })?;
    Ok(())
}

fn bind(socket: &Socket, interface: &str, protocol: u16) -> nix::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: protocol.to_be(),
        sll_ifindex: if_nametoindex(interface)?.cast_signed(),
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let length = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the pointer is to `length` readable bytes.
    Errno::result(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length) })?;
    Ok(())
}
