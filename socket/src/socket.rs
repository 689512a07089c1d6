//! A socket's calls: setting up, sending and receiving, and closing.

use std::fmt;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use longhaul_datapath::socket::{Endpoint, Notice, Readiness, Refusal, Source};
use longhaul_proto::{Failure, udt};

use crate::wait::{deadline, lock, wait_for};
use crate::{Error, ErrorCode, Events, Kind, Options, Result, Setting, Stack, Statistics, Status};

/// Large enough to make system calls cheap, and small enough to stay in cache.
const FILE_BLOCK: u64 = 256 * 1024;

/// How a message is delivered. By default it is reliable, and may overtake earlier ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delivery {
    /// For how long after its first packet has left its losses are repaired. Each packet is sent at least once.
    pub ttl: Option<Duration>,
    /// Whether it waits until all earlier messages have been delivered or given up.
    pub in_order: bool,
}

/// How long a call may wait.
#[derive(Clone, Copy)]
enum Timeout {
    NonBlocking,
    Until(Instant),
    Unlimited,
}

impl Timeout {
    fn new(blocks: bool, timeout: Option<Duration>) -> Self {
        if blocks { deadline(timeout).map_or(Self::Unlimited, Self::Until) } else { Self::NonBlocking }
    }
}

/// A UDT socket. Like a BSD socket, it becomes a listener or a connection by the calls made on it.
///
/// Every method takes `&self`, so threads can share it. Dropping it is [`close`](Self::close).
pub struct Socket {
    pub(crate) endpoint: Endpoint,
    kind: Kind,
    /// Also held across each step of the lifecycle, but never while waiting for a peer.
    pub(crate) options: Mutex<Options>,
    stack: Stack,
}

impl Stack {
    /// A new socket on this stack.
    pub fn socket(&self, kind: Kind) -> Socket {
        self.socket_with(kind, Options::with_congestion(self.congestion.clone()))
    }

    /// A new socket that starts with the [`options`](Socket::options) of another.
    pub fn socket_with(&self, kind: Kind, options: Options) -> Socket {
        let endpoint = self.host.endpoint();
        endpoint.set_cap(options.cap());
        Socket::from_endpoint(self.clone(), endpoint, kind, options)
    }
}

impl Socket {
    /// A new socket on [`Stack::global`]. The address that it binds or connects to decides its IP version.
    pub fn new(kind: Kind) -> Result<Self> {
        Ok(Stack::global()?.socket(kind))
    }

    fn from_endpoint(stack: Stack, endpoint: Endpoint, kind: Kind, options: Options) -> Self {
        Self { endpoint, kind, options: Mutex::new(options), stack }
    }

    /// `None` in a child of `fork`, where an inherited socket is as good as closed.
    pub(crate) fn own_endpoint(&self) -> Option<&Endpoint> {
        self.stack.owner.is_current().then_some(&self.endpoint)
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
        self.own_endpoint().map_or(Status::Closed, |endpoint| Status::from_engine(endpoint.status()))
    }

    /// `UDT_EVENT`: what it is ready for now.
    pub fn events(&self) -> Events {
        self.own_endpoint().map_or(Events::all(), |endpoint| Events::from_readiness(endpoint.readiness()))
    }

    /// The options as they are now.
    pub fn options(&self) -> Options {
        self.own_endpoint().map_or_else(Options::default, |_| lock(&self.options).clone())
    }

    /// Changes an option. Accepted sockets start with their listener's.
    pub fn set(&self, setting: Setting) -> Result<()> {
        let (mut options, status) = self.lock_open()?;
        options.apply(setting, status)?;
        if status == Status::Listening {
            self.endpoint.revise(options.profile(self.kind));
        }
        self.endpoint.set_cap(options.cap());
        Ok(())
    }

