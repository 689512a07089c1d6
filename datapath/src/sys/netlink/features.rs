//! What a driver says it can do for XDP, from the `netdev` family of generic netlink.

use std::io;

use netlink_packet_core::{NLM_F_REQUEST, NLMSG_ERROR, NetlinkBuffer, NlasIterator};
use netlink_sys::protocols::NETLINK_GENERIC;
use netlink_sys::{Socket, SocketAddr};

const NETLINK_HEADER_LEN: usize = 16;
const GENERIC_HEADER_LEN: usize = 4;

// From linux/netdev.h.
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_A_DEV_XDP_ZC_MAX_SEGS: u16 = 4;
const NETDEV_XDP_ACT_REDIRECT: u64 = 2;
const NETDEV_XDP_ACT_XSK_ZEROCOPY: u64 = 8;
const NETDEV_XDP_ACT_RX_SG: u64 = 32;

#[derive(Clone, Copy)]
pub(crate) struct XdpFeatures {
    flags: u64,
    /// How many buffers a packet may span in zero-copy mode.
    pub(crate) zero_copy_buffers: u32,
}

impl XdpFeatures {
    /// Kernels before 6.3 do not say.
    pub(crate) fn of(interface: u32) -> Option<Self> {
        xdp_features(interface).ok()
    }

    pub(crate) fn has_native(self) -> bool {
        self.flags & NETDEV_XDP_ACT_REDIRECT != 0
    }

    pub(crate) fn has_zero_copy(self) -> bool {
        self.flags & NETDEV_XDP_ACT_XSK_ZEROCOPY != 0
    }

    pub(crate) fn has_multi_buffer(self) -> bool {
        self.flags & NETDEV_XDP_ACT_RX_SG != 0
    }
}

fn xdp_features(interface: u32) -> io::Result<XdpFeatures> {
    let socket = Socket::new(NETLINK_GENERIC)?;
    socket.connect(&SocketAddr::new(0, 0))?;
    let find_family = (libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8);
    let name = (libc::CTRL_ATTR_FAMILY_NAME as u16, &b"netdev\0"[..]);
    let family = u16::from_ne_bytes(ask(&socket, find_family, name, libc::CTRL_ATTR_FAMILY_ID as u16)?);
    let index = (NETDEV_A_DEV_IFINDEX, &interface.to_ne_bytes()[..]);
    let get = (family, NETDEV_CMD_DEV_GET);
    Ok(XdpFeatures {
        flags: u64::from_ne_bytes(ask(&socket, get, index, NETDEV_A_DEV_XDP_FEATURES)?),
        zero_copy_buffers: ask(&socket, get, index, NETDEV_A_DEV_XDP_ZC_MAX_SEGS)
            .map_or(1, u32::from_ne_bytes),
    })
}

/// Sends a command with one attribute, and returns the attribute of the reply that is `wanted`.
fn ask<const LEN: usize>(
    socket: &Socket,
    (family, command): (u16, u8),
    (kind, value): (u16, &[u8]),
    wanted: u16,
) -> io::Result<[u8; LEN]> {
    const VERSION: u8 = 1;
    let attribute_len = 4 + value.len() as u16;
    let mut request = [
        &[0; NETLINK_HEADER_LEN][..],
        &[command, VERSION, 0, 0],
        &attribute_len.to_ne_bytes(),
        &kind.to_ne_bytes(),
        value,
    ]
    .concat();
    let len = request.len() as u32;
    let mut header = NetlinkBuffer::new(&mut request);
    header.set_length(len);
    header.set_message_type(family);
    header.set_flags(NLM_F_REQUEST);
    socket.send(&request, 0)?;

    let (reply, _) = socket.recv_from_full()?;
    let reply = NetlinkBuffer::new_checked(&reply).map_err(io::Error::other)?;
    let attributes =
        reply.payload().get(GENERIC_HEADER_LEN..).filter(|_| reply.message_type() != NLMSG_ERROR);
    NlasIterator::new(attributes.unwrap_or_default())
        .map_while(Result::ok)
        .find(|attribute| attribute.kind() == wanted)
        .and_then(|attribute| attribute.value().try_into().ok())
        .ok_or_else(|| io::ErrorKind::Unsupported.into())
}
