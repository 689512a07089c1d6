//! Notice that earlier answers may be out of date.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_sys::Socket;
use netlink_sys::protocols::{NETLINK_ROUTE, NETLINK_XFRM};

use super::ipsec::XFRMNLGRP_POLICY;

const GROUPS: [u32; 8] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV6_RULE,
];

/// A storm of changes must not hold up the caller. What is left keeps the socket readable.
const MAX_NOTICES_PER_DRAIN: usize = 1024;

/// Becomes readable when a link, address, route, rule, neighbour or IPsec policy changes.
///
/// It does not say what changed: asking again is simpler than mirroring the tables, and survives overruns.
#[derive(Debug)]
pub(crate) struct Changes {
    routing: Socket,
    /// `None` if the kernel has no IPsec, or does not let us see it.
    ipsec: Option<Socket>,
}

fn subscribe(protocol: isize, groups: &[u32]) -> io::Result<Socket> {
    let mut socket = Socket::new(protocol)?;
    socket.bind_auto()?;
    socket.set_non_blocking(true)?;
    groups.iter().try_for_each(|&group| socket.add_membership(group))?;
    Ok(socket)
}

impl Changes {
    pub(crate) fn subscribe() -> io::Result<Self> {
        Ok(Self {
            routing: subscribe(NETLINK_ROUTE, &GROUPS)?,
            ipsec: subscribe(NETLINK_XFRM, &[XFRMNLGRP_POLICY]).ok(),
        })
    }

    pub(crate) fn fds(&self) -> [BorrowedFd<'_>; 2] {
        [&self.routing, self.ipsec.as_ref().unwrap_or(&self.routing)].map(AsFd::as_fd)
    }

    /// Discards waiting notices without blocking, and tells whether any came or were lost.
    pub(crate) fn drain(&mut self) -> io::Result<bool> {
        let mut changed = false;
        for socket in self.ipsec.iter().chain([&self.routing]) {
            for _ in 0..MAX_NOTICES_PER_DRAIN {
                // A short read discards the rest of the datagram.
                match socket.recv(&mut [0; 1].as_mut_slice(), 0) {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                    Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => return Err(error),
                    _ => changed = true,
                }
            }
        }
        Ok(changed)
    }
}
