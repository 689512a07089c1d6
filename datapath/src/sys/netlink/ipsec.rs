//! The IPsec policies that outgoing packets are subject to.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NlasIterator};
use netlink_sys::protocols::NETLINK_XFRM;
use netlink_sys::{Socket, SocketAddr};

// From linux/xfrm.h.
const XFRM_MSG_GETPOLICY: u16 = 0x15;
const XFRM_POLICY_OUT: u8 = 1;
const XFRMA_IF_ID: u16 = 31;
pub(super) const XFRMNLGRP_POLICY: u32 = 4;
/// The size of `xfrm_userpolicy_info`, and the offsets in it.
const POLICY_LEN: usize = 168;
const DESTINATION: usize = 0;
const SOURCE: usize = 16;
const FAMILY: usize = 40;
const DESTINATION_PREFIX: usize = 42;
const SOURCE_PREFIX: usize = 43;
const PROTOCOL: usize = 44;
const DIRECTION: usize = 160;

/// The addresses between which a policy may apply to UDP.
#[derive(Debug)]
pub(crate) struct IpsecPolicy {
    source: IpNet,
    destination: IpNet,
}

impl IpsecPolicy {
    /// A kernel without IPsec has none. It needs CAP_NET_ADMIN.
    pub(crate) fn all() -> io::Result<Vec<Self>> {
        let socket = match Socket::new(NETLINK_XFRM) {
            Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => return Ok(Vec::new()),
            socket => socket?,
        };
        socket.connect(&SocketAddr::new(0, 0))?;
        let mut request = NetlinkBuffer::new([0; 16]);
        request.set_length(16);
        request.set_message_type(XFRM_MSG_GETPOLICY);
        request.set_flags(NLM_F_REQUEST | NLM_F_DUMP);
        socket.send(&request.into_inner(), 0)?;

        let mut policies = Vec::new();
        loop {
            let datagram = socket.recv_from_full()?.0;
            let mut rest = datagram.as_slice();
            while !rest.is_empty() {
                let message = NetlinkBuffer::new_checked(rest).map_err(io::Error::other)?;
                match message.message_type() {
                    NLMSG_DONE => return Ok(policies),
                    NLMSG_ERROR => {
                        return Err(io::Error::other("the kernel does not list its IPsec policies"));
                    }
                    _ => policies.extend(Self::parse(message.payload())),
                }
                rest = rest.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }

    /// One that belongs to an XFRM interface is left out, since it applies only to what is routed there.
    fn parse(message: &[u8]) -> Option<Self> {
        let (policy, attributes) = message.split_first_chunk::<POLICY_LEN>()?;
        let has_interface = NlasIterator::new(attributes).flatten().any(|it| it.kind() == XFRMA_IF_ID);
        let takes_udp = [0, libc::IPPROTO_UDP as u8].contains(&policy[PROTOCOL]);
        if policy[DIRECTION] != XFRM_POLICY_OUT || has_interface || !takes_udp {
            return None;
        }
        let network = |at: usize, prefix: usize| {
            let address = match u16::from_ne_bytes(*policy[FAMILY..].first_chunk()?).into() {
                libc::AF_INET => IpAddr::from(*policy[at..].first_chunk::<4>()?),
                _ => IpAddr::from(*policy[at..].first_chunk::<16>()?),
            };
            IpNet::new(address, policy[prefix]).ok()
        };
        Some(Self {
            source: network(SOURCE, SOURCE_PREFIX)?,
            destination: network(DESTINATION, DESTINATION_PREFIX)?,
        })
    }

    pub(crate) fn covers(&self, source: IpAddr, destination: IpAddr) -> bool {
        self.source.contains(&source) && self.destination.contains(&destination)
    }
}
