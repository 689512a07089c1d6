//! Where flows go, and the control plane's say in it.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use longhaul_proto::Failure;
use socket2::Socket;

use super::Application;

/// An address, or a name that is looked up for each use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// Needs no look-up.
    Address(SocketAddr),
    /// `host:port`, or `@name` for a service.
    Name(Arc<str>),
}

impl Target {
    pub(crate) fn service(&self) -> Option<&str> {
        match self {
            Self::Name(name) => name.strip_prefix('@'),
            Self::Address(_) => None,
        }
    }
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

    /// The same for a name that `peer` has chosen, which must not hold up anyone else's.
    fn resolve_for(&self, _peer: &str, name: Arc<str>, answer: Answer) {
        self.resolve(name, answer);
    }
}

pub(crate) struct NoNames;

impl Resolver for NoNames {
    fn resolve(&self, _name: Arc<str>, answer: Answer) {
        answer(Err(io::ErrorKind::Unsupported.into()));
    }
}

/// Says whether an address is allowed. It runs on a worker, so it must be quick.
pub type Filter = Arc<dyn Fn(SocketAddr) -> bool + Send + Sync>;

/// What a peer may reach through us. It runs on a worker, so it must be quick.
pub trait Policy: Send + Sync {
    /// Whether it may have `target` dialled.
    fn permits(&self, target: SocketAddr) -> bool;

    /// Whether `name`, which is any text that the peer sent, is worth looking up. Its addresses are judged
    /// afterwards.
    fn permits_lookup(&self, _name: &str) -> bool {
        true
    }

    /// Whether it may open the service `@name`.
    fn permits_service(&self, name: &str) -> bool;
}

/// Takes a service's socket, or the reason why there is none, to the worker that asked.
pub type ServiceAnswer = Box<dyn FnOnce(Result<Socket, Failure>) + Send>;

/// The targets that are spelled `@name`. Only a peer whose policy permits the name gets this far.
pub trait Services: Send + Sync {
    /// Must return at once, and call `answer` within a bounded time.
    fn connect(&self, peer: &str, name: &str, answer: ServiceAnswer);

    /// Asked first: a service that runs in the worker.
    fn application(&self, _name: &str) -> Option<Box<dyn Application>> {
        None
    }
}
