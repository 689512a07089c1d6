//! The kernel's UDP sockets, with segmentation offload in both directions.

mod message;
mod receiver;
mod sender;

use std::collections::HashSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};

use longhaul_proto::{Ecn, Path};
pub(super) use receiver::Receiver;
pub(super) use sender::Sender;
use socket2::{Domain, Type};

use crate::buffer::Packet;
use crate::net::ip::Service;
use crate::sys::{get_option, set_buffer_sizes, set_option};

/// Holds what arrives at 10 Gbit/s while a worker is off its core for several milliseconds.
pub const BUFFER_BYTES: usize = 16 << 20;
/// Data packets wait while this many are queued; control packets are dropped at twice as many.
const QUEUE: usize = 1024;

/// A bound socket that has yet to reach its worker.
pub(crate) struct Bound {
    socket: socket2::Socket,
    address: SocketAddr,
    service: Service,
}

impl Bound {
    /// `shared` lets the sockets of several workers have the same address. `[::]` takes IPv4 as well.
    pub(crate) fn new(address: SocketAddr, service: Service, shared: bool) -> io::Result<Self> {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        socket.set_reuse_port(shared)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        Self::configure(&socket, address, service)?;
        socket.bind(&address.into())?;
        let address = socket.local_addr()?.as_socket().unwrap_or(address);
        Ok(Self { socket, address, service })
    }

    /// Takes over an application's socket, and binds it if it has no port yet.
    pub(crate) fn adopt(socket: UdpSocket, service: Service) -> io::Result<Self> {
        let (address, socket) = (socket.local_addr()?, socket2::Socket::from(socket));
        if socket.r#type()? != Type::DGRAM {
            return Err(io::Error::from_raw_os_error(libc::EPROTOTYPE));
        }
        Self::configure(&socket, address, service)?;
        if address.port() == 0 {
            socket.bind(&address.into())?;
        }
        let address = socket.local_addr()?.as_socket().unwrap_or(address);
        Ok(Self { socket, address, service })
    }

    fn configure(socket: &socket2::Socket, address: SocketAddr, service: Service) -> io::Result<()> {
        let fd = socket.as_fd();
        socket.set_nonblocking(true)?;
        set_buffer_sizes(fd, BUFFER_BYTES, BUFFER_BYTES);
        // Kernels before 5.0 lack it, and then deliver datagrams one by one.
        _ = set_option(fd, libc::SOL_UDP, libc::UDP_GRO, 1);
        set_option(fd, libc::IPPROTO_IP, libc::IP_RECVTOS, 1)?;
        if address.is_ipv4() {
            set_option(fd, libc::IPPROTO_IP, libc::IP_PKTINFO, address.ip().is_unspecified().into())?;
        } else {
            set_option(fd, libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1)?;
            set_option(fd, libc::IPPROTO_IPV6, libc::IPV6_RECVTCLASS, 1)?;
        }
        if service == Service::Tunnel {
            set_option(fd, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_PROBE)?;
            if address.is_ipv6() {
                set_option(fd, libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_PROBE)?;
            }
        } else {
            set_option(fd, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DONT)?;
        }
        Ok(())
    }

    pub(crate) fn resize_buffers(&self, send: usize, receive: usize) {
        set_buffer_sizes(self.socket.as_fd(), send, receive);
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(crate) fn service(&self) -> Service {
        self.service
    }
}

struct Queued {
    path: Path,
    ecn: Ecn,
    datagram: Packet,
}

/// A worker's socket, and the datagrams that wait for it.
pub(crate) struct Socket {
    bound: Bound,
    pub(super) readable: bool,
    queue: Vec<Queued>,
    /// Where segmentation has failed. That depends on the route: IPsec refuses it, and so do some devices.
    unsegmented: HashSet<IpAddr>,
}

impl Socket {
    pub(crate) fn new(bound: Bound) -> Self {
        Self { bound, readable: false, queue: Vec::new(), unsegmented: HashSet::new() }
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.bound.address
    }

    pub(super) fn service(&self) -> Service {
        self.bound.service
    }

    pub(super) fn is_idle(&self) -> bool {
        self.queue.is_empty()
    }

    pub(super) fn room(&self) -> usize {
        QUEUE.saturating_sub(self.queue.len())
    }

    pub(super) fn enqueue(&mut self, path: Path, ecn: Ecn, datagram: Packet) -> bool {
        let fits = self.queue.len() < 2 * QUEUE;
        if fits {
            self.queue.push(Queued { path, ecn, datagram });
        }
        fits
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bound.socket.as_fd()
    }
}

/// Whether a socket bound to `bound` receives what is sent to `local`.
pub(crate) fn covers(bound: SocketAddr, local: SocketAddr) -> bool {
    let is_wildcard = bound.ip().is_unspecified() && (bound.is_ipv6() || local.is_ipv4());
    bound.port() == local.port() && (is_wildcard || bound.ip() == local.ip())
}

