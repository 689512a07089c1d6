//! Why the datapath, or a part of it, could not start.

use std::io;
use std::net::SocketAddr;

/// Each message is one line with the cause and, where there is one, the remedy.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The interface that was named cannot be used.
    #[error("{0}")]
    Interface(String),
    /// XDP, or one mode of it, was demanded and cannot be had.
    #[error("cannot use the configured datapath: {0} (datapath = \"auto\" would fall back to UDP)")]
    Xdp(String),
    /// An address could not be bound.
    #[error("cannot listen on {protocol} {address}: {cause}{}", bind_remedy(cause))]
    Bind {
        /// `TCP` or `UDP`.
        protocol: &'static str,
        /// The address.
        address: SocketAddr,
        /// The system's error.
        cause: io::Error,
    },
    /// A worker could not be pinned.
    #[error("cannot pin a worker to core {0}; list in `cores` only those that this process may use")]
    Pin(usize),
    /// Memory, descriptors or threads ran out.
    #[error("cannot start the datapath: {0}")]
    Resources(io::Error),
}

fn bind_remedy(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::AddrInUse => "; stop the program that has the port, or choose another",
        io::ErrorKind::AddrNotAvailable => "; use an address of this machine, or 0.0.0.0",
        // A low port gives EACCES. Only asking for a transparent socket gives this.
        _ if cause.raw_os_error() == Some(libc::EPERM) => {
            "; transparent proxying needs CAP_NET_ADMIN or CAP_NET_RAW"
        }
        io::ErrorKind::PermissionDenied => "; use a port from 1024 on, or grant CAP_NET_BIND_SERVICE",
        _ => "",
    }
}
