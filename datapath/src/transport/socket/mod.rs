//! The worker's half of an application's UDT sockets. The other half is in [`crate::socket`].

mod established;
mod ports;
mod session;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::time::Duration;

use longhaul_proto::udt::{self, Config, Dialer, Rendezvous, Request};
use longhaul_proto::wire::{SeqNo, SocketId};
use longhaul_proto::{Discard, Path};
use nix::poll::PollFlags;
use ports::{Listener, PortTable};
use rustc_hash::FxHashMap;
use session::{Handshake, Session};

use super::Context;
use crate::flow::{Runtime, Token};
use crate::net::Received;
use crate::socket::{Binding, Endpoint, Profile, SocketCommand, Status};
use crate::sys::mailbox::{Address, Mailbox};

/// What a socket has on the worker, from its binding to its close.
struct Entry {
    port: SocketAddr,
    session: Option<SocketId>,
}

pub(crate) struct Sockets {
    commands: Mailbox<SocketCommand>,
    /// For the sockets that it accepts.
    address: Address<SocketCommand>,
    ports: PortTable,
    /// By [`Endpoint::key`].
    entries: FxHashMap<usize, Entry>,
    sessions: FxHashMap<SocketId, Box<Session>>,
    /// Accepted sessions by path and the client's socket ID. Clients choose these, hence the keyed hash.
    accepted: HashMap<(Path, SocketId), SocketId>,
    /// Sessions to drive to at the end of this turn.
    touched: Vec<SocketId>,
}

impl Sockets {
    pub(crate) fn new(
        address: Address<SocketCommand>,
        commands: Mailbox<SocketCommand>,
        runtime: &mut Runtime,
    ) -> Self {
        // It is watched for as long as the reactor lives.
        _ = runtime.reactor.watch(commands.as_fd(), PollFlags::POLLIN, Token::SocketCommands);
        Self {
            commands,
            address,
            ports: PortTable::default(),
            entries: FxHashMap::default(),
            sessions: FxHashMap::default(),
            accepted: HashMap::new(),
            touched: Vec::new(),
        }
    }

    pub(super) fn take_commands(&mut self, context: &mut Context) {
        for _ in 0..self.commands.open() {
            let Some(command) = self.commands.take() else { break };
            match command {
                SocketCommand::Bind(endpoint, binding, reply) => {
                    _ = reply.send(self.bind(&endpoint, binding, context))
                }
                SocketCommand::Listen { endpoint, profile, backlog, reply } => {
                    _ = reply.send(self.listen(&endpoint, profile, backlog));
                }
                SocketCommand::Revise(endpoint, profile, reply) => {
                    self.revise(&endpoint, profile);
                    _ = reply.send(());
                }
                SocketCommand::Connect { endpoint, remote, profile, rendezvous, reply } => {
                    _ = reply.send(self.connect(&endpoint, remote, profile, rendezvous, context));
                }
                SocketCommand::Close { endpoint, linger } => self.close(&endpoint, linger, context),
                SocketCommand::Wake(id) => self.touch(id),
                SocketCommand::ListLingering(reply) => _ = reply.send(self.lingering()),
            }
        }
    }

    fn bind(&mut self, endpoint: &Endpoint, binding: Binding, context: &mut Context) -> io::Result<()> {
        let port = self.ports.bind(binding, context)?;
        self.entries.insert(endpoint.key(), Entry { port, session: None });
        endpoint.update(|state| (state.status, state.local) = (Status::Opened, Some(port)));
        Ok(())
    }

