//! Attachment by `bpf_link`, which the kernel undoes when its descriptor closes, however the process ends.
//!
//! aya's own attach is not used: on `EINVAL` it falls back to netlink, and a program attached that way
//! outlives a killed process.

use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::time::{Duration, Instant};
use std::{io, thread};

/// How long a process that was just killed may take to let go of the interface.
const PREDECESSOR_GRACE: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

const BPF_LINK_CREATE: libc::c_long = 28;
const BPF_XDP: u32 = 37;
const XDP_FLAGS_SKB_MODE: u32 = 1 << 1;
const XDP_FLAGS_DRV_MODE: u32 = 1 << 2;

/// Where in the receive path the program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AttachMode {
    /// In the driver, before the kernel allocates a socket buffer. Needs the driver's support.
    Native,
    /// The same, for packets that may span several buffers.
    MultiBuffer,
    /// In the kernel's common receive path. Works with any driver, and always copies.
    Generic,
}

/// The leading fields of `bpf_attr.link_create`; the kernel takes the rest as zero.
#[repr(C)]
struct LinkCreate {
    program: RawFd,
    ifindex: u32,
    attach_type: u32,
    flags: u32,
}

/// Attaches `program` for as long as the returned descriptor stays open.
pub(crate) fn attach(program: BorrowedFd<'_>, ifindex: u32, mode: AttachMode) -> io::Result<OwnedFd> {
    let deadline = Instant::now() + PREDECESSOR_GRACE;
    loop {
        match create(program, ifindex, mode) {
            Err(error) if is_occupied(&error) && Instant::now() < deadline => thread::sleep(RETRY_INTERVAL),
            outcome => return outcome,
        }
    }
}

/// Whether another program is in the way: `EBUSY` if it runs in the same mode, `EEXIST` if in the other.
pub(crate) fn is_occupied(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST))
}

fn create(program: BorrowedFd<'_>, ifindex: u32, mode: AttachMode) -> io::Result<OwnedFd> {
    let flags = match mode {
        AttachMode::Native | AttachMode::MultiBuffer => XDP_FLAGS_DRV_MODE,
        AttachMode::Generic => XDP_FLAGS_SKB_MODE,
    };
    let request = LinkCreate { program: program.as_raw_fd(), ifindex, attach_type: BPF_XDP, flags };
    // SAFETY: the kernel only reads `request`, which is live, has the size given and holds no pointers.
    let link =
        unsafe { libc::syscall(libc::SYS_bpf, BPF_LINK_CREATE, &raw const request, size_of_val(&request)) };
    if link < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: on success the call returns a new descriptor, which nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(link as RawFd) })
}
