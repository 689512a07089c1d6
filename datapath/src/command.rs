//! What a worker can be told, and what it reports. Nothing else passes between it and other threads but packets,
//! counters and an application's socket data.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use longhaul_proto::Failure;
use longhaul_proto::congestion::{Rate, SharedRate};
use longhaul_proto::tunnel::{self, LaneId};
use socket2::Socket;
use zeroize::Zeroizing;

use crate::buffer::Loan;
use crate::counters::{Counted, Gauge};
use crate::net::ip::{Hop, Service};
use crate::net::{Ends, HopChange, udp, xdp};
use crate::request::{Classes, ClientTest, Filter, PendingFlow, Policy, Resolver, Services, Target};
use crate::settings::Bridge;
use crate::socket::SocketCommand;
use crate::status::{ClassStatus, FlowStatus, PeerStatus};
use crate::sys::mailbox::{Address, Mailbox};

pub(crate) type WorkerAddress = Address<Command>;
/// Where a worker puts its answer. It can be awaited, or waited for.
pub(crate) type ReplyTo<T> = oneshot::Sender<T>;

/// A worker carries these out between two turns, in the order in which they were posted.
#[derive(strum::IntoStaticStr)]
pub(crate) enum Command {
    /// For a gateway's bridges.
    Bridge(BridgeCommand),
    /// For its tunnels.
    Tunnel(TunnelCommand),
    /// From the monitor.
    Xdp(XdpCommand),
    /// Serve an application's sockets, and nothing else.
    ServeSockets(Address<SocketCommand>, Mailbox<SocketCommand>),
    /// Count and drop what arrives at this socket, and do nothing else.
    ServeRaw(udp::Bound),
    /// After that, send full datagrams from this socket. The rate is for all workers together.
    Flood {
        socket: udp::Bound,
        to: SocketAddr,
        rate: Option<Rate>,
        reply: ReplyTo<io::Result<()>>,
    },

    /// The answer to a look-up.
    Resolved(Lookup, io::Result<Vec<SocketAddr>>),
    /// A service's end of a flow from a peer.
    ServiceConnected(FlowRef, Result<Socket, Failure>),

    ListFlows(ReplyTo<Vec<FlowStatus>>),
    ListClasses(ReplyTo<Vec<ClassStatus>>),
    /// Reset the flow with this ID, and say whether there was one.
    CloseFlow(u64, ReplyTo<bool>),
    /// Reset the flows whose clients are unwanted.
    Evict(Arc<ClientTest>),
    /// End a flow that never got a lane. Only workers keep counters.
    Refuse(PendingFlow, Failure),

    /// Answer, to show that all earlier commands have been carried out.
    Ping(ReplyTo<()>),
    /// Take no new flows.
    Drain,
    /// Say whether stopping now would cut nothing off.
    IsDrained(ReplyTo<bool>),
    /// Reset every flow, answer, and end.
    Stop(ReplyTo<()>),
}

pub(crate) enum BridgeCommand {
    /// Accept TCP, and dial UDT from `socket`.
    AcceptTcp { bridge: Bridge, listener: Socket, socket: udp::Bound },
    /// Accept UDT at `socket` from the sources that `allow` lets in, and dial TCP.
    AcceptUdt { bridge: Bridge, allow: Filter, socket: udp::Bound },
}

pub(crate) enum TunnelCommand {
    Open {
        socket: udp::Bound,
        private_key: Zeroizing<[u8; 32]>,
        services: Option<Arc<dyn Services>>,
        balancer: Address<LaneEvent>,
    },
    SetPrivateKey(Zeroizing<[u8; 32]>),
    SetPeer(Arc<PeerConfig>),
    RemovePeer(Arc<str>),
    /// For the open flows that began here.
    SetClasses(Arc<Classes>),
    /// `load` counts the flow in its lane's load already.
    StartFlow {
        lane: LaneName,
        load: Counted,
        flow: PendingFlow,
    },
    /// The answer to [`LaneEvent::WantsFailover`]: which of those peers are up.
    FailOver {
        lane: LaneName,
        up: Vec<String>,
    },
    ListLanes(ReplyTo<Vec<PeerStatus>>),
}

