//! The terms on which a peer's flow has been let in.

use std::os::fd::AsRawFd;

use longhaul_proto::Instant;
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::resource::{Resource, getrlimit};

use crate::counters::{Counted, Gauge};

/// A peer with fewer descriptors than this is not the one that has used them up.
const FEW_DESCRIPTORS: usize = 128;

/// A peer's flow holds this until its target has taken it.
pub(crate) struct Permit {
    /// It does not dial before this time.
    pub(crate) not_before: Instant,
    /// Absent for the only peer, which may take every descriptor.
    pub(crate) share: Option<DescriptorShare>,
    pub(crate) _connecting: Counted,
}

/// What tells how many descriptors a peer has.
pub(crate) struct DescriptorShare {
    pub(crate) flows: Gauge,
    /// Those of `flows` that hold a permit. They have no descriptor unless they are dialling.
    pub(crate) connecting: Gauge,
}

impl DescriptorShare {
    /// A peer may take up to three quarters of what others leave.
    pub(super) fn has_room(&self, dialing: usize) -> bool {
        let held = self.flows.get().saturating_sub(self.connecting.get()) + dialing;
        held < FEW_DESCRIPTORS || spare_descriptors() > held / 3 + 1
    }
}

/// The descriptors above the lowest that is free. Some may be in use, but the kernel always hands out the lowest,
/// so a peer that stops short of the top ones never gets them. That takes no count shared with other threads.
fn spare_descriptors() -> usize {
    let lowest = EventFd::from_flags(EfdFlags::EFD_CLOEXEC).map(|probe| probe.as_raw_fd() as u64);
    match (getrlimit(Resource::RLIMIT_NOFILE), lowest) {
        (Ok((limit, _)), Ok(lowest)) => limit.saturating_sub(lowest) as usize,
        _ => 0,
    }
}
