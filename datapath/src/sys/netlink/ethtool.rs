//! A driver's name, queues and offloads, by ethtool's ioctl: sysfs shows the namespace that mounted it, not ours.

use std::io;
use std::os::fd::AsRawFd;

use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

// From linux/ethtool.h.
const GET_DRIVER: u32 = 0x03;
const GET_RINGS: u32 = 0x10;
const GET_STRINGS: u32 = 0x1b;
const GET_HASH_FIELDS: u32 = 0x29;
const GET_STRING_COUNT: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const GET_CHANNELS: u32 = 0x3c;
const FEATURE_NAMES: u32 = 4;
const UDP_V4_FLOW: u32 = 0x02;
const UDP_V6_FLOW: u32 = 0x06;
const HASHES_BOTH_PORTS: u64 = 0b11 << 6;
/// Room to spare for `struct ethtool_rxnfc`, which has 48.
const HASH_QUERY_WORDS: usize = 64;
const DRIVER_INFO_WORDS: usize = 49;
const STRING_WORDS: usize = 8;

/// Counts of queues, as `ethtool -l` shows them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Channels {
    /// Only receiving.
    pub rx: u32,
    /// Only transmitting.
    pub tx: u32,
    /// Doing both.
    pub combined: u32,
}

/// Those in use, and the most that there can be.
pub(crate) fn channels(name: &str) -> io::Result<(Channels, Channels)> {
    // SAFETY: `struct ethtool_channels` has nine words.
    let words = unsafe { ask(name, &[GET_CHANNELS], 9) }?;
    let at = |start: usize| Channels { rx: words[start], tx: words[start + 1], combined: words[start + 3] };
    Ok((at(5), at(1)))
}

/// The entries in each of the NIC's own receive rings.
pub(crate) fn receive_ring(name: &str) -> io::Result<u32> {
    // SAFETY: `struct ethtool_ringparam` has nine words.
    Ok(unsafe { ask(name, &[GET_RINGS], 9) }?[5])
}

/// The flow types, as `ethtool -N` names them, for which the NIC picks a queue by addresses alone.
pub(crate) fn udp_hashed_without_ports(name: &str) -> Vec<&'static str> {
    let mut types = Vec::new();
    for (spelling, flow) in [("udp4", UDP_V4_FLOW), ("udp6", UDP_V6_FLOW)] {
        // SAFETY: the buffer is longer than the structure.
        let Ok(words) = (unsafe { ask(name, &[GET_HASH_FIELDS, flow], HASH_QUERY_WORDS) }) else { continue };
        // The field has 64 bits, of which only the lower half is used.
        let fields = u64::from(words[2] | words[3]);
        // No fields at all means that something else picks the queue, such as a hypervisor.
        if fields != 0 && fields & HASHES_BOTH_PORTS != HASHES_BOTH_PORTS {
            types.push(spelling);
        }
    }
    types
}

pub(crate) fn driver(name: &str) -> io::Result<String> {
    // SAFETY: the length is that of `struct ethtool_drvinfo`.
    let words = unsafe { ask(name, &[GET_DRIVER], DRIVER_INFO_WORDS) }?;
    Ok(string(&words[1..][..STRING_WORDS]))
}

/// The offloads that are on, by the kernel's names for them, such as `rx-lro`.
pub(crate) fn active_offloads(name: &str) -> io::Result<Vec<String>> {
    let mask = (1u64 << FEATURE_NAMES).to_ne_bytes();
    let [first, second] = [0, 1].map(|half| u32::from_ne_bytes(mask.as_chunks().0[half]));
    // SAFETY: the kernel writes one word after the four of the header for each bit in the mask.
    let count = unsafe { ask(name, &[GET_STRING_COUNT, 0, first, second], 5) }?[4] as usize;
    // SAFETY: it writes `count` strings after the header, and that number is fixed when it is built.
    let names = unsafe { ask(name, &[GET_STRINGS, FEATURE_NAMES, count as u32], 3 + count * STRING_WORDS) }?;
    let blocks = count.div_ceil(32);
    // SAFETY: it writes at most as many blocks of four words as the header asks for.
    let states = unsafe { ask(name, &[GET_FEATURES, blocks as u32], 2 + 4 * blocks) }?;

    let is_active = |bit: usize| states[2 + bit / 32 * 4 + 2] & (1 << (bit % 32)) != 0;
    let features = names[3..].chunks(STRING_WORDS).enumerate();
    Ok(features.filter(|&(bit, _)| is_active(bit)).map(|(_, name)| string(name)).collect())
}

fn string(words: &[u32]) -> String {
    words.iter().flat_map(|word| word.to_ne_bytes()).take_while(|&byte| byte != 0).map(char::from).collect()
}

/// Runs the command in `header` on a buffer of `len` words, and returns the buffer.
///
/// # Safety
///
/// The command must read and write no more than `len` words.
unsafe fn ask(name: &str, header: &[u32], len: usize) -> io::Result<Vec<u32>> {
    if name.len() >= libc::IFNAMSIZ {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    let mut words = header.to_vec();
    words.resize(len, 0);
    let mut request = libc::ifreq {
        ifr_name: std::array::from_fn(|i| name.as_bytes().get(i).map_or(0, |&byte| byte as libc::c_char)),
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
    };
    // Any socket carries this ioctl.
    let socket = Socket::new(NETLINK_ROUTE)?;
    // SAFETY: `request` holds a terminated name and points to `words`, for whose length the caller vouches.
    // Both outlive the call.
    if unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(words)
}
