//! A flow that wants to go through a tunnel, and flows as listings show them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use longhaul_proto::Failure;
use socket2::Socket;

use crate::{Application, Cap, Target};

/// Makes the bytes that tell a client how its request has fared. It runs on a worker, so it must be quick.
pub type Reply = Box<dyn FnOnce(Result<(), Failure>) -> Vec<u8> + Send>;

/// Judges a flow by the label and the source of its [`Request`].
pub(crate) type ClientTest = dyn Fn(&str, SocketAddr) -> bool + Send + Sync;

/// Where a flow is to go.
#[derive(Default)]
pub struct Request {
    /// The first of these that is up takes the flow.
    pub peers: Arc<[String]>,
    /// `host:port` for the peer to resolve, or `@name` for one of its services.
    pub target: String,
    /// Who connected.
    pub source: Option<SocketAddr>,
    /// By which entrance.
    pub label: Arc<str>,
    /// A limit that the flow shares with others.
    pub cap: Option<Cap>,
    /// A few bytes that go to the target ahead of the socket's.
    pub preamble: Vec<u8>,
    /// If set, nothing is read until the far side has connected or failed. After a failure's reply the
    /// socket is closed cleanly.
    pub reply: Option<Reply>,
}

impl Request {
    /// The same request for the peers other than `taken`, if there are any. It has no reply.
    pub(crate) fn fallback(&self, taken: &str) -> Option<Box<Self>> {
        (self.peers.len() > 1).then(|| {
            Box::new(Self {
                peers: self.peers.iter().filter(|peer| *peer != taken).cloned().collect(),
                target: self.target.clone(),
                source: self.source,
                label: self.label.clone(),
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
pub(crate) struct Order {
    pub(crate) end: End,
    pub(crate) request: Request,
}

impl Order {
    pub(crate) fn refuse(self, failure: Failure) {
        match (self.end, self.request.reply) {
            (End::Socket(socket), Some(reply)) => crate::tcp::turn_away(&socket, &reply(Err(failure))),
            (End::Socket(_), None) => {}
            (End::Application(application), _) => application.end(Err(failure)),
        }
    }
}

/// Which side began a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum FlowDirection {
    /// A client here.
    Outbound,
    /// The far side.
    Inbound,
}

/// How far a flow has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum FlowState {
    /// Its target is being looked up or dialled.
    Connecting,
    /// Bytes may move both ways.
    Open,
    /// At least one direction has ended.
    Closing,
}

/// A flow at one moment.
#[derive(Clone, Debug)]
pub struct FlowStatus {
    /// Never used twice by one datapath.
    pub id: u64,
    /// `None` for a bridge.
    pub peer: Option<Arc<str>>,
    /// For an inbound flow this is the peer's text, which `Display` escapes.
    pub target: Target,
    /// Who connected, if that was to us.
    pub source: Option<SocketAddr>,
    /// By which entrance.
    pub label: Arc<str>,
    /// Which side began it.
    pub direction: FlowDirection,
    /// How far it has come.
    pub state: FlowState,
    /// Since it began.
    pub age: Duration,
    /// Bytes on their way to the far side, and bytes from there that were delivered here.
    pub bytes_sent: u64,
    /// See `bytes_sent`.
    pub bytes_received: u64,
}
