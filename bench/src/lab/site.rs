//! One end of the lab: a place to run programs and open sockets.

use std::ffi::{CString, OsStr};
use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use socket2::SockRef;

use super::namespace::Namespace;
use super::procfs::{self, Protocol, UdpCounters};
use super::{INTERFACE, Lab, PATIENCE, Process, wait_until};

/// The interface at both ends of a private network behind a site.
const LAN: &str = "lan0";
/// As many as `net.core.somaxconn` allows, where the standard library asks for 128. The kernel answers a larger
/// burst with SYN cookies and forgets the connections that do not fit, so a silent client is never accepted.
const BACKLOG: i32 = i32::MAX;

/// A version of IP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// IPv4.
    V4,
    /// IPv6.
    V6,
}

impl Family {
    /// The loopback address, with `port`.
    pub fn loopback(self, port: u16) -> SocketAddr {
        SocketAddr::new(Site::HOST.ip(self), port)
    }
}

/// A network stack with an address of each family.
#[derive(Clone, Debug)]
pub struct Site {
    namespace: Option<Namespace>,
    v4: Ipv4Addr,
    v6: Ipv6Addr,
    hosts: Option<CString>,
}

impl Site {
    /// The caller's own network stack, at its loopback addresses. It needs no privileges.
    pub const HOST: Self =
        Self { namespace: None, v4: Ipv4Addr::LOCALHOST, v6: Ipv6Addr::LOCALHOST, hosts: None };

