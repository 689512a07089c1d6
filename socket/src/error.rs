//! UDT4's error codes.

use std::{fmt, io};

use longhaul_datapath::socket::Refusal;
use longhaul_proto::Failure;

/// The result of a socket call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong. `code as i32` is UDT4's number, and each variant gives UDT4's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::FromRepr, thiserror::Error)]
#[non_exhaustive]
#[repr(i32)]
pub enum ErrorCode {
    /// `ECONNSETUP`
    #[error("the connection could not be set up")]
    ConnectionSetup = 1000,
    /// `ENOSERVER`
    #[error("nothing answers at that address; check it, and that UDP is let through")]
    NoServer = 1001,
    /// `ECONNREJ`
    #[error("the peer refused the connection; its backlog is full, or its socket is of the other kind")]
    Rejected = 1002,
    /// `ESOCKFAIL`
    #[error("the UDP socket could not be set up")]
    UdpSocket = 1003,
    /// `ESECFAIL`. Never returned: a forged answer is ignored, and so cannot end an attempt.
    #[error("the connection attempt was given up for security")]
    Security = 1004,
    /// `ECONNFAIL`. The heading of its group, never returned.
    #[error("the connection failed")]
    ConnectionFailure = 2000,
    /// `ECONNLOST`
    #[error("the connection has ended")]
    ConnectionLost = 2001,
    /// `ENOCONN`
    #[error("the socket is not connected")]
    NotConnected = 2002,
    /// `ERESOURCE`
    #[error("a system resource is unavailable")]
    Resource = 3000,
    /// `ETHREAD`
    #[error("a thread could not be started")]
    Thread = 3001,
    /// `ENOBUF`
    #[error("there is not enough memory")]
    NoMemory = 3002,
    /// `EFILE`. The heading of its group, never returned.
    #[error("the file could not be used")]
    File = 4000,
    /// `EINVRDOFF`
    #[error("the file cannot be read from that offset")]
    ReadOffset = 4001,
    /// `ERDPERM`
    #[error("the file could not be read")]
    Read = 4002,
    /// `EINVWROFF`
    #[error("the file cannot be written at that offset")]
    WriteOffset = 4003,
    /// `EWRPERM`
    #[error("the file could not be written")]
    Write = 4004,
    /// `EINVOP`. The heading of its group, never returned.
    #[error("the socket does not support this in its present state")]
    InvalidOperation = 5000,
    /// `EBOUNDSOCK`
    #[error("the socket is already bound; do this before bind and connect")]
    AlreadyBound = 5001,
    /// `ECONNSOCK`
    #[error("the socket is already connected, connecting or listening")]
    AlreadyConnected = 5002,
    /// `EINVPARAM`
    #[error("a parameter is invalid")]
    InvalidParameter = 5003,
    /// `EINVSOCK`
    #[error("the socket is closed")]
    InvalidSocket = 5004,
    /// `EUNBOUNDSOCK`
    #[error("the socket is not bound; call bind first")]
    NotBound = 5005,
    /// `ENOLISTEN`
    #[error("the socket is not listening; call listen first")]
    NotListening = 5006,
    /// `ERDVNOSERV`
    #[error("a rendezvous socket cannot listen or accept; both sides call connect")]
    RendezvousCannotListen = 5007,
    /// `ERDVUNBOUND`
    #[error("a rendezvous socket must be bound before it connects")]
    RendezvousNotBound = 5008,
    /// `ESTREAMILL`
    #[error("a stream socket carries no messages")]
    IsStream = 5009,
    /// `EDGRAMILL`
    #[error("a message socket carries only messages")]
    IsMessages = 5010,
    /// `EDUPLISTEN`
    #[error("another socket already listens on this UDP port")]
    DuplicateListener = 5011,
    /// `ELARGEMSG`
    #[error("the message is larger than the send buffer; split it, or enlarge the buffer")]
    MessageTooLarge = 5012,
    /// `EINVPOLLID`. Returned only for an [`Epoll`](crate::Epoll) that a child of `fork` has inherited.
    #[error("there is no such epoll set")]
    InvalidEpoll = 5013,
    /// `EASYNCFAIL`. The heading of its group, never returned.
    #[error("the call would block")]
    WouldBlock = 6000,
    /// `EASYNCSND`
    #[error("the send buffer is full")]
    SendWouldBlock = 6001,
    /// `EASYNCRCV`
    #[error("nothing has arrived yet")]
    ReceiveWouldBlock = 6002,
    /// `ETIMEOUT`
    #[error("the call timed out")]
    TimedOut = 6003,
    /// `EPEERERR`
    #[error("the peer could not store what it was sent")]
    Peer = 7000,
}