pub(crate) enum XdpCommand {
    /// Lend the pool to a UMEM, with this many chunks for its fill rings.
    Lend(usize, ReplyTo<Loan>),
    /// Use these sockets too, which were made of that loan.
    Open(xdp::Bound),
    Close,
    /// The kernel has let go of the pool.
    Reclaim(xdp::Released),
    SetHop(Ends, Option<Hop>),
    /// The program has been told of one more of the worker's sockets.
    SocketSteered,
}

/// What a worker reports to the lane balancer.
pub(crate) enum LaneEvent {
    Changed {
        lane: LaneName,
        state: tunnel::LaneState,
        load: Gauge,
    },
    /// A flow needs another lane than the one that it was given.
    Returned(PendingFlow),
    /// The lane has stalled with new flows that these peers could take.
    WantsFailover {
        lane: LaneName,
        peers: Vec<String>,
    },
}

/// What a worker reports to the monitor.
pub(crate) enum NetworkEvent {
    Hop {
        worker: usize,
        change: HopChange,
    },
    /// XDP should steer what a socket bound to this address would receive.
    SocketOpened {
        worker: usize,
        address: SocketAddr,
        service: Service,
    },
    /// Undoes one of those.
    SocketClosed(SocketAddr),
    /// The driver has stopped taking frames to send.
    XdpStalled {
        device: u32,
    },
}

/// A lane, as all threads know it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LaneName {
    pub(crate) peer: Arc<str>,
    /// Among all lanes of the tunnel. Its worker is this modulo the number of workers.
    pub(crate) number: usize,
}

/// A peer, as all workers share it.
pub(crate) struct PeerConfig {
    pub(crate) name: Arc<str>,
    pub(crate) addresses: Vec<Target>,
    pub(crate) policy: Arc<dyn Policy>,
    pub(crate) config: tunnel::Config,
    pub(crate) rate: SharedRate,
}

/// A flow that may have ended by now, and whose key another may have.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FlowRef {
    pub(crate) key: usize,
    pub(crate) id: u64,
}

/// Who has asked for a name.
pub(crate) enum Lookup {
    /// A flow, for its target.
    Flow(FlowRef),
    /// A bridge, for where to take this client.
    Bridge(Socket, BridgeRoute),
    /// A lane, for its peer.
    Lane(LaneId),
}

/// Where a bridge takes the TCP clients of one worker.
#[derive(Clone)]
pub(crate) struct BridgeRoute {
    pub(crate) bridge: Arc<Bridge>,
    /// The UDP socket to dial from.
    pub(crate) from: SocketAddr,
}

/// Asks the control plane on a worker's behalf, and has the answers posted to that worker.
#[derive(Clone)]
pub(crate) struct Lookups {
    pub(crate) resolver: Arc<dyn Resolver>,
    pub(crate) worker: WorkerAddress,
}

impl Lookups {
    /// `chosen_by` is the peer that has named it, if one has.
    pub(crate) fn resolve(&self, name: Arc<str>, chosen_by: Option<&str>, lookup: Lookup) {
        let worker = self.worker.clone();
        let answer = Box::new(move |addresses| worker.post(Command::Resolved(lookup, addresses)));
        match chosen_by {
            Some(peer) => self.resolver.resolve_for(peer, name, answer),
            None => self.resolver.resolve(name, answer),
        }
    }

    pub(crate) fn connect(&self, services: &dyn Services, peer: &str, name: &str, flow: FlowRef) {
        let worker = self.worker.clone();
        services.connect(
            peer,
            name,
            Box::new(move |socket| worker.post(Command::ServiceConnected(flow, socket))),
        );
    }
}
