//! The worker's half of an application's UDT sockets. The other half is in [`crate::socket`].

mod established;
mod listening;
mod ports;
mod session;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use longhaul_proto::udt::{Config, Dialer, Rendezvous};
use longhaul_proto::wire::{SeqNo, SocketId};
use longhaul_proto::{Discard, Path};
use ports::PortTable;
use rustc_hash::FxHashMap;
use session::{Handshake, Session};

use super::{Context, Token};
use crate::port::Received;
use crate::socket::{Binding, Endpoint, Profile, Status};

/// What a socket has on the worker, from its binding to its close.
struct Seat {
    port: SocketAddr,
    session: Option<SocketId>,
}

#[derive(Default)]
pub(crate) struct Sockets {
    ports: PortTable,
    /// By [`Endpoint::key`].
    seats: FxHashMap<usize, Seat>,
    sessions: FxHashMap<SocketId, Box<Session>>,
    /// Accepted sessions by path and the client's socket ID. Clients choose these, hence the keyed hash.
    accepted: HashMap<(Path, SocketId), SocketId>,
    /// Sessions to attend to at the end of this turn.
    touched: Vec<SocketId>,
}

impl Sockets {
    pub(crate) fn bind(
        &mut self,
        endpoint: &Endpoint,
        binding: Binding,
        context: &mut Context,
    ) -> io::Result<()> {
        let port = self.ports.bind(binding, context)?;
        self.seats.insert(endpoint.key(), Seat { port, session: None });
        endpoint.update(|state| (state.status, state.local) = (Status::Opened, Some(port)));
        Ok(())
    }

    pub(crate) fn connect(
        &mut self,
        endpoint: &Endpoint,
        mut remote: SocketAddr,
        profile: Profile,
        rendezvous: bool,
        context: &mut Context,
    ) -> io::Result<()> {
        let seat = self.seats.get_mut(&endpoint.key()).ok_or(io::ErrorKind::NotConnected)?;
        let port = self.ports.covering(seat.port).ok_or(io::ErrorKind::NotConnected)?;
        remote.set_ip(remote.ip().to_canonical());
        let (path, mtu) = context.ports.find_path(port.address, remote)?;
        let route = context.ports.route(path).ok_or(io::ErrorKind::AddrNotAvailable)?;
        let id = context.new_socket_id(|id| self.sessions.contains_key(&id));
        let (config, seq) =
            (Config { mtu: mtu.min(profile.config.mtu), ..profile.config }, SeqNo::new(rand::random()));
        let handshake = if rendezvous {
            let earlier = port.meetings.get(&path.remote).and_then(|earlier| self.sessions.get(earlier));
            if earlier.is_some_and(|earlier| earlier.is_connecting()) {
                return Err(io::Error::new(
                    io::ErrorKind::AddrInUse,
                    "this port is already meeting that peer",
                ));
            }
            port.meetings.insert(path.remote, id);
            Handshake::Rendezvous(Rendezvous::new(context.now, config, path, id, seq))
        } else {
            Handshake::Client(Dialer::new(context.now, config, path, id, seq))
        };
        port.sessions += 1;
        seat.session = Some(id);
        endpoint.update(|state| {
            (state.status, state.session, state.connect_failure) = (Status::Connecting, Some(id), None)
        });
        let session = Session::connecting(endpoint.clone(), port.address, route, handshake, profile);
        self.insert(id, session);
        Ok(())
    }

    pub(crate) fn close(&mut self, endpoint: &Endpoint, linger: Duration, context: &mut Context) {
        let Some(seat) = self.seats.remove(&endpoint.key()) else { return };
        let unaccepted = std::mem::take(&mut endpoint.state().backlog);
        for orphan in unaccepted {
            let session = self.seats.get(&orphan.key()).and_then(|seat| seat.session);
            session
                .and_then(|id| self.touched_mut(id))
                .into_iter()
                .for_each(|session| session.abort(context.now));
            self.close(&orphan, Duration::ZERO, context);
        }
        self.ports.release(seat.port, context, |port| {
            port.sockets -= 1;
            port.listener.take_if(|listener| listener.endpoint.key() == endpoint.key());
        });
        match seat.session.and_then(|id| self.touched_mut(id)) {
            Some(session) => session.close_by = Some(context.now + linger),
            None => endpoint.update(|state| state.status = Status::Closed),
        }
    }

    pub(crate) fn lingering(&self) -> Vec<Endpoint> {
        let closed = self.sessions.values().filter(|session| session.close_by.is_some());
        closed.map(|session| session.endpoint.clone()).collect()
    }

    fn insert(&mut self, id: SocketId, session: Session) {
        self.sessions.insert(id, Box::new(session));
        self.touch(id);
    }

    pub(crate) fn touch(&mut self, id: SocketId) {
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
            let deadline = session.attend(context);
            context.timers.set(Token::Socket(id), deadline);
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
        if let Some(seat) = self.seats.get_mut(&session.endpoint.key()) {
            seat.session.take_if(|current| *current == id);
        }
        self.ports.release(session.port, context, |port| {
            port.sessions -= 1;
            if port.meetings.get(&session.route.path.remote) == Some(&id) {
                port.meetings.remove(&session.route.path.remote);
            }
        });
        session.confirm_close();
    }

    pub(super) fn abandon_all(&mut self, context: &mut Context) {
        for (_, mut session) in self.sessions.drain() {
            session.abort(context.now);
            session.attend(context);
            context.ports.flush();
        }
    }
}
