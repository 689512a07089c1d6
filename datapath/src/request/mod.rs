//! A flow that wants to go through a tunnel.

mod application;
mod cap;
mod target;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use longhaul_proto::Failure;
use longhaul_proto::tunnel::Class;
use socket2::Socket;

pub use self::application::Application;
pub use self::cap::Cap;
pub(crate) use self::cap::Throttle;
pub(crate) use self::target::NoNames;
pub use self::target::{Answer, Filter, Policy, Resolver, ServiceAnswer, Services, Target};

/// Makes the bytes that tell a client how its request has fared. It runs on a worker, so it must be quick.
pub type Reply = Box<dyn FnOnce(Result<(), Failure>) -> Vec<u8> + Send>;

/// Judges a flow by the label and the source of its [`Request`].
pub(crate) type ClientTest = dyn Fn(&str, SocketAddr) -> bool + Send + Sync;

/// Classes by their [`group`](Class::group).
pub type Classes = HashMap<u32, Class>;

/// Where a flow is to go.
#[derive(Default)]
pub struct Request {
    /// The first of these that is up takes the flow.
    pub peers: Arc<[String]>,
    /// `host:port` for the peer to resolve, or `@name` for one of its services.
    pub target: String,
    /// Who connected.
    pub source: Option<SocketAddr>,
    /// By which listener.
    pub label: Arc<str>,
    /// Its name, and its claim on the tunnel.
    pub class: Class,
    /// A limit that the flow shares with others.
    pub cap: Option<Cap>,
    /// A few bytes that go to the target ahead of the socket's.
    pub preamble: Vec<u8>,
    /// If set, nothing is read until the far side has connected or failed. After a failure's reply the
    /// socket is closed cleanly.
    pub reply: Option<Reply>,
}

impl Request {
    pub(crate) fn reclassify(&mut self, classes: &Classes) {
        if let Some(class) = classes.get(&self.class.group) {
            self.class = class.clone();
        }
    }

    /// The same request for the peers other than `taken`, if there are any. It has no reply.
    pub(crate) fn fallback(&self, taken: &str) -> Option<Box<Self>> {
        (self.peers.len() > 1).then(|| {
            Box::new(Self {
                peers: self.peers.iter().filter(|peer| *peer != taken).cloned().collect(),
                target: self.target.clone(),
                source: self.source,
                label: self.label.clone(),
                class: self.class.clone(),
                cap: self.cap.clone(),
                preamble: self.preamble.clone(),
                reply: None,
            })
        })
    }
}

/// Our end of a flow.
pub(crate) enum End {
    Socket(Socket),
    Application(Box<dyn Application>),
}

/// A request on its way to a lane.
pub(crate) struct PendingFlow {
    pub(crate) end: End,
    pub(crate) request: Request,
}