/// The source address and MTU that the kernel would use from `bound` to `remote`. Nothing is sent.
pub(super) fn find_path(bound: SocketAddr, remote: SocketAddr) -> io::Result<(Path, usize)> {
    let (any, level, option) = match remote {
        SocketAddr::V4(_) => (IpAddr::from(Ipv4Addr::UNSPECIFIED), libc::IPPROTO_IP, libc::IP_MTU),
        SocketAddr::V6(_) => (IpAddr::from(Ipv6Addr::UNSPECIFIED), libc::IPPROTO_IPV6, libc::IPV6_MTU),
    };
    let mut source = if covers(bound, (any, bound.port()).into()) { (any, 0).into() } else { bound };
    if source.is_ipv4() != remote.is_ipv4() {
        return Err(io::Error::other(format!("{bound} and {remote} are of different IP versions")));
    }
    source.set_port(0);
    let probe = UdpSocket::bind(source)?;
    probe.connect(remote)?;
    let mut local = probe.local_addr()?;
    local.set_port(bound.port());
    Ok((Path { local, remote: probe.peer_addr()? }, get_option(probe.as_fd(), level, option)? as usize))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::buffer::{Layout, Memory, Pool};
    use crate::counters::Counters;
    use crate::net::RxBatch;

    fn socket(address: &str) -> Socket {
        Socket::new(Bound::new(address.parse().unwrap(), Service::Tunnel, false).unwrap())
    }

    /// Sends datagrams of `sizes` over loopback, and checks that exactly those arrive, each with its ECN field.
    fn exchange(from: &str, to: &str, dialled: &str, sizes: &[usize]) {
        let (mut from, to) = (socket(from), socket(to));
        let remote = SocketAddr::new(dialled.parse().unwrap(), to.address().port());
        let (path, _) = find_path(from.address(), remote).unwrap();
        let sent: Vec<Vec<u8>> =
            sizes.iter().zip(0..).map(|(&size, n)| (0..size).map(|i| (i + n) as u8).collect()).collect();
        let ecn = |index: usize| if index % 40 < 37 { Ecn::Ect0 } else { Ecn::NotEct };
        for (index, datagram) in sent.iter().enumerate() {
            assert!(from.enqueue(path, ecn(index), Packet::on_heap(datagram)));
        }
        assert!(!Sender::default().flush(&mut from, &Counters::default()));

        let pool = Pool::new(Memory::new(Layout::plain(2048, 4096)).unwrap());
        let (mut receiver, mut batch) = (Receiver::new(&pool), RxBatch::default());
        while batch.len() < sent.len() {
            let mut readable = [nix::poll::PollFd::new(to.as_fd(), nix::poll::PollFlags::POLLIN)];
            assert_eq!(nix::poll::poll(&mut readable, 10_000u16), Ok(1));
            receiver.receive(&to, &pool, &mut batch);
        }
        let received: Vec<_> = batch.drain().map(Result::unwrap).collect();
        assert!(received.iter().all(|one| one.path == Path { local: remote, remote: path.local }));
        assert!(received.iter().enumerate().all(|(index, one)| one.ecn == ecn(index)));
        assert_eq!(received.iter().map(|one| one.datagram.to_vec()).collect::<Vec<_>>(), sent);
    }

    #[test]
    fn datagrams_keep_their_boundaries_whatever_was_merged() {
        let sizes =
            [&[1472; 50][..], &[100], &[1200; 9], &[20; 70], &[1472, 1472, 5000, 1, 1300, 1300, 7]].concat();
        exchange("127.0.0.1:0", "127.0.0.1:0", "127.0.0.1", &sizes);
    }

    /// The kernel answers segmented UDP-Lite with the same `EIO` as a device that cannot segment.
    #[test]
    fn datagrams_leave_one_by_one_where_segmentation_fails() {
        let lite = || socket2::Socket::new(Domain::IPV4, Type::DGRAM, Some(libc::IPPROTO_UDPLITE.into()));
        let (Ok(from), Ok(to)) = (lite(), lite()) else {
            return eprintln!("SKIPPED: the kernel has no UDP-Lite");
        };
        let [from, to] = [from, to].map(|socket| {
            socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
            UdpSocket::from(socket)
        });
        let path = Path { local: from.local_addr().unwrap(), remote: to.local_addr().unwrap() };
        let mut from = Socket::new(Bound::adopt(from, Service::Plain).unwrap());
        assert!((0..3).all(|byte| from.enqueue(path, Ecn::NotEct, Packet::on_heap(&[byte; 1000]))));
        assert!(!Sender::default().flush(&mut from, &Counters::default()));

        assert!(from.unsegmented.contains(&path.remote.ip()));
        for byte in 0..3 {
            let mut datagram = [9; 2000];
            assert_eq!((to.recv(&mut datagram).unwrap(), datagram[0]), (1000, byte));
        }
    }

    #[test]
    fn wildcard_sockets_learn_the_address_that_was_dialled() {
        exchange("0.0.0.0:0", "0.0.0.0:0", "127.0.0.9", &[1000; 3]);
        exchange("[::]:0", "[::]:0", "127.0.0.9", &[1000; 3]);
        exchange("[::]:0", "[::]:0", "::1", &[1000; 3]);
    }
}