/// An [`ErrorCode`], with its cause where there is one. It converts into an [`io::Error`] of a fitting kind.
#[derive(Debug)]
pub struct Error {
    code: ErrorCode,
    cause: Option<io::Error>,
}

impl Error {
    pub(crate) fn caused(code: ErrorCode, cause: impl Into<io::Error>) -> Self {
        Self { code, cause: Some(cause.into()) }
    }

    pub(crate) fn invalid(rule: &'static str) -> Self {
        Self::caused(ErrorCode::InvalidParameter, io::Error::new(io::ErrorKind::InvalidInput, rule))
    }

    pub(crate) fn inherited(code: ErrorCode) -> Self {
        Self::caused(
            code,
            io::Error::other("it was made before the fork, so only the parent process can use it"),
        )
    }

    /// `would_block` is the code for the direction in question.
    pub(crate) fn refused(refusal: Refusal, would_block: ErrorCode) -> Self {
        match refusal {
            Refusal::WouldBlock => would_block.into(),
            Refusal::NotConnected => ErrorCode::NotConnected.into(),
            Refusal::TooLarge => ErrorCode::MessageTooLarge.into(),
            Refusal::PeerError => ErrorCode::Peer.into(),
            Refusal::Ended(None) => ErrorCode::ConnectionLost.into(),
            Refusal::Ended(Some(failure)) => {
                let kind = match failure {
                    Failure::TimedOut => io::ErrorKind::TimedOut,
                    _ => io::ErrorKind::ConnectionReset,
                };
                Self::caused(ErrorCode::ConnectionLost, io::Error::new(kind, failure))
            }
        }
    }

    /// What went wrong.
    pub fn code(&self) -> ErrorCode {
        self.code
    }

    /// The `errno` behind it, if there is one.
    pub fn raw_os_error(&self) -> Option<i32> {
        self.cause.as_ref()?.raw_os_error()
    }

    fn kind(&self) -> io::ErrorKind {
        use ErrorCode::*;
        match (self.code, &self.cause) {
            (_, Some(cause)) => cause.kind(),
            (NoServer | TimedOut, _) => io::ErrorKind::TimedOut,
            (Rejected, _) => io::ErrorKind::ConnectionRefused,
            (ConnectionSetup, _) => io::ErrorKind::ConnectionAborted,
            (ConnectionLost, _) => io::ErrorKind::BrokenPipe,
            (NotConnected | InvalidSocket, _) => io::ErrorKind::NotConnected,
            (DuplicateListener, _) => io::ErrorKind::AddrInUse,
            (SendWouldBlock | ReceiveWouldBlock, _) => io::ErrorKind::WouldBlock,
            (Peer, _) => io::ErrorKind::Other,
            _ => io::ErrorKind::InvalidInput,
        }
    }
}

impl From<ErrorCode> for Error {
    fn from(code: ErrorCode) -> Self {
        Self { code, cause: None }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(error.kind(), error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.cause {
            Some(cause) => write!(f, "{}: {cause}", self.code),
            None => self.code.fmt(f),
        }
    }
}

impl std::error::Error for Error {}