    /// A new namespace that will be host `number` of the lab's subnets.
    pub(super) fn isolated(number: u8) -> Result<Self> {
        let site = Self {
            namespace: Some(Namespace::new()?),
            v4: Ipv4Addr::new(192, 0, 2, number),
            v6: Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, number.into()),
            hosts: None,
        };
        site.sysctl("net/ipv6/conf/default/accept_dad", "0")?;
        site.sysctl("net/ipv6/conf/default/router_solicitations", "0")?;
        site.run("ip link set lo up")?;
        Ok(site)
    }

    pub(super) fn namespace_path(&self) -> String {
        self.namespace.as_ref().expect("only isolated sites are wired up").path()
    }

    /// The same site, but its programs see `file` as `/etc/hosts`. Nothing else on the machine does.
    pub fn with_hosts_file(&self, file: &Path) -> Result<Self> {
        ensure!(self.namespace.is_some(), "only a lab's sites can have their own hosts file");
        Ok(Self { hosts: Some(CString::new(file.as_os_str().as_bytes())?), ..self.clone() })
    }

    /// The site's address on the wire.
    pub fn ip(&self, family: Family) -> IpAddr {
        match family {
            Family::V4 => self.v4.into(),
            Family::V6 => self.v6.into(),
        }
    }

    /// Puts the site's addresses on `interface`, and waits until the kernel can use them.
    pub fn assign_addresses(&self, interface: &str) -> Result<()> {
        self.run(&format!("ip address add {}/24 dev {interface}", self.v4))?;
        self.run(&format!("ip address add {}/64 dev {interface} nodad", self.v6))?;
        // The kernel acts on a new carrier up to a second late, unless asked about the link. Until then it
        // drops what is sent. The link-local address is the last thing that it sets up.
        wait_until("the link is up", || {
            self.run(&format!("ip link show dev {interface}"))?;
            Ok(self.run(&format!("ip -6 address show dev {interface} -tentative"))?.contains("scope link"))
        })
    }

    /// Sets a kernel parameter, named by its path under `/proc/sys`.
    pub fn sysctl(&self, name: &str, value: &str) -> Result<()> {
        self.enter(|| fs::write(format!("/proc/sys/{name}"), value).context(format!("cannot set {name}")))
    }

    /// Runs `work` in the site. Sockets and threads that it makes stay there afterwards.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        match &self.namespace {
            Some(namespace) => namespace.enter(work),
            None => work(),
        }
    }

    /// A command that will run in the site. Start it with [`Process::spawn`].
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        // Their output is parsed, and must not depend on the user's language.
        command.env("LC_ALL", "C");
        if let Some(namespace) = &self.namespace {
            namespace.confine(&mut command, self.hosts.clone());
        }
        command
    }

    /// A curl command that ignores the user's settings and proxies, and fails on HTTP errors.
    pub fn curl(&self) -> Command {
        let mut command = self.command("curl");
        command.args(["--disable", "--noproxy", "*", "--globoff", "--fail", "--silent", "--show-error"]);
        command
    }

    /// Starts `program` in the site.
    pub fn spawn(
        &self,
        program: impl AsRef<OsStr>,
        arguments: impl IntoIterator<Item: AsRef<OsStr>>,
    ) -> Result<Process> {
        let mut command = self.command(program);
        command.args(arguments);
        Process::spawn(command)
    }

    /// Runs a command line, split at spaces, to its successful end, and returns its output.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        self.spawn(words.next().context("the command line is empty")?, words)?.finish(PATIENCE)
    }

    /// Listens for TCP. Accepting, and I/O on the accepted streams, give up after [`PATIENCE`].
    pub fn listen(&self, address: SocketAddr) -> Result<TcpListener> {
        let listen = || TcpListener::bind(address).context(format!("cannot listen on {address}"));
        let listener = self.enter(listen)?;
        SockRef::from(&listener).listen(BACKLOG)?;
        with_timeouts(listener)
    }

    /// Connects by TCP. I/O on the stream gives up after [`PATIENCE`].
    pub fn connect(&self, address: SocketAddr) -> Result<TcpStream> {
        let connect = || TcpStream::connect(address).context(format!("cannot connect to {address}"));
        with_timeouts(self.enter(connect)?)
    }

    /// Binds a UDP socket. Receiving gives up after [`PATIENCE`].
    pub fn bind_udp(&self, address: SocketAddr) -> Result<UdpSocket> {
        with_timeouts(self.enter(|| UdpSocket::bind(address).context(format!("cannot bind {address}")))?)
    }

    /// Waits until `server` listens on `port`. It sends no probe, which a server would take for a client.
    pub fn wait_for_port(&self, server: &mut Process, protocol: Protocol, port: u16) -> Result<()> {
        server.wait_until_ready(|_| self.is_listening(protocol, port))
    }

    /// Whether anything listens on `port`, at any address.
    pub fn is_listening(&self, protocol: Protocol, port: u16) -> Result<bool> {
        self.enter(|| procfs::is_listening(protocol, port))
    }

    /// The kernel's UDP counters, which AF_XDP traffic does not touch.
    pub fn udp_counters(&self) -> Result<UdpCounters> {
        self.enter(procfs::udp_counters)
    }

    /// Turns this site into a home router, with nftables, and returns a host behind it. The host is at 10.0.0.2
    /// on every such network; bind its sockets to a wildcard.
    pub fn nat_for_new_host(&self) -> Result<Self> {
        let host = Self::isolated(0)?;
        Lab::builder().join(0, (self, LAN), (&host, LAN))?;
        self.run(&format!("ip address add 10.0.0.1/24 dev {LAN}"))?;
        host.run(&format!("ip address add 10.0.0.2/24 dev {LAN}"))?;
        host.run("ip route add default via 10.0.0.1")?;
        self.sysctl("net/ipv4/ip_forward", "1")?;
        // If the router took unsolicited packets itself, its record of them would use up the host's port.
        self.run(&format!(
            "nft table ip router {{ \
               chain outward {{ type nat hook postrouting priority srcnat ; oifname {INTERFACE} masquerade ; }} ; \
               chain inward {{ type filter hook input priority filter ; iifname {INTERFACE} drop ; }} ; \
             }}"
        ))?;
        Ok(host)
    }
}

fn with_timeouts<S: std::os::fd::AsFd>(socket: S) -> Result<S> {
    SockRef::from(&socket).set_read_timeout(Some(PATIENCE))?;
    SockRef::from(&socket).set_write_timeout(Some(PATIENCE))?;
    Ok(socket)
}