    /// How every call starts: it fails on a closed socket.
    pub(crate) fn lock_open(&self) -> Result<(MutexGuard<'_, Options>, Status)> {
        let endpoint = self.own_endpoint().ok_or_else(|| Error::inherited(ErrorCode::InvalidSocket))?;
        let options = lock(&self.options);
        match Status::from_engine(endpoint.status()) {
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
        match self.lock_open()? {
            (options, Status::Init) => self.bind_port(&options, source),
            _ => Err(ErrorCode::AlreadyBound.into()),
        }
    }

    fn bind_port(&self, options: &Options, source: Source) -> Result<()> {
        self.endpoint
            .bind(options.binding(source))
            .map_err(|cause| Error::caused(ErrorCode::UdpSocket, cause))
    }

    /// Accepts clients, and refuses them while `backlog` wait for [`accept`](Self::accept). Further calls have
    /// no effect.
    pub fn listen(&self, backlog: usize) -> Result<()> {
        let (options, status) = self.lock_open()?;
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
            let (options, status) = self.lock_open()?;
            let code = match self.endpoint.accept() {
                Some(endpoint) => {
                    endpoint.set_cap(options.cap());
                    return Ok(Self::from_endpoint(self.stack.clone(), endpoint, self.kind, options.clone()));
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
        let (options, status) = self.lock_open()?;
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
                self.bind_port(&options, Source::Address(SocketAddr::new(any, 0)))?;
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

    pub(crate) fn connect_outcome(&self) -> Result<()> {
        match self.status() {
            Status::Connected | Status::Broken => Ok(()),
            _ => Err(self.take_error().unwrap_or(ErrorCode::ConnectionSetup.into())),
        }
    }

    /// Why the last attempt to connect failed, once.
    pub fn take_error(&self) -> Option<Error> {
        self.own_endpoint()?.take_connect_failure().map(|failure| match failure {
            Failure::Unanswered => ErrorCode::NoServer.into(),
            _ => ErrorCode::Rejected.into(),
        })
    }

    /// Queues as much of `bytes` as fits the send buffer, and returns how much that was.
    pub fn send(&self, bytes: &[u8]) -> Result<usize> {
        self.send_within(self.send_timeout(Kind::Stream)?, bytes, None)
    }

    /// Takes what has arrived, as far as it fits. Returns 0 once the peer has closed or finished and all that it
    /// sent has been read; any other end is [`ErrorCode::ConnectionLost`].
    pub fn recv(&self, buffer: &mut [u8]) -> Result<usize> {
        self.receive_within(self.receive_timeout(Kind::Stream)?, buffer)
    }

    /// Queues `message` whole or not at all. An empty one is not sent.
    pub fn send_message(&self, message: &[u8], delivery: Delivery) -> Result<()> {
        self.send_within(self.send_timeout(Kind::Messages)?, message, Some(delivery)).map(drop)
    }

    /// Takes one message, discards what of it does not fit, and returns the length kept. The end is as for
    /// [`recv`](Self::recv).
    pub fn recv_message(&self, buffer: &mut [u8]) -> Result<usize> {
        self.receive_within(self.receive_timeout(Kind::Messages)?, buffer)
    }

    /// Ends our direction after what was sent, and goes on receiving.
    ///
    /// Only Longhaul understands a half-close. With any other peer the whole connection is closed instead, once
    /// that peer has had nothing to send for 5 s.
    pub fn finish(&self) -> Result<()> {
        drop(self.lock_open()?);
        self.endpoint.finish().map_err(|refusal| Error::refused(refusal, ErrorCode::SendWouldBlock))
    }

    /// Succeeds once the peer has acknowledged everything, and fails if the connection ends first. It blocks as
    /// sending does.
    pub fn wait_delivered(&self) -> Result<()> {
        let timeout = self.send_timeout(self.kind())?;
        let interest = Readiness::DELIVERED | Readiness::ERROR;
        self.retry_until_ready(timeout, interest, ErrorCode::SendWouldBlock, || {
            self.endpoint.check_delivered()
        })
    }

    /// `UDT_SNDDATA`: bytes that were sent and are not yet acknowledged.
    pub fn unacknowledged(&self) -> usize {
        self.own_endpoint().map_or(0, Endpoint::unacknowledged)
    }

    /// `UDT_RCVDATA`: bytes that can be received now.
    pub fn unread(&self) -> usize {
        self.own_endpoint().map_or(0, Endpoint::unread)
    }

    /// Sends `size` bytes of `file` from `offset` on, or up to its end, and returns how many. It always blocks.
    ///
    /// `offset` advances with what is queued, even if the call then fails.
    pub fn send_file(&self, file: &mut (impl Read + Seek), offset: &mut u64, size: u64) -> Result<u64> {
        self.send_timeout(Kind::Stream)?;
        self.send_within(Timeout::Unlimited, &[], None)?;
        file.seek(SeekFrom::Start(*offset)).map_err(|cause| Error::caused(ErrorCode::ReadOffset, cause))?;
        let start = *offset;
        let mut file = file.take(size);
        let mut block = vec![0; size.min(FILE_BLOCK) as usize];
        loop {
            let mut rest = match file.read(&mut block) {
                Ok(0) => return Ok(*offset - start),
                Ok(len) => &block[..len],
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => continue,
                Err(cause) => return Err(Error::caused(ErrorCode::Read, cause)),
            };
            while !rest.is_empty() {
                let sent = self.send_within(Timeout::Unlimited, rest, None)?;
                rest = &rest[sent..];
                *offset += sent as u64;
            }
        }
    }

    /// Receives exactly `size` bytes into `file` from `offset` on, and returns that number. It always blocks.
    ///
    /// `offset` advances with what is written. If writing fails, the peer's next send fails with
    /// [`ErrorCode::Peer`].
    pub fn recv_file(&self, file: &mut (impl Write + Seek), offset: &mut u64, size: u64) -> Result<u64> {
        self.receive_timeout(Kind::Stream)?;
        self.receive_within(Timeout::Unlimited, &mut [])?;
        let give_up = |code, cause| {
            self.endpoint.notify(Notice::PeerError);
            Error::caused(code, cause)
        };
        file.seek(SeekFrom::Start(*offset)).map_err(|cause| give_up(ErrorCode::WriteOffset, cause))?;
        let mut left = size;
        let mut block = vec![0; size.min(FILE_BLOCK) as usize];
        while left > 0 {
            let len = self.receive_within(Timeout::Unlimited, &mut block[..left.min(FILE_BLOCK) as usize])?;
            if len == 0 {
                return Err(Error::caused(ErrorCode::ConnectionLost, io::ErrorKind::UnexpectedEof));
            }
            file.write_all(&block[..len]).map_err(|cause| give_up(ErrorCode::Write, cause))?;
            left -= len as u64;
            *offset += len as u64;
        }
        file.flush().map_err(|cause| give_up(ErrorCode::Write, cause))?;
        Ok(size)
    }

    fn require_kind(&self, kind: Kind) -> Result<()> {
        match self.kind() {
            own if own == kind => Ok(()),
            Kind::Stream => Err(ErrorCode::IsStream.into()),
            Kind::Messages => Err(ErrorCode::IsMessages.into()),
        }
    }

    fn send_timeout(&self, kind: Kind) -> Result<Timeout> {
        let (options, _) = self.lock_open()?;
        self.require_kind(kind)?;
        Ok(Timeout::new(options.blocking_send, options.send_timeout))
    }

    fn receive_timeout(&self, kind: Kind) -> Result<Timeout> {
        let (options, _) = self.lock_open()?;
        self.require_kind(kind)?;
        Ok(Timeout::new(options.blocking_receive, options.receive_timeout))
    }

    fn send_within(&self, timeout: Timeout, bytes: &[u8], message: Option<Delivery>) -> Result<usize> {
        let message = message.map(|Delivery { ttl, in_order }| udt::Delivery { ttl, in_order });
        self.retry_until_ready(timeout, Readiness::WRITE, ErrorCode::SendWouldBlock, || {
            self.endpoint.send(bytes, message)
        })
    }

    fn receive_within(&self, timeout: Timeout, buffer: &mut [u8]) -> Result<usize> {
        self.retry_until_ready(timeout, Readiness::READ, ErrorCode::ReceiveWouldBlock, || {
            self.endpoint.receive(buffer)
        })
    }

    fn retry_until_ready<T>(
        &self,
        timeout: Timeout,
        interest: Readiness,
        would_block: ErrorCode,
        mut attempt: impl FnMut() -> Result<T, Refusal>,
    ) -> Result<T> {
        loop {
            let deadline = match (attempt(), timeout) {
                (Err(Refusal::WouldBlock), Timeout::Until(deadline)) => Some(deadline),
                (Err(Refusal::WouldBlock), Timeout::Unlimited) => None,
                (outcome, _) => return outcome.map_err(|refusal| Error::refused(refusal, would_block)),
            };
            if !wait_for(&self.endpoint, interest, deadline) {
                return Err(ErrorCode::TimedOut.into());
            }
        }
    }

    /// Closes the socket, and makes calls that other threads are blocked in fail.
    ///
    /// Data is still sent for up to [`Setting::Linger`]; after that the connection is reset. With
    /// [`Setting::BlockingSend`] the call waits for this, and otherwise it happens in the background.
    /// To learn whether the data got through, call [`wait_delivered`](Self::wait_delivered) first.
    pub fn close(&self) -> Result<()> {
        let (options, status) = self.lock_open()?;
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
        drop(self.lock_open()?);
        self.endpoint.local_addr().ok_or(ErrorCode::NotBound.into())
    }

    /// The peer's address. It stays known after the connection has broken.
    pub fn peer_addr(&self) -> Result<SocketAddr> {
        drop(self.lock_open()?);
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
        match self.lock_open()?.1 {
            Status::Connected => Ok(Statistics::from_engine(&self.endpoint.statistics(restart))),
            Status::Broken => Err(ErrorCode::ConnectionLost.into()),
            _ => Err(ErrorCode::NotConnected.into()),
        }
    }
}

impl Read for &Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(self.recv(buffer)?)
    }
}

impl Write for &Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(self.send(bytes)?)
    }

    /// Nothing is held back, so there is nothing to do. It is [`Socket::close`] that waits for delivery.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self).read(buffer)
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&*self).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        (&*self).flush()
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
            .field("local", &self.own_endpoint().and_then(Endpoint::local_addr))
            .field("peer", &self.own_endpoint().and_then(Endpoint::peer_addr))
            .finish()
    }
}
