//! The control plane's handle on the tunnels and their flows.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, PoisonError};

use longhaul_proto::congestion::SharedRate;
use socket2::Socket;
use zeroize::Zeroizing;

use super::Datapath;
use crate::ip::Service;
use crate::request::{End, Order};
use crate::worker::{self, Remote, Tunnels, Worker};
use crate::{Application, Error, FlowStatus, Peer, PeerStatus, Request, Services};

impl Datapath {
    /// Opens the tunnel port, with no peers yet.
    pub fn open_tunnels(
        &self,
        listen: SocketAddr,
        private_key: &[u8; 32],
        services: Option<Arc<dyn Services>>,
    ) -> Result<(), Error> {
        for (worker, socket) in self.workers.iter().zip(self.bind_for_each_worker(listen, Service::Tunnel)?) {
            let (private_key, services) = (Zeroizing::new(*private_key), services.clone());
            worker.post(worker::job(move |worker| {
                let tunnels = Tunnels::new(socket.address(), &private_key, services, &worker.context);
                worker.context.tunnel_port = Some(socket.address());
                worker.context.add_socket(socket);
                worker.carriers.tunnels = Some(tunnels);
            }));
        }
        Ok(())
    }

    /// Ends every session. The peers stay, and are dialled afresh.
    pub fn set_private_key(&self, private_key: &[u8; 32]) {
        let private_key = Zeroizing::new(*private_key);
        self.ask_all(move |worker| worker.set_private_key(&private_key));
    }

    /// Adds a peer, or updates the one with its name. A new public key ends its sessions, and flows that the
    /// new policy forbids are reset. All else applies without touching a flow.
    pub fn set_peer(&self, peer: Peer) {
        let mut peers = self.peers.lock().unwrap_or_else(PoisonError::into_inner);
        // A key can move from one name to another, and belongs to one at a time.
        let has_its_key =
            |old: &mut Arc<Remote>| *old.name != peer.name && old.config.public_key == peer.config.public_key;
        peers.extract_if(.., has_its_key).for_each(|old| self.forget(&old));

        let known = peers.iter().position(|old| *old.name == peer.name);
        let rate = known.map(|at| peers[at].rate.clone()).filter(|rate| rate.choice() == peer.congestion);
        let remote = Arc::new(Remote {
            name: peer.name.into(),
            addresses: peer.addresses,
            policy: peer.policy,
            config: peer.config,
            rate: rate.unwrap_or_else(|| SharedRate::new(peer.congestion)),
        });
        match known {
            Some(at) => peers[at] = remote.clone(),
            None => peers.push(remote.clone()),
        }
        self.ask_all(move |worker| worker.set_peer(remote.clone()));
    }

    /// Resets a peer's flows, and forgets it.
    pub fn remove_peer(&self, name: &str) {
        let mut peers = self.peers.lock().unwrap_or_else(PoisonError::into_inner);
        peers.extract_if(.., |peer| *peer.name == *name).for_each(|peer| self.forget(&peer));
    }

    fn forget(&self, peer: &Remote) {
        let name = peer.name.clone();
        self.ask_all(move |worker| worker.remove_peer(&name));
    }

    /// Joins a connected TCP or Unix socket to a new stream. It never blocks. With no peer up, the flow
    /// waits five seconds for one.
    ///
    /// A Unix socket must have exactly one byte unread that is not part of the stream. Closing it with a
    /// byte unread is the only way to give its client a reset.
    pub fn carry(&self, socket: Socket, request: Request) {
        self.dispatcher.submit(Order { end: End::Socket(socket), request });
    }

    /// Joins `application` to a new stream. The request's cap, preamble and reply are for sockets only.
    pub fn attach(&self, application: Box<dyn Application>, request: Request) {
        self.dispatcher.submit(Order { end: End::Application(application), request });
    }

    /// The flows as they are now, oldest first.
    pub fn flows(&self) -> Vec<FlowStatus> {
        let mut flows: Vec<_> = self.ask_all(Worker::list_flows).into_iter().flatten().collect();
        flows.sort_by_key(|flow| std::cmp::Reverse(flow.age));
        flows
    }

    /// Resets a flow. Returns whether there was one.
    pub fn close_flow(&self, id: u64) -> bool {
        self.ask_all(move |worker| worker.close_flow(id)).contains(&true)
    }

    /// Unlike [`peers`](Self::peers), this interrupts no worker.
    pub fn peer_names(&self) -> Vec<Arc<str>> {
        self.peers
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .iter()
            .map(|peer| peer.name.clone())
            .collect()
    }

    /// Resets the flows, open or waiting for a tunnel, whose label and source are unwanted.
    pub fn evict(&self, is_unwanted: impl Fn(&str, SocketAddr) -> bool + Send + Sync + 'static) {
        let is_unwanted = Arc::new(is_unwanted);
        self.dispatcher.evict(&*is_unwanted);
        self.ask_all(move |worker| worker.evict(&*is_unwanted));
    }

    /// The tunnels as they are now, in the order in which they were added.
    pub fn peers(&self) -> Vec<PeerStatus> {
        let peers = self.peers.lock().unwrap_or_else(PoisonError::into_inner);
        let mut lanes = HashMap::<String, Vec<PeerStatus>>::new();
        for lane in self.ask_all(Worker::list_lanes).into_iter().flatten() {
            lanes.entry(lane.name.clone()).or_default().push(lane);
        }
        peers.iter().filter_map(|peer| PeerStatus::merge(lanes.remove(&*peer.name)?)).collect()
    }
}
