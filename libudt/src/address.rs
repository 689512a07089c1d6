//! Addresses as C has them.

use std::ffi::c_int;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, SocketAddrV6};

use libc::{AF_INET, AF_INET6, in_addr, in6_addr, sockaddr, sockaddr_in, sockaddr_in6};
use longhaul_socket::ErrorCode;

use crate::failure::{Result, required};
use crate::shim::int;

/// The IP version that a socket was made for. It decides the form of all its addresses.
#[derive(Clone, Copy)]
pub(crate) enum Family {
    V4,
    V6,
}

impl Family {
    pub(crate) fn new(family: c_int) -> Result<Self> {
        match family {
            AF_INET => Ok(Self::V4),
            AF_INET6 => Ok(Self::V6),
            _ => Err(ErrorCode::InvalidParameter.into()),
        }
    }

    fn length(self) -> c_int {
        int(match self {
            Self::V4 => size_of::<sockaddr_in>(),
            Self::V6 => size_of::<sockaddr_in6>(),
        })
    }

    /// # Safety
    /// `name` is null or points to `length` bytes.
    pub(crate) unsafe fn read(self, name: *const sockaddr, length: c_int) -> Result<SocketAddr> {
        required((!name.is_null() && length == self.length()).then_some(()))?;
        Ok(match self {
            Self::V4 => {
                // SAFETY: the length is that of this type.
                let name = unsafe { name.cast::<sockaddr_in>().read_unaligned() };
                SocketAddrV4::new(u32::from_be(name.sin_addr.s_addr).into(), u16::from_be(name.sin_port))
                    .into()
            }
            Self::V6 => {
                // SAFETY: the length is that of this type.
                let name = unsafe { name.cast::<sockaddr_in6>().read_unaligned() };
                let port = u16::from_be(name.sin6_port);
                SocketAddrV6::new(name.sin6_addr.s6_addr.into(), port, 0, name.sin6_scope_id).into()
            }
        })
    }

    /// Like libudt, it does not read `length`, which programs therefore leave unset.
    ///
    /// # Safety
    /// `name` is null or has room for an address of this family. `length` is null or writable.
    pub(crate) unsafe fn write(
        self,
        address: SocketAddr,
        name: *mut sockaddr,
        length: *mut c_int,
    ) -> Result<()> {
        required((!name.is_null() && !length.is_null()).then_some(()))?;
        // SAFETY: neither is null, and the caller vouches for the room.
        unsafe {
            match self {
                Self::V4 => name.cast::<sockaddr_in>().write_unaligned(as_v4(address)),
                Self::V6 => name.cast::<sockaddr_in6>().write_unaligned(as_v6(address)),
            }
            length.write(self.length());
        }
        Ok(())
    }
}

fn as_v4(address: SocketAddr) -> sockaddr_in {
    let ip = match address {
        SocketAddr::V4(address) => *address.ip(),
        SocketAddr::V6(address) => address.ip().to_ipv4_mapped().unwrap_or(Ipv4Addr::UNSPECIFIED),
    };
    sockaddr_in {
        sin_family: AF_INET as _,
        sin_port: address.port().to_be(),
        sin_addr: in_addr { s_addr: ip.to_bits().to_be() },
        sin_zero: [0; 8],
    }
}

fn as_v6(address: SocketAddr) -> sockaddr_in6 {
    let (ip, scope) = match address {
        SocketAddr::V4(address) => (address.ip().to_ipv6_mapped(), 0),
        SocketAddr::V6(address) => (*address.ip(), address.scope_id()),
    };
    sockaddr_in6 {
        sin6_family: AF_INET6 as _,
        sin6_port: address.port().to_be(),
        sin6_flowinfo: 0,
        sin6_addr: in6_addr { s6_addr: ip.octets() },
        sin6_scope_id: scope,
    }
}
