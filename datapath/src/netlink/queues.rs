//! The number of receive queues, by ethtool's ioctl: sysfs shows the namespace that mounted it, not ours.

use std::io;
use std::os::fd::AsRawFd;

use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

const ETHTOOL_GCHANNELS: u32 = 0x3c;

/// `struct ethtool_channels`.
#[derive(Default)]
#[repr(C)]
struct Channels {
    command: u32,
    maxima: [u32; 4],
    receive: u32,
    transmit: u32,
    other: u32,
    combined: u32,
}

/// The receive queues that the interface has in use; 1 if its driver does not say.
pub(crate) fn receive_queues(name: &str) -> u32 {
    channels(name).map_or(1, |channels| (channels.receive + channels.combined).max(1))
}

fn channels(name: &str) -> io::Result<Channels> {
    if name.len() >= libc::IFNAMSIZ {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    let mut channels = Channels { command: ETHTOOL_GCHANNELS, ..Channels::default() };
    let mut request = libc::ifreq {
        ifr_name: std::array::from_fn(|i| name.as_bytes().get(i).map_or(0, |&byte| byte as libc::c_char)),
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: (&raw mut channels).cast() },
    };
    // Any socket carries this ioctl.
    let socket = Socket::new(NETLINK_ROUTE)?;
    // SAFETY: `request` holds a terminated name and points to `channels`, which has the layout that this
    // command reads and writes. Both outlive the call.
    if unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(channels)
}
