//! How a lane finds a session, keeps it, and replaces it when it must.
//!
//! A handshake makes only a candidate. The side with the lower key decides which candidate becomes the
//! session, and the other follows its first packet; so two sides that dial each other end with one.
//!
//! While a session is silent, the side that can dial does so beside it. If the peer has restarted, that gives
//! a new session at once. If not, the peer says so and nothing changes.

use std::time::Duration;

use super::Lane;
use crate::tunnel::dialer::{Answer, Dialer};
use crate::tunnel::endpoint::Local;
use crate::tunnel::noise::{Responder, Verdict};
use crate::tunnel::session::{Origin, Session};
use crate::tunnel::{Arrival, Event, Loss, Router};
use crate::wire::SocketId;
use crate::{Buffer, Discard, Instant, Path, earliest};

/// The pause between two attempts starts here, and doubles. It stays short if nothing answered, because
/// then the peer may be about to start; it grows longer if the peer said no.
pub(super) const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE_WHEN_REFUSED: Duration = Duration::from_secs(2);
const MAX_CANDIDATES: usize = 4;
const CANDIDATE_LIFE: Duration = Duration::from_secs(4);
/// Hellos that are remembered, to tell a replay. Their cookies soon expire anyway.
const REMEMBERED_HELLOS: usize = 256;

pub(super) enum Dialing {
    Paused { until: Instant },
    AwaitingAddress,
    Trying(Box<Dialer>),
}

pub(super) struct Candidate<B> {
    session: Box<Session<B>>,
    began: Instant,
    /// If we were dialled: the hello's ephemeral key, and our answer, in case it is lost.
    welcome: Option<([u8; 32], Vec<u8>)>,
}

impl<B: Buffer> Lane<B> {
    /// The socket IDs at which it expects packets.
    pub fn ids(&self) -> impl Iterator<Item = SocketId> {
        let dialer = if let Dialing::Trying(dialer) = &self.dialing { Some(dialer.id) } else { None };
        self.session
            .iter()
            .chain(self.candidates.iter().map(|candidate| &candidate.session))
            .map(|session| session.id)
            .chain(dialer)
    }

    /// When dialling is called for, as things stand.
    fn needs_session_at(&self) -> Option<Instant> {
        let is_confirming = self.candidates.iter().any(|candidate| candidate.welcome.is_none());
        let at = self.session.as_ref().map_or(Some(Instant::ZERO), |session| session.suspect_at());
        at.filter(|_| self.config.dials && !is_confirming && !self.is_surplus)
    }

    pub(in crate::tunnel) fn dial(&mut self, now: Instant, route: Option<(Path, usize)>, local: &mut Local) {
        if !matches!(self.dialing, Dialing::AwaitingAddress) {
            return;
        }
        let current = self.session.as_ref().map_or(SocketId::LISTENER, |session| session.peer_id());
        let greeting = local.greeting(Verdict::Accepted, current, self.budget);
        match route
            .map(|(path, mtu)| Dialer::new(now, self.config.public_key, self.number, greeting, path, mtu))
        {
            Some(dialer) => (self.dialing, self.ids_changed) = (Dialing::Trying(Box::new(dialer)), true),
            None => self.pause_dialing(now, LONGEST_PAUSE),
        }
    }

    fn pause_dialing(&mut self, now: Instant, longest: Duration) {
        self.pause = self.pause.min(longest);
        (self.dialing, self.ids_changed) = (Dialing::Paused { until: now + self.pause }, true);
        self.pause *= 2;
    }

    /// Returns the welcome to send.
    pub(in crate::tunnel) fn on_hello(
        &mut self,
        now: Instant,
        responder: Responder,
        origin: HelloOrigin,
        local: &mut Local,
    ) -> Result<Vec<u8>, Discard> {
        if self.hellos.contains(&origin.ephemeral) {
            let mut welcomes = self.candidates.iter().filter_map(|candidate| candidate.welcome.as_ref());
            return welcomes
                .find(|(key, _)| *key == origin.ephemeral)
                .map(|(_, welcome)| welcome.clone())
                .ok_or(Discard::Replayed);
        }
        let theirs = *responder.greeting();
        let is_still_up = self.session.as_ref().is_some_and(|session| {
            theirs.current == session.id
                || (theirs.instance == session.peer_instance && !session.is_suspect(now))
        });
        let verdict = match theirs.verdict {
            Verdict::Accepted if is_still_up => Verdict::StillUp,
            Verdict::Accepted => Verdict::Accepted,
            _ => Verdict::Incompatible,
        };
        let (welcome, agreement) =
            responder.answer(local.greeting(verdict, SocketId::LISTENER, self.budget))?;
        self.hellos.truncate(REMEMBERED_HELLOS - 1);
        self.hellos.push_front(origin.ephemeral);
        if verdict == Verdict::Accepted {
            let HelloOrigin { path, interface_mtu, ephemeral } = origin;
            let origin = Origin {
                agreement,
                dialled: false,
                path,
                interface_mtu,
                rtt: None,
                random: local.fork_random(),
            };
            self.add_candidate(now, origin, Some((ephemeral, welcome.clone())));
        }
        Ok(welcome)
    }

    fn add_candidate(&mut self, now: Instant, origin: Origin, welcome: Option<([u8; 32], Vec<u8>)>) {
        self.candidates.truncate(MAX_CANDIDATES - 1);
        self.candidates.push_front(Candidate {
            session: Session::new(now, origin, &self.config, self.rate.choice(), &self.commons),
            began: now,
            welcome,
        });
        self.ids_changed = true;
    }

