//! Packets that name no socket: clients' requests and rendezvous openers.

use longhaul_proto::udt::{self, Config, Request};
use longhaul_proto::{Discard, Path};

use super::session::Session;
use super::{Seat, Sockets};
use crate::port::Received;
use crate::socket::{Endpoint, Profile, Status};
use crate::worker::Context;

pub(super) struct Listener {
    pub(super) endpoint: Endpoint,
    profile: Profile,
    backlog: usize,
}

impl Sockets {
    pub(crate) fn listen(&mut self, endpoint: &Endpoint, profile: Profile, backlog: usize) -> bool {
        let port = self.seats.get(&endpoint.key()).and_then(|seat| self.ports.covering(seat.port));
        let Some(port) = port.filter(|port| port.listener.is_none()) else { return false };
        port.listener = Some(Listener { endpoint: endpoint.clone(), profile, backlog });
        endpoint.update(|state| (state.status, state.connect_failure) = (Status::Listening, None));
        true
    }

    pub(crate) fn revise(&mut self, endpoint: &Endpoint, profile: Profile) {
        let port = self.seats.get(&endpoint.key()).and_then(|seat| self.ports.covering(seat.port));
        if let Some(listener) = port.and_then(|port| port.listener.as_mut()) {
            listener.profile = profile;
        }
    }

    pub(super) fn handle_request(
        &mut self,
        received: Received,
        context: &mut Context,
    ) -> Result<(), Discard> {
        let path = received.path;
        let port = self.ports.covering(path.local).ok_or(Discard::Unexpected)?;
        if let Some(&id) = port.meetings.get(&path.remote)
            && udt::is_rendezvous(&received.datagram)
        {
            return self.handle(id, received, context);
        }
        // Without a listener this goes on all the same: a client may have missed an earlier one's acceptance.
        let Some((request, route)) = context.exchange_cookie(&received)? else { return Ok(()) };
        if let Some(&id) = self.accepted.get(&(path, request.client())) {
            self.touched_mut(id).into_iter().for_each(Session::accept_again);
            return Ok(());
        }
        port.listener.as_ref().ok_or(Discard::Unexpected)?;
        self.accept(&request, path, context).inspect_err(|_| request.refuse(&mut context.ports.outlet(route)))
    }

    fn accept(&mut self, request: &Request, path: Path, context: &mut Context) -> Result<(), Discard> {
        let port = self.ports.covering(path.local).ok_or(Discard::Unexpected)?;
        let Listener { endpoint: listener, profile, backlog } =
            port.listener.as_ref().ok_or(Discard::Unexpected)?;
        if listener.state().backlog.len() >= *backlog {
            return Err(Discard::NoRoom);
        }
        let (_, mtu) = context.ports.find_path(path.local, path.remote).map_err(|_| Discard::NoRoom)?;
        let id = context.new_socket_id(|id| self.sessions.contains_key(&id));
        let terms = request.accept(Config { mtu: mtu.min(profile.config.mtu), ..profile.config }, id)?;
        let route = context.ports.route(path).ok_or(Discard::Unexpected)?;

        let endpoint = Endpoint::new(context.workers[context.index].clone());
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
        self.seats.insert(endpoint.key(), Seat { port: port.address, session: Some(id) });
        self.accepted.insert((path, request.client()), id);
        listener.update(|state| state.backlog.push_back(endpoint));
        port.sockets += 1;
        port.sessions += 1;
        self.insert(id, session);
        Ok(())
    }
}
