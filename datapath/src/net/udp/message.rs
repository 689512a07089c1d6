//! The address and the ancillary data that go with one `sendmmsg` or `recvmmsg` entry.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use libc::c_int;
use longhaul_proto::{Ecn, Path};
use socket2::SockAddr;

use crate::net::ip::scoped;

const HEADER: usize = size_of::<libc::cmsghdr>();
const WORD: usize = size_of::<usize>();

/// What the kernel says about a received message.
pub(super) struct Arrival {
    pub(super) path: Path,
    pub(super) ecn: Ecn,
    /// The size of the datagrams that it merged, if it did.
    pub(super) segment: Option<usize>,
}

/// Storage that a message header points into. It holds plain bytes, so reading it needs no `unsafe`.
#[derive(Clone)]
#[repr(C, align(8))]
pub(super) struct MessageHeader {
    control: [u8; 128],
    name: [u8; size_of::<libc::sockaddr_in6>()],
    control_len: usize,
    name_len: usize,
}

impl MessageHeader {
    pub(super) fn for_receiving() -> Self {
        let (control, name) = ([0; _], [0; _]);
        Self { control, name, control_len: control.len(), name_len: name.len() }
    }

    /// `segment` asks the kernel to cut the message into datagrams of that size.
    pub(super) fn for_sending(path: &Path, ecn: Ecn, bound: SocketAddr, segment: Option<usize>) -> Self {
        let mut message = Self { control_len: 0, ..Self::for_receiving() };
        let name = SockAddr::from(path.remote);
        message.name_len = name.len() as usize;
        // SAFETY: a `SockAddr` holds `len` initialised bytes. Linux takes an IPv4 one on a dual-stack socket.
        let name = unsafe { std::slice::from_raw_parts(name.as_ptr().cast::<u8>(), message.name_len) };
        message.name[..name.len()].copy_from_slice(name);

        match path.local.ip() {
            _ if !bound.ip().is_unspecified() => {}
            IpAddr::V4(source) => message.push(
                libc::IPPROTO_IP,
                libc::IP_PKTINFO,
                [[0; 4], source.octets(), [0; 4]].as_flattened(),
            ),
            IpAddr::V6(source) => {
                let mut info = [0; size_of::<libc::in6_pktinfo>()];
                info[..16].copy_from_slice(&source.octets());
                message.push(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, &info);
            }
        }
        if ecn != Ecn::NotEct {
            let class = c_int::from(ecn as u8).to_ne_bytes();
            match path.remote {
                SocketAddr::V4(_) => message.push(libc::IPPROTO_IP, libc::IP_TOS, &class),
                SocketAddr::V6(_) => message.push(libc::IPPROTO_IPV6, libc::IPV6_TCLASS, &class),
            }
        }
        if let Some(segment) = segment {
            message.push(libc::SOL_UDP, libc::UDP_SEGMENT, &(segment as u16).to_ne_bytes());
        }
        message
    }

    fn push(&mut self, level: c_int, kind: c_int, data: &[u8]) {
        let entry = &mut self.control[self.control_len..];
        entry[..WORD].copy_from_slice(&(HEADER + data.len()).to_ne_bytes());
        entry[WORD..HEADER].copy_from_slice([level, kind].map(c_int::to_ne_bytes).as_flattened());
        entry[HEADER..][..data.len()].copy_from_slice(data);
        self.control_len += (HEADER + data.len()).next_multiple_of(WORD);
    }

    /// A header that points to this message and to `iovecs`.
    pub(super) fn header(&mut self, iovecs: &mut [libc::iovec]) -> libc::mmsghdr {
        let msg_hdr = libc::msghdr {
            msg_name: self.name.as_mut_ptr().cast(),
            msg_namelen: self.name_len as _,
            msg_iov: iovecs.as_mut_ptr(),
            msg_iovlen: iovecs.len(),
            msg_control: self.control.as_mut_ptr().cast(),
            msg_controllen: self.control_len,
            msg_flags: 0,
        };
        libc::mmsghdr { msg_hdr, msg_len: 0 }
    }

    /// Reads what the kernel wrote through `header`, on a socket bound to `bound`.
    pub(super) fn arrival(&self, header: &libc::msghdr, bound: SocketAddr) -> Option<Arrival> {
        let (mut local, port) =
            (Some(bound).filter(|bound| bound.is_ipv4() && !bound.ip().is_unspecified()), bound.port());
        let (mut class, mut segment) = (0, None);
        let mut rest = self.control.get(..header.msg_controllen)?;
        while let Some(len) = field(rest, 0).map(usize::from_ne_bytes) {
            let data = rest.get(HEADER..len)?;
            let int = |bytes, at| field(bytes, at).map(c_int::from_ne_bytes);
            match (int(rest, WORD)?, int(rest, WORD + 4)?) {
                (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                    local = Some((Ipv4Addr::from(field::<4>(data, 8)?), port).into())
                }
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                    let address = Ipv6Addr::from(field::<16>(data, 0)?).to_canonical();
                    local = Some(scoped((address, port).into(), int(data, 16)? as u32));
                }
                (libc::IPPROTO_IP, libc::IP_TOS) => class = *data.first()?,
                (libc::IPPROTO_IPV6, libc::IPV6_TCLASS) => class = int(data, 0)? as u8,
                (libc::SOL_UDP, libc::UDP_GRO) => {
                    segment = Some(int(data, 0)? as usize).filter(|&size| size > 0)
                }
                _ => {}
            }
            rest = rest.get(len.next_multiple_of(WORD)..).unwrap_or_default();
        }
        let path = Path { local: local?, remote: self.source()? };
        Some(Arrival { path, ecn: Ecn::from_traffic_class(class), segment })
    }

    fn source(&self) -> Option<SocketAddr> {
        let port = u16::from_be_bytes(field(&self.name, 2)?);
        if c_int::from(u16::from_ne_bytes(field(&self.name, 0)?)) == libc::AF_INET {
            return Some((field::<4>(&self.name, 4)?, port).into());
        }
        let (address, scope) =
            (Ipv6Addr::from(field::<16>(&self.name, 8)?), u32::from_ne_bytes(field(&self.name, 24)?));
        Some(
            address
                .to_ipv4_mapped()
                .map_or(SocketAddrV6::new(address, port, 0, scope).into(), |v4| (v4, port).into()),
        )
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}
