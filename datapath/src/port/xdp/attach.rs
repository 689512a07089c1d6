//! Gets AF_XDP onto an interface: the program in the driver or after it, and a socket on every queue.

use std::io;

use longhaul_ebpf::{AttachMode, Sessions, Steering};

use super::{Bound, Tripwire};
use crate::Mode;
use crate::frame::{Layout, XDP_HEADROOM};
use crate::ip::ETHERNET_LEN;
use crate::netlink::{Link, XdpFeatures, receive_queues};

/// AF_XDP's frames are at most a page.
const MAX_FRAME: usize = 4096;
/// The largest IP packet that fits one.
pub const MAX_MTU: usize = MAX_FRAME - XDP_HEADROOM - ETHERNET_LEN;

/// The program has room for this many queues at least, in case the interface comes back with more.
const MIN_QUEUE_SLOTS: u32 = 256;

/// What XDP is asked for. It holds for any interface that takes the place of the first.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    /// One of XDP's.
    pub(crate) mode: Mode,
    pub(crate) workers: usize,
    pub(crate) layout: Layout,
}

/// The program on its interface. Dropping this leaves the interface as it was.
pub(crate) struct Attachment {
    pub(crate) terms: Terms,
    pub(crate) link: Link,
    pub(crate) tripwire: Tripwire,
    pub(crate) steering: Steering,
    pub(crate) sessions: Sessions,
}

/// With the sockets of each worker.
pub(crate) type Attached = (Attachment, Vec<Bound>);

/// Why a mode cannot be had.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the driver of {0} has no zero-copy AF_XDP")]
    NoZeroCopy(String),
    /// The cause and its remedy.
    #[error("{0}")]
    Other(String),
}

fn refused(link: &Link, error: longhaul_ebpf::Error) -> Refusal {
    Refusal::Other(format!("{}: {error}", link.name))
}

impl Terms {
    /// Loads the program, and [attaches](Self::attach) it.
    pub(crate) fn load(self, link: &Link) -> Result<Attached, Refusal> {
        self.check(link)?;
        let slots = receive_queues(&link.name).max(MIN_QUEUE_SLOTS);
        let (mut steering, sessions) =
            Steering::load(slots, link.mtu + ETHERNET_LEN as u32).map_err(|error| refused(link, error))?;
        let (sockets, tripwire) = self.attach(link, &mut steering)?;
        Ok((Attachment { terms: self, link: link.clone(), tripwire, steering, sessions }, sockets))
    }

    /// Returns the sockets by worker. Workers beyond the number of queues have none.
    pub(crate) fn attach(
        self,
        link: &Link,
        steering: &mut Steering,
    ) -> Result<(Vec<Bound>, Tripwire), Refusal> {
        self.check(link)?;
        let place = if self.mode == Mode::XdpGeneric { AttachMode::Generic } else { AttachMode::Native };
        steering.attach(link.index, place).map_err(|error| refused(link, error))?;
        let queues = receive_queues(&link.name);
        let for_worker =
            |worker| self.open(link, &Vec::from_iter((worker..queues).step_by(self.workers)), steering);
        let sockets: Result<Vec<_>, _> = (0..queues).take(self.workers).map(for_worker).collect();
        let with_tripwire = |sockets: Vec<Bound>| match sockets[0].tripwire() {
            Ok(tripwire) => Ok((sockets, tripwire)),
            Err(error) => Err(explain(&link.name, false, &error)),
        };
        sockets.and_then(with_tripwire).inspect_err(|_| steering.detach())
    }

    /// Many drivers reset the link when a program comes or goes, so none is attached in vain.
    fn check(self, link: &Link) -> Result<(), Refusal> {
        check_fit(link).map_err(Refusal::Other)?;
        if self.is_zero_copy()
            && XdpFeatures::of(link.index).is_some_and(|features| !features.has_zero_copy())
        {
            return Err(Refusal::NoZeroCopy(link.name.clone()));
        }
        Ok(())
    }

    fn open(self, link: &Link, queues: &[u32], steering: &mut Steering) -> Result<Bound, Refusal> {
        let zero_copy = self.is_zero_copy();
        let bound = bind(link, queues, self.layout, zero_copy)
            .map_err(|error| explain(&link.name, zero_copy, &error))?;
        if zero_copy && !bound.is_zero_copy() {
            return Err(Refusal::NoZeroCopy(link.name.clone()));
        }
        bound
            .sockets()
            .try_for_each(|(queue, fd)| steering.set_socket(queue, fd))
            .map_err(|error| refused(link, error))?;
        Ok(bound)
    }

    fn is_zero_copy(self) -> bool {
        self.mode == Mode::XdpZeroCopy
    }
}

/// Some drivers, such as Amazon's ENA, give zero-copy only to frames of a whole page.
fn bind(link: &Link, queues: &[u32], layout: Layout, zero_copy: bool) -> io::Result<Bound> {
    match Bound::new(link, queues, layout, zero_copy) {
        Err(error)
            if zero_copy && layout.frame_size < MAX_FRAME && error.raw_os_error() == Some(libc::EINVAL) =>
        {
            let pages =
                Layout { frame_size: MAX_FRAME, frames: layout.frames * layout.frame_size / MAX_FRAME };
            Bound::new(link, queues, pages, zero_copy)
        }
        outcome => outcome,
    }
}

/// What rules out every mode.
fn check_fit(Link { name, mac, mtu, loopback, .. }: &Link) -> Result<(), String> {
    if mac.is_none() {
        let kind = if *loopback { "the loopback interface" } else { "not an Ethernet interface" };
        return Err(format!(
            "{name} is {kind}; for XDP, name the interface that faces the WAN with `interface`"
        ));
    }
    if *mtu as usize > MAX_MTU {
        return Err(format!(
            "the MTU of {name} is {mtu}, and AF_XDP's frames hold at most {MAX_MTU}; \
             for XDP, lower it with `ip link set {name} mtu 1500`"
        ));
    }
    Ok(())
}

fn explain(interface: &str, zero_copy: bool, error: &io::Error) -> Refusal {
    let remedy = match error.raw_os_error() {
        Some(libc::EOPNOTSUPP) if zero_copy => return Refusal::NoZeroCopy(interface.into()),
        Some(libc::EINVAL) if zero_copy => {
            "; the driver refused zero-copy as it is set up, and `longhaul doctor` may know why"
        }
        Some(libc::EPERM | libc::EACCES) => "; run as root or grant CAP_NET_RAW",
        Some(libc::ENOBUFS | libc::ENOMEM) => {
            "; raise the locked-memory limit, grant CAP_IPC_LOCK, or lower `memory`"
        }
        Some(libc::EBUSY) => "; stop the program that has an AF_XDP socket on it",
        Some(libc::EAFNOSUPPORT) => "; the kernel needs CONFIG_XDP_SOCKETS",
        _ => "",
    };
    Refusal::Other(format!("cannot bind AF_XDP to {interface}: {error}{remedy}"))
}
