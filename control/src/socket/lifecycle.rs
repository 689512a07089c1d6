//! A socket's way from creation to close.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::{Mutex, MutexGuard};

use longhaul_datapath::socket::{Endpoint, Readiness, Source};
use longhaul_proto::Failure;

use super::wait::{lock, wait_for};
use super::{Error, ErrorCode, Events, Kind, Options, Result, Setting, Stack, Statistics, Status};

/// A UDT socket. Like a BSD socket, it becomes a listener or a connection by the calls made on it.
///
/// Every method takes `&self`, so threads can share it. Dropping it is [`close`](Self::close).
pub struct Socket {
    pub(super) endpoint: Endpoint,
    kind: Kind,
    /// Also held across each step of the lifecycle, but never while waiting for a peer.
    pub(super) options: Mutex<Options>,
    stack: Stack,
}

impl Socket {
    /// A new socket on [`Stack::global`]. The address that it binds or connects to decides its IP version.
    pub fn new(kind: Kind) -> Result<Self> {
        Ok(Stack::global()?.socket(kind))
    }

    pub(super) fn over(stack: Stack, endpoint: Endpoint, kind: Kind, options: Options) -> Self {
        Self { endpoint, kind, options: Mutex::new(options), stack }
    }

    /// A positive number below 2^31 that tells it from the process's other sockets.
    pub fn id(&self) -> u32 {
        self.endpoint.id()
    }

    /// Whether it carries a stream or messages.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// `UDT_STATE`.
    pub fn status(&self) -> Status {
        Status::from_engine(self.endpoint.status())
    }

    /// `UDT_EVENT`: what it is ready for now.
    pub fn events(&self) -> Events {
        Events::from_readiness(self.endpoint.readiness())
    }

    /// The options as they are now.
    pub fn options(&self) -> Options {
        lock(&self.options).clone()
    }

    /// Changes an option. Accepted sockets start with their listener's.
    pub fn set(&self, setting: Setting) -> Result<()> {
        let (mut options, status) = self.begin()?;
        options.apply(setting, status)?;
        if status == Status::Listening {
            self.endpoint.revise(options.profile(self.kind));
        }
        self.endpoint.set_cap(options.cap());
        Ok(())
    }

    /// How every call starts: it fails on a closed socket.
    pub(super) fn begin(&self) -> Result<(MutexGuard<'_, Options>, Status)> {
        let options = lock(&self.options);
        match self.status() {
            Status::Closing | Status::Closed => Err(ErrorCode::InvalidSocket.into()),
            status => Ok((options, status)),
        }
    }

    /// Takes a UDP port, or shares one with other sockets as [`Setting::ReuseAddress`] allows. Port 0 always
    /// takes a new one. `[::]` serves IPv4 as well.
    pub fn bind(&self, address: SocketAddr) -> Result<()> {
        self.bind_once(Source::Address(address))
    }

    /// Takes over an existing UDP socket, such as one that has already opened a hole in a NAT.
    pub fn bind_udp(&self, socket: UdpSocket) -> Result<()> {
        self.bind_once(Source::Socket(socket))
    }

    fn bind_once(&self, source: Source) -> Result<()> {
        match self.begin()? {
            (options, Status::Init) => self.take_port(&options, source),
            _ => Err(ErrorCode::AlreadyBound.into()),
        }
    }

    fn take_port(&self, options: &Options, source: Source) -> Result<()> {
        self.endpoint
            .bind(options.binding(source))
            .map_err(|cause| Error::caused(ErrorCode::UdpSocket, cause))
    }

    /// Accepts clients, and refuses them while `backlog` wait for [`accept`](Self::accept). Further calls have
    /// no effect.
    pub fn listen(&self, backlog: usize) -> Result<()> {
        let (options, status) = self.begin()?;
        let code = match status {
            Status::Listening => return Ok(()),
            Status::Init => ErrorCode::NotBound,
            _ if options.rendezvous => ErrorCode::RendezvousCannotListen,
            Status::Opened if backlog == 0 => return Err(Error::invalid("the backlog cannot be zero")),
            Status::Opened if self.endpoint.listen(options.profile(self.kind), backlog) => return Ok(()),
            Status::Opened => ErrorCode::DuplicateListener,
            _ => ErrorCode::AlreadyConnected,
        };
        Err(code.into())
    }

    /// The next connection. It blocks as [`Setting::BlockingReceive`] says, and has no timeout.
    pub fn accept(&self) -> Result<Self> {
        loop {
            let (options, status) = self.begin()?;
            let code = match self.endpoint.accept() {
                Some(endpoint) => {
                    endpoint.set_cap(options.cap());
                    return Ok(Self::over(self.stack.clone(), endpoint, self.kind, options.clone()));
                }
                None if options.rendezvous => ErrorCode::RendezvousCannotListen,
                None if status != Status::Listening => ErrorCode::NotListening,
                None if !options.blocking_receive => ErrorCode::ReceiveWouldBlock,
                None => {
                    drop(options);
                    wait_for(&self.endpoint, Readiness::READ, None);
                    continue;
                }
            };
            return Err(code.into());
        }
    }