    fn connect(
        &mut self,
        endpoint: &Endpoint,
        mut remote: SocketAddr,
        profile: Profile,
        rendezvous: bool,
        context: &mut Context,
    ) -> io::Result<()> {
        let entry = self.entries.get_mut(&endpoint.key()).ok_or(io::ErrorKind::NotConnected)?;
        let port = self.ports.covering(entry.port).ok_or(io::ErrorKind::NotConnected)?;
        remote.set_ip(remote.ip().to_canonical());
        let (path, mtu) = context.network.io.find_path(port.address, remote)?;
        let route = context.network.io.route(path).ok_or(io::ErrorKind::AddrNotAvailable)?;
        let id = context.network.new_socket_id(|id| self.sessions.contains_key(&id));
        let (config, seq) =
            (Config { mtu: mtu.min(profile.config.mtu), ..profile.config }, SeqNo::new(rand::random()));
        let handshake = if rendezvous {
            let earlier = port.rendezvous.get(&path.remote).and_then(|earlier| self.sessions.get(earlier));
            if earlier.is_some_and(|earlier| earlier.is_connecting()) {
                return Err(io::Error::new(
                    io::ErrorKind::AddrInUse,
                    "this port is already meeting that peer",
                ));
            }
            port.rendezvous.insert(path.remote, id);
            Handshake::Rendezvous(Rendezvous::new(context.now(), config, path, id, seq))
        } else {
            Handshake::Client(Dialer::new(context.now(), config, path, id, seq))
        };
        port.sessions += 1;
        entry.session = Some(id);
        endpoint.update(|state| {
            (state.status, state.session, state.connect_failure) = (Status::Connecting, Some(id), None)
        });
        let session = Session::connecting(endpoint.clone(), port.address, route, handshake, profile);
        self.insert(id, session);
        Ok(())
    }

    fn close(&mut self, endpoint: &Endpoint, linger: Duration, context: &mut Context) {
        let Some(entry) = self.entries.remove(&endpoint.key()) else { return };
        let unaccepted = std::mem::take(&mut endpoint.state().backlog);
        for orphan in unaccepted {
            let session = self.entries.get(&orphan.key()).and_then(|entry| entry.session);
            if let Some(session) = session.and_then(|id| self.touched_mut(id)) {
                session.abort(context.now());
            }
            self.close(&orphan, Duration::ZERO, context);
        }
        self.ports.release(entry.port, context, |port| {
            port.sockets -= 1;
            port.listener.take_if(|listener| listener.endpoint.key() == endpoint.key());
        });
        match entry.session.and_then(|id| self.touched_mut(id)) {
            Some(session) => session.close_by = Some(context.now() + linger),
            None => endpoint.update(|state| state.status = Status::Closed),
        }
    }

    fn listen(&mut self, endpoint: &Endpoint, profile: Profile, backlog: usize) -> bool {
        let port = self.entries.get(&endpoint.key()).and_then(|entry| self.ports.covering(entry.port));
        let Some(port) = port.filter(|port| port.listener.is_none()) else { return false };
        port.listener = Some(Listener { endpoint: endpoint.clone(), profile, backlog });
        endpoint.update(|state| (state.status, state.connect_failure) = (Status::Listening, None));
        true
    }

    fn revise(&mut self, endpoint: &Endpoint, profile: Profile) {
        let port = self.entries.get(&endpoint.key()).and_then(|entry| self.ports.covering(entry.port));
        if let Some(listener) = port.and_then(|port| port.listener.as_mut()) {
            listener.profile = profile;
        }
    }

    /// Takes a packet that names no socket: a client's request, or a rendezvous opener.
    fn handle_request(&mut self, received: Received, context: &mut Context) -> Result<(), Discard> {
        let path = received.path;
        let port = self.ports.covering(path.local).ok_or(Discard::Unexpected)?;
        if let Some(&id) = port.rendezvous.get(&path.remote)
            && udt::is_rendezvous(&received.datagram)
        {
            return self.handle(id, received, context);
        }
        // Without a listener this goes on all the same: a client may have missed an earlier one's acceptance.
        let Some((request, route)) = context.network.exchange_cookie(context.now(), &received)? else {
            return Ok(());
        };
        if let Some(&id) = self.accepted.get(&(path, request.client())) {
            if let Some(session) = self.touched_mut(id) {
                session.accept_again();
            }
            return Ok(());
        }
        port.listener.as_ref().ok_or(Discard::Unexpected)?;
        self.accept(&request, path, context)
            .inspect_err(|_| request.refuse(&mut context.network.io.sink(route)))
    }

