//! The TCP reads and writes of one turn, straight into and out of frames.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::vec::Drain;

use io_uring::types::Fd;
use io_uring::{opcode, squeue};
use longhaul_proto::{Buffer, Packet};
use nix::errno::Errno;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Read,
    Write,
}

pub(crate) struct Transfer {
    /// Whether a read leaves the bytes in the socket.
    pub(crate) only_peeks: bool,
    owner: usize,
    fd: RawFd,
    direction: Direction,
    packets: usize,
    bytes: usize,
    result: i32,
    has_more: bool,
}

impl Transfer {
    fn flags(&self) -> i32 {
        match self.direction {
            Direction::Read if self.only_peeks => libc::MSG_DONTWAIT | libc::MSG_PEEK,
            Direction::Read => libc::MSG_DONTWAIT,
            Direction::Write => libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL,
        }
    }
}

/// The outcome of one transfer.
pub(crate) struct Done<'a, 'b, B> {
    pub(crate) owner: usize,
    pub(crate) direction: Direction,
    /// The bytes that were offered or asked for.
    pub(crate) wanted: usize,
    pub(crate) result: io::Result<usize>,
    /// For a read from TCP, whether more may be waiting.
    pub(crate) has_more: bool,
    pub(crate) filled: Filled<'a, 'b, B>,
}

/// The packets that a read has put data into, cut to length.
pub(crate) struct Filled<'a, 'b, B> {
    packets: &'a mut Drain<'b, Packet<B>>,
    bytes: usize,
}

impl<B: Buffer> Iterator for Filled<'_, '_, B> {
    type Item = Packet<B>;

    #[inline]
    fn next(&mut self) -> Option<Packet<B>> {
        let mut packet = (self.bytes > 0).then(|| self.packets.next())??;
        packet.truncate(self.bytes);
        self.bytes -= packet.len();
        Some(packet)
    }
}

/// Transfers, and the packets that they use. Its vectors are reused from turn to turn.
pub(crate) struct Batch<B> {
    transfers: Vec<Transfer>,
    packets: Vec<Packet<B>>,
    iovecs: Vec<libc::iovec>,
    headers: Vec<libc::msghdr>,
}

impl<B> Default for Batch<B> {
    fn default() -> Self {
        Self { transfers: Vec::new(), packets: Vec::new(), iovecs: Vec::new(), headers: Vec::new() }
    }
}

impl<B: Buffer> Batch<B> {
    /// Queues a transfer. A read fills the whole window of each packet, and they must be unshared.
    pub(crate) fn push(
        &mut self,
        owner: usize,
        fd: BorrowedFd<'_>,
        direction: Direction,
        packets: impl IntoIterator<Item = Packet<B>>,
    ) -> &mut Transfer {
        let first = self.packets.len();
        self.packets.extend(packets);
        let mut bytes = 0;
        for packet in &mut self.packets[first..] {
            let start = match direction {
                Direction::Read => packet.unshared().as_mut_ptr(),
                Direction::Write => packet.as_ptr().cast_mut(),
            };
            self.iovecs.push(libc::iovec { iov_base: start.cast(), iov_len: packet.len() });
            bytes += packet.len();
        }
        let packets = self.packets.len() - first;
        self.transfers.push_mut(Transfer {
            only_peeks: false,
            owner,
            fd: fd.as_raw_fd(),
            direction,
            packets,
            bytes,
            result: -libc::EAGAIN,
            has_more: false,
        })
    }

    /// Lays out the message headers, now that no vector will move. Returns the number of transfers.
    pub(super) fn prepare(&mut self) -> usize {
        self.headers.clear();
        let mut iovecs = self.iovecs.as_mut_ptr();
        for transfer in &self.transfers {
            // SAFETY: all zeros is a valid, empty `msghdr`.
            let empty = unsafe { std::mem::zeroed() };
            self.headers.push(libc::msghdr { msg_iov: iovecs, msg_iovlen: transfer.packets, ..empty });
            iovecs = iovecs.wrapping_add(transfer.packets);
        }
        self.transfers.len()
    }

    pub(super) fn entry(&mut self, index: usize) -> squeue::Entry {
        let (transfer, header) = (&self.transfers[index], self.headers.as_mut_ptr().wrapping_add(index));
        let (fd, flags) = (Fd(transfer.fd), transfer.flags() as u32);
        match transfer.direction {
            Direction::Read => opcode::RecvMsg::new(fd, header).flags(flags).build(),
            Direction::Write => opcode::SendMsg::new(fd, header).flags(flags).build(),
        }
    }

    /// Carries out each transfer with a system call of its own.
    pub(super) fn run_one_by_one(&mut self) {
        for index in 0..self.prepare() {
            let (transfer, header) = (&self.transfers[index], &raw mut self.headers[index]);
            // SAFETY: the header points to our packets, within their lengths, and those of a read are unshared.
            let result = unsafe {
                match transfer.direction {
                    Direction::Read => libc::recvmsg(transfer.fd, header, transfer.flags()),
                    Direction::Write => libc::sendmsg(transfer.fd, header, transfer.flags()),
                }
            };
            // An urgent byte stops a read short, so only one that finds nothing shows that nothing is left.
            self.complete(index, if result < 0 { -Errno::last_raw() } else { result as i32 }, true);
        }
    }

    pub(super) fn complete(&mut self, index: usize, result: i32, has_more: bool) {
        let transfer = &mut self.transfers[index];
        transfer.result = result;
        transfer.has_more = has_more;
    }

    /// Reports each transfer in the order queued, and empties the batch.
    pub(crate) fn drain(&mut self, mut report: impl FnMut(Done<'_, '_, B>)) {
        let mut packets = self.packets.drain(..);
        for Transfer { owner, direction, packets: count, bytes, result, has_more, .. } in
            self.transfers.drain(..)
        {
            let result = usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result));
            let read = if direction == Direction::Read { *result.as_ref().unwrap_or(&0) } else { 0 };
            let later = packets.len() - count;
            report(Done {
                owner,
                direction,
                wanted: bytes,
                result,
                has_more,
                filled: Filled { packets: &mut packets, bytes: read },
            });
            while packets.len() > later {
                packets.next();
            }
        }
        self.iovecs.clear();
    }
}