    /// Connects to a listener, trying for 5 s, or with [`Setting::Rendezvous`] to a peer that does the same,
    /// trying for 30 s. After a failure it may be called again.
    ///
    /// Without [`Setting::BlockingReceive`] it returns at once. The socket then becomes writable on success,
    /// and on failure reports [`Events::ERROR`] until [`take_error`](Self::take_error) is called.
    pub fn connect(&self, remote: SocketAddr) -> Result<()> {
        let (options, status) = self.begin()?;
        match status {
            Status::Init if options.rendezvous => return Err(ErrorCode::RendezvousNotBound.into()),
            Status::Init | Status::Opened if remote.port() == 0 => {
                return Err(Error::invalid("the peer's port cannot be 0"));
            }
            Status::Init => {
                let any = if remote.is_ipv4() {
                    Ipv4Addr::UNSPECIFIED.into()
                } else {
                    Ipv6Addr::UNSPECIFIED.into()
                };
                self.take_port(&options, Source::Address(SocketAddr::new(any, 0)))?;
            }
            Status::Opened => {}
            _ => return Err(ErrorCode::AlreadyConnected.into()),
        }
        self.endpoint
            .connect(remote, options.profile(self.kind), options.rendezvous)
            .map_err(|cause| Error::caused(ErrorCode::ConnectionSetup, cause))?;
        if !options.blocking_receive {
            return Ok(());
        }
        drop(options);
        wait_for(&self.endpoint, Readiness::SETTLED, None);
        self.connect_outcome()
    }

    pub(super) fn connect_outcome(&self) -> Result<()> {
        match self.status() {
            Status::Connected | Status::Broken => Ok(()),
            _ => Err(self.take_error().unwrap_or(ErrorCode::ConnectionSetup.into())),
        }
    }

    /// Why the last attempt to connect failed, once.
    pub fn take_error(&self) -> Option<Error> {
        self.endpoint.take_connect_failure().map(|failure| match failure {
            Failure::Unanswered => ErrorCode::NoServer.into(),
            _ => ErrorCode::Rejected.into(),
        })
    }

    /// Closes the socket, and makes calls that other threads are blocked in fail.
    ///
    /// Data is still sent for up to [`Setting::Linger`]; after that the connection is reset. With
    /// [`Setting::BlockingSend`] the call waits for this, and otherwise it happens in the background.
    /// To learn whether the data got through, call [`wait_delivered`](Self::wait_delivered) first.
    pub fn close(&self) -> Result<()> {
        let (options, status) = self.begin()?;
        self.endpoint.close(options.linger);
        // Without a connection only the port is to be released, which takes no time.
        let waits = options.blocking_send || matches!(status, Status::Opened | Status::Listening);
        drop(options);
        if waits {
            wait_for(&self.endpoint, Readiness::SETTLED, None);
        }
        Ok(())
    }

    /// The bound address. Once connected, its IP address is the one that the peer sees, which behind a NAT is
    /// the NAT's.
    pub fn local_addr(&self) -> Result<SocketAddr> {
        drop(self.begin()?);
        self.endpoint.local_addr().ok_or(ErrorCode::NotBound.into())
    }

    /// The peer's address. It stays known after the connection has broken.
    pub fn peer_addr(&self) -> Result<SocketAddr> {
        drop(self.begin()?);
        self.endpoint.peer_addr().ok_or(ErrorCode::NotConnected.into())
    }

    /// `perfmon`: what the connection has done and measured.
    pub fn statistics(&self) -> Result<Statistics> {
        self.sample(false)
    }

    /// Like [`statistics`](Self::statistics), and starts a new interval for the recent counts and rates.
    pub fn take_statistics(&self) -> Result<Statistics> {
        self.sample(true)
    }

    fn sample(&self, restart: bool) -> Result<Statistics> {
        match self.begin()?.1 {
            Status::Connected => Ok(Statistics::from_engine(&self.endpoint.statistics(restart))),
            Status::Broken => Err(ErrorCode::ConnectionLost.into()),
            _ => Err(ErrorCode::NotConnected.into()),
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        _ = self.close();
    }
}

impl fmt::Debug for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Socket")
            .field("kind", &self.kind)
            .field("status", &self.status())
            .field("local", &self.endpoint.local_addr())
            .field("peer", &self.endpoint.peer_addr())
            .finish()
    }
}
