//! Asks the kernel about the other end of a Unix socket (`sock_diag(7)`).

use std::io;
use std::os::fd::BorrowedFd;

use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_SOCK_DIAG;

const SOCK_DIAG_BY_FAMILY: u16 = 20;
/// What to ask for, and the attribute that answers.
const PEER: (u32, u16) = (0x04, 2);
const MEMORY: (u32, u16) = (0x20, 5);
/// The netlink header and `unix_diag_msg`, which come before the attributes.
const HEADERS: usize = 32;

/// Whether the other end has so much of its send buffer in use that the kernel would not wake it to write.
pub(crate) fn is_peer_blocked(socket: BorrowedFd<'_>) -> io::Result<bool> {
    let netlink = Socket::new(NETLINK_SOCK_DIAG)?;
    let [peer] = ask(&netlink, nix::sys::stat::fstat(socket)?.st_ino as u32, PEER)?;
    let [_, _, in_use, size] = ask(&netlink, peer, MEMORY)?;
    Ok(in_use >= size / 4)
}

fn ask<const N: usize>(netlink: &Socket, inode: u32, (show, attribute): (u32, u16)) -> io::Result<[u32; N]> {
    let [kind, flags] = [SOCK_DIAG_BY_FAMILY, libc::NLM_F_REQUEST as u16].map(u16::to_ne_bytes);
    let header = [40u32.to_ne_bytes(), [kind[0], kind[1], flags[0], flags[1]], [0; 4], [0; 4]];
    let (any_state, no_cookie) = ([0xFF; 4], [0xFF; 4]);
    let body = [
        [libc::AF_UNIX as u8, 0, 0, 0],
        any_state,
        inode.to_ne_bytes(),
        show.to_ne_bytes(),
        no_cookie,
        no_cookie,
    ];
    netlink.send(&[header.as_flattened(), body.as_flattened()].concat(), 0)?;

    let mut reply = Vec::with_capacity(256);
    netlink.recv(&mut reply, libc::MSG_DONTWAIT)?;
    // Only one attribute was asked for, and it comes first.
    let words = reply.get(HEADERS..).filter(|_| reply[4..6] == kind).unwrap_or_default().as_chunks::<4>().0;
    let (head, values) = words.split_first().ok_or(io::ErrorKind::NotFound)?;
    let values = values.first_chunk().filter(|_| head[2..] == attribute.to_ne_bytes());
    Ok(values.ok_or(io::ErrorKind::InvalidData)?.map(u32::from_ne_bytes))
}
