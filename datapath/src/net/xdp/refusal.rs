//! Why a mode of XDP cannot be had. Many drivers reset the link when a program comes or goes, so all that can be
//! known beforehand is checked beforehand.

use std::io;

use super::driver::{Driver, Obstacle, mtu_obstacle};
use super::sizing::RxRings;
use crate::buffer::{Layout, XDP_HEADROOM};
use crate::net::ip::ETHERNET_LEN;
use crate::settings::Mode;
use crate::sys::netlink::{Link, Nic, shell_word};

/// The largest IP packet that fits a page, which is the most that AF_XDP takes as a frame.
pub const MAX_MTU: usize = 4096 - XDP_HEADROOM - ETHERNET_LEN;

/// The largest that the drivers with multi-buffer all take in one.
const ONE_BUFFER: usize = 3046;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the driver of {0} has no zero-copy AF_XDP")]
    NoZeroCopy(String),
    #[error(transparent)]
    Obstacle(#[from] Obstacle),
    /// The cause and its remedy.
    #[error("{0}")]
    Other(String),
}

impl Refusal {
    pub(crate) fn by_program(interface: &str, error: &longhaul_ebpf::Error) -> Self {
        Self::Other(format!("{interface}: {error}"))
    }

    pub(crate) fn by_socket(interface: &str, mode: Mode, error: &io::Error) -> Self {
        let zero_copy = mode == Mode::XdpZeroCopy;
        let remedy = match error.raw_os_error() {
            Some(libc::EOPNOTSUPP) if zero_copy => return Self::NoZeroCopy(interface.into()),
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
        Self::Other(format!("cannot bind AF_XDP to {interface}: {error}{remedy}"))
    }
}

/// Whether packets of the NIC's MTU need several buffers, and can have them in `mode`.
pub(crate) fn is_multi_buffer(mode: Mode, nic: &Nic) -> bool {
    let can = match mode {
        Mode::XdpZeroCopy => {
            nic.multi_buffer && nic.zero_copy_buffers as usize > nic.mtu as usize / ONE_BUFFER
        }
        Mode::XdpCopy => nic.multi_buffer,
        _ => nic.mtu as usize > MAX_MTU,
    };
    can && nic.mtu as usize > ONE_BUFFER
}

/// The rings for `mode` when each of the `workers` has a pool of this `layout`, unless the mode is sure to fail.
pub(crate) fn check(
    mode: Mode,
    link: &Link,
    nic: &Nic,
    layout: Layout,
    workers: usize,
) -> Result<RxRings, Refusal> {
    check_link(link).map_err(Refusal::Other)?;
    // To the driver's limits, such a packet is as good as a small one.
    let nic = &Nic { mtu: if is_multi_buffer(mode, nic) { 1500 } else { nic.mtu }, ..nic.clone() };
    let driver = Driver::of(nic);
    let mut obstacles = Vec::new();
    if mode != Mode::XdpGeneric {
        obstacles = driver.offload_obstacles(nic);
        if obstacles.is_empty() && mode == Mode::XdpZeroCopy && nic.zero_copy == Some(false) {
            return Err(Refusal::NoZeroCopy(nic.name.clone()));
        }
        obstacles.extend(driver.native_obstacles(nic));
    }
    if mode == Mode::XdpZeroCopy {
        obstacles.extend(driver.zero_copy_obstacle(nic));
    }
    obstacles.extend(mtu_obstacle(nic, MAX_MTU as u32, "cannot receive into AF_XDP's buffers"));
    match obstacles.into_iter().next() {
        Some(obstacle) => Err(obstacle.into()),
        None if mode == Mode::XdpZeroCopy => Ok(zero_copy_rings(nic, layout, workers)?),
        None => Ok(RxRings::for_copying(layout, nic.queues().div_ceil(workers))),
    }
}

pub(crate) fn zero_copy_rings(nic: &Nic, layout: Layout, workers: usize) -> Result<RxRings, Obstacle> {
    let (queues, for_driver) = (nic.queues().div_ceil(workers), Driver::of(nic).chunks_per_queue(nic));
    RxRings::for_zero_copy(layout, queues, for_driver).ok_or_else(|| Obstacle {
        cause: format!(
            "for zero-copy, the rings of {} need a worker with {queues} of its queues to have {} MiB of frames, \
             and it has {}, which is just under half of its share of `memory`",
            nic.name,
            RxRings::least_pool(layout.chunk_size, queues, for_driver).div_ceil(1 << 20),
            layout.bytes() >> 20
        ),
        remedy: format!(
            "raise `memory`, or use fewer queues (ethtool -L {0}) or smaller rings (ethtool -G {0})",
            shell_word(&nic.name)
        ),
    })
}

/// What rules out every mode.
fn check_link(Link { name, mac, loopback, .. }: &Link) -> Result<(), String> {
    if mac.is_none() {
        let kind = if *loopback { "the loopback interface" } else { "not an Ethernet interface" };
        return Err(format!(
            "{name} is {kind}; for XDP, name the interface that faces the WAN with `interface`"
        ));
    }
    Ok(())
}