    fn adopt(&mut self, now: Instant, index: usize) {
        let Some(Candidate { mut session, began, welcome }) = self.candidates.remove(index) else { return };
        if welcome.is_some() {
            session.guess_rtt(now - began);
        }
        session.reconfigure(&self.config);
        self.newly_learnt_width = Some(session.tunnel_width);
        session.budget = self.budget;
        if self.session.take().is_some() {
            self.events.push_back(Event::Down(Loss::Replaced));
        }
        self.session.insert(session).set_rate(now, &self.rate);
        self.events.push_back(Event::Up);
        self.candidates.clear();
        self.pause = FIRST_PAUSE;
        self.pause_dialing(now, LONGEST_PAUSE);
    }

    #[inline]
    pub(in crate::tunnel) fn handle(
        &mut self,
        now: Instant,
        id: SocketId,
        arrival: Arrival<B>,
        local: &mut Local,
        router: &mut impl Router<B>,
    ) -> Result<(), Discard> {
        match self.session.as_mut().filter(|session| session.id == id) {
            Some(session) => session.handle(now, arrival, router),
            None => self.handle_while_meeting(now, id, arrival, local, router),
        }
    }

    /// Takes a packet for a candidate or for the dialler.
    #[cold]
    fn handle_while_meeting(
        &mut self,
        now: Instant,
        id: SocketId,
        arrival: Arrival<B>,
        local: &mut Local,
        router: &mut impl Router<B>,
    ) -> Result<(), Discard> {
        if let Some(index) = self.candidates.iter().position(|candidate| candidate.session.id == id) {
            self.candidates[index].session.handle(now, arrival, router)?;
            self.adopt(now, index);
            return Ok(());
        }
        let Dialing::Trying(dialer) = &mut self.dialing else { return Err(Discard::UnknownConnection) };
        if arrival.path != dialer.path {
            return Err(Discard::UnknownConnection);
        }
        match dialer.handle(now, &local.identity, &arrival.datagram)? {
            None => {}
            Some(Answer::StillUp) => {
                // The name may have led to a new address of the same gateway.
                self.session.iter_mut().for_each(|session| session.consider(now, arrival.path));
                self.pause_dialing(now, LONGEST_PAUSE);
            }
            Some(Answer::Refused(trouble)) => {
                self.events.push_back(Event::Trouble(trouble));
                self.pause_dialing(now, LONGEST_PAUSE_WHEN_REFUSED);
            }
            Some(Answer::Session(agreement, rtt)) => {
                let (path, random) = (arrival.path, local.fork_random());
                self.add_candidate(
                    now,
                    Origin {
                        agreement,
                        dialled: true,
                        path,
                        interface_mtu: router.mtu(path),
                        rtt: Some(rtt),
                        random,
                    },
                    None,
                );
                self.pause_dialing(now, LONGEST_PAUSE);
                if self.decides {
                    self.adopt(now, 0);
                }
            }
        }
        Ok(())
    }

    pub(in crate::tunnel) fn transmit(&mut self, now: Instant, router: &mut impl Router<B>) {
        if let Some(loss) = self
            .session
            .as_ref()
            .and_then(|session| session.end(now).or(self.is_surplus.then_some(Loss::Replaced)))
        {
            self.close(router);
            self.events.push_back(Event::Down(loss));
        }
        self.session.iter_mut().for_each(|session| session.transmit(now, router));

        while self.candidates.pop_back_if(|candidate| candidate.began + CANDIDATE_LIFE <= now).is_some() {
            self.ids_changed = true;
        }
        // The side that was dialled has proof of nothing yet, so it only listens.
        self.candidates
            .iter_mut()
            .filter(|candidate| candidate.welcome.is_none())
            .for_each(|candidate| candidate.session.transmit(now, router));

        let is_needed = self.needs_session_at().is_some_and(|at| at <= now);
        match &mut self.dialing {
            Dialing::Paused { until } if is_needed && *until <= now => {
                self.dialing = Dialing::AwaitingAddress;
                self.events.push_back(Event::WantsAddress);
            }
            Dialing::Trying(_) if !is_needed => {
                self.pause = FIRST_PAUSE;
                self.pause_dialing(now, LONGEST_PAUSE);
            }
            Dialing::Trying(dialer) if dialer.give_up_at() <= now => {
                self.events.push_back(Event::Trouble(dialer.suspicion));
                self.pause_dialing(now, LONGEST_PAUSE);
            }
            Dialing::Trying(dialer) => dialer.transmit(now, &mut router.outlet(dialer.path)),
            Dialing::Paused { .. } | Dialing::AwaitingAddress => {}
        }
    }

    /// When [`Endpoint::transmit`](super::Endpoint::transmit) must next be called, if nothing arrives before.
    /// `now` is the time of the last call.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let dialing = match &self.dialing {
            Dialing::Paused { until } => self.needs_session_at().map(|at| at.max(*until)),
            Dialing::AwaitingAddress => None,
            Dialing::Trying(dialer) => Some(dialer.deadline()),
        };
        let candidates = self.candidates.iter().map(|candidate| {
            let expiry = candidate.began + CANDIDATE_LIFE;
            if candidate.welcome.is_none() { expiry.min(candidate.session.deadline()) } else { expiry }
        });
        let stall = self.session.as_ref().and_then(|session| session.suspect_at()).filter(|&at| at > now);
        earliest([dialing, candidates.min(), stall, self.session.as_ref().map(|session| session.deadline())])
    }
}

/// Where a hello came from.
pub(in crate::tunnel) struct HelloOrigin {
    pub(in crate::tunnel) path: Path,
    pub(in crate::tunnel) interface_mtu: usize,
    /// The ephemeral key that starts it, and makes it unique.
    pub(in crate::tunnel) ephemeral: [u8; 32],
}