    fn accept(&mut self, request: &Request, path: Path, context: &mut Context) -> Result<(), Discard> {
        let port = self.ports.covering(path.local).ok_or(Discard::Unexpected)?;
        let Listener { endpoint: listener, profile, backlog } =
            port.listener.as_ref().ok_or(Discard::Unexpected)?;
        if listener.state().backlog.len() >= *backlog {
            return Err(Discard::NoRoom);
        }
        let (_, mtu) = context.network.io.find_path(path.local, path.remote).map_err(|_| Discard::NoRoom)?;
        let id = context.network.new_socket_id(|id| self.sessions.contains_key(&id));
        let terms = request.accept(Config { mtu: mtu.min(profile.config.mtu), ..profile.config }, id)?;
        let route = context.network.io.route(path).ok_or(Discard::Unexpected)?;

        let endpoint = Endpoint::new(self.address.clone());
        endpoint.state().session = Some(id);
        let session = Session::accepted(
            endpoint.clone(),
            port.address,
            route,
            &terms,
            profile,
            request.client(),
            context,
        );
        self.entries.insert(endpoint.key(), Entry { port: port.address, session: Some(id) });
        self.accepted.insert((path, request.client()), id);
        listener.update(|state| state.backlog.push_back(endpoint));
        port.sockets += 1;
        port.sessions += 1;
        self.insert(id, session);
        Ok(())
    }

    fn lingering(&self) -> Vec<Endpoint> {
        let closed = self.sessions.values().filter(|session| session.close_by.is_some());
        closed.map(|session| session.endpoint.clone()).collect()
    }

    fn insert(&mut self, id: SocketId, session: Session) {
        self.sessions.insert(id, Box::new(session));
        self.touch(id);
    }

    pub(super) fn touch(&mut self, id: SocketId) {
        self.touched_mut(id);
    }

    fn touched_mut(&mut self, id: SocketId) -> Option<&mut Session> {
        let session = self.sessions.get_mut(&id)?;
        if !std::mem::replace(&mut session.is_touched, true) {
            self.touched.push(id);
        }
        Some(session)
    }

    pub(super) fn handle(
        &mut self,
        id: SocketId,
        received: Received,
        context: &mut Context,
    ) -> Result<(), Discard> {
        if id == SocketId::LISTENER {
            return self.handle_request(received, context);
        }
        self.touched_mut(id).ok_or(Discard::UnknownConnection)?.handle(received, context)
    }

    pub(super) fn transmit(&mut self, context: &mut Context) {
        while let Some(id) = self.touched.pop() {
            let Some(session) = self.sessions.get_mut(&id) else { continue };
            session.is_touched = false;
            let deadline = session.drive(context);
            context.runtime.timers.set(Token::Socket(id), deadline);
            if deadline.is_none() {
                self.remove(id, context);
            }
        }
    }

    fn remove(&mut self, id: SocketId, context: &mut Context) {
        let Some(session) = self.sessions.remove(&id) else { return };
        if let Some(client) = session.client {
            self.accepted.remove(&(session.route.path, client));
        }
        if let Some(entry) = self.entries.get_mut(&session.endpoint.key()) {
            entry.session.take_if(|current| *current == id);
        }
        self.ports.release(session.port, context, |port| {
            port.sessions -= 1;
            if port.rendezvous.get(&session.route.path.remote) == Some(&id) {
                port.rendezvous.remove(&session.route.path.remote);
            }
        });
        session.confirm_close();
    }

    pub(super) fn stop(&mut self, context: &mut Context) {
        self.take_commands(context);
        for (_, mut session) in self.sessions.drain() {
            session.abort(context.now());
            session.drive(context);
            context.network.io.flush();
        }
    }
}
