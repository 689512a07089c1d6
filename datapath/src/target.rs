//! Where flows go, and the control plane's say in it.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

/// An address, or a name that is looked up afresh each time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// Needs no look-up.
    Address(SocketAddr),
    /// `host:port`.
    Name(Arc<str>),
}

impl From<&str> for Target {
    fn from(text: &str) -> Self {
        text.parse().map_or_else(|_| Self::Name(text.into()), Self::Address)
    }
}

/// A name may come from a peer, so it is escaped.
impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Name(name) => name.escape_debug().fmt(f),
        }
    }
}

/// Takes the outcome of a look-up to the worker that asked.
pub type Answer = Box<dyn FnOnce(io::Result<Vec<SocketAddr>>) + Send>;

/// Looks up names.
pub trait Resolver: Send + Sync {
    /// Must return at once, and call `answer` within a bounded time.
    fn resolve(&self, name: Arc<str>, answer: Answer);
}

/// Says whether an address is allowed. It runs on a worker, so it must be quick.
pub type Filter = Arc<dyn Fn(SocketAddr) -> bool + Send + Sync>;
