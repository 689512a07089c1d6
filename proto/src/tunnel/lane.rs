//! One lane of the tunnel to a peer: it finds a session, keeps it, and replaces it when it must.
//!
//! A handshake makes only a candidate. The side with the lower key decides which candidate becomes the
//! session, and the other follows its first packet; so two sides that dial each other end with one.
//!
//! While a session is silent, the side that can dial does so beside it. If the peer has restarted, that gives
//! a new session at once. If not, the peer says so and nothing changes.

use std::collections::VecDeque;
use std::time::Duration;

use tracing::debug;

use super::budget::Request;
use super::class::Class;
use super::config::Config;
use super::event::{CloseReason, DialError, Event, LaneState, SteeringProbe};
use super::handshake::{Answer, Dialer, Negotiated, Responder, Verdict};
use super::local::Local;
use super::session::{EcnState, FastPath, Session, SessionSetup, Statistics};
use super::streams::StreamHandle;
use super::usage::PeerUsage;
use super::wire::StreamId;
use crate::congestion::SharedRate;
use crate::wire::SocketId;
use crate::{Arrival, Buffer, Discard, Failure, Instant, Path, Router, earliest};

/// The pause between two attempts starts here, and doubles. It stays short if nothing answered, because
/// then the peer may be about to start; it grows longer if the peer said no.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE_WHEN_REFUSED: Duration = Duration::from_secs(2);
const MAX_CANDIDATES: usize = 4;
const CANDIDATE_LIFE: Duration = Duration::from_secs(4);
/// Hellos that are remembered, to tell a replay. Their cookies soon expire anyway.
const REMEMBERED_HELLOS: usize = 256;

/// The key that starts a hello, and makes it unique.
type EphemeralKey = [u8; 32];

/// Where a hello came from.
pub(super) struct HelloOrigin {
    pub(super) path: Path,
    pub(super) interface_mtu: usize,
    pub(super) ephemeral: EphemeralKey,
}

enum Dialing {
    Paused { until: Instant },
    AwaitingAddress,
    Trying(Box<Dialer>),
}

struct Candidate<B> {
    session: Box<Session<B>>,
    began: Instant,
    /// If we were dialled: which hello it was, and our answer in case that is lost.
    welcome: Option<(EphemeralKey, Vec<u8>)>,
}

/// One of the connections that make up the tunnel to a peer.
pub struct Lane<B> {
    pub(super) number: usize,
    /// The peer has come back with fewer workers, and the tunnel no longer has this lane.
    pub(super) is_surplus: bool,
    peer_usage: PeerUsage,
    config: Config,
    rate: SharedRate,
    has_lower_key: bool,
    session: Option<Box<Session<B>>>,
    candidates: VecDeque<Candidate<B>>,
    hellos: VecDeque<EphemeralKey>,
    dialing: Dialing,
    pause: Duration,
    /// The receive budget that the peer is offered, and the promise that the endpoint has in its sum.
    offer: usize,
    pub(super) accounted: usize,
    events: VecDeque<Event>,
    /// Whether socket IDs have come into use or gone out of it since the endpoint last asked.
    pub(super) ids_changed: bool,
    pub(super) newly_learnt_width: Option<usize>,
}

/// What the host uses.
impl<B: Buffer> Lane<B> {
    /// Applies new settings to the running session. The peer's key must be the same.
    pub fn reconfigure(&mut self, now: Instant, config: Config, rate: SharedRate) {
        debug_assert_eq!(config.public_key, self.config.public_key);
        if let Some(session) = &mut self.session {
            session.reconfigure(&config);
            if !rate.is_same(&self.rate) {
                session.set_rate(now, &rate);
            }
        }
        self.config = config;
        self.rate = rate;
    }

    /// How many lanes the whole tunnel has, by our session.
    pub fn tunnel_width(&self) -> Option<usize> {
        self.session.as_ref().map(|session| session.tunnel_width)
    }

    /// The version and the features of the session, if there is one.
    pub fn negotiated(&self) -> Option<Negotiated> {
        self.session.as_ref().map(|session| session.negotiated)
    }

    /// Whether it was we who dialled the session. Only that side can choose another port: it may be behind NAT.
    pub fn has_dialled(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.is_dialler)
    }

    /// Sends a question or an answer by `path`, without moving the session there.
    pub fn send_steering_probe(&mut self, path: Path, probe: SteeringProbe, router: &mut impl Router<B>) {
        if let Some(session) = &mut self.session {
            session.send_steering_probe(probe, &mut router.sink(path));
        }
    }

    /// Sends from another local port from now on. The peer follows as it would a changed NAT mapping.
    pub fn move_to_port(&mut self, port: u16) {
        if let Some(session) = &mut self.session {
            session.move_to_port(port);
        }
    }

    /// Whether it can be used.
    pub fn state(&self, now: Instant) -> LaneState {
        match &self.session {
            None => LaneState::Down,
            Some(session) if session.is_suspect(now) || session.is_stuck() => LaneState::Stalled,
            Some(session) if session.is_peer_draining => LaneState::Draining,
            Some(_) => LaneState::Up,
        }
    }

    /// Whether it is stalled because the peer, though it answers, does not acknowledge our data.
    pub fn is_stuck(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.is_stuck())
    }

    /// Whether the session's path carries ECN, if there is a session.
    pub fn ecn(&self) -> Option<EcnState> {
        self.session.as_ref().map(|session| session.ecn())
    }

    /// Tells the peer of the current session to take its new streams elsewhere.
    pub fn announce_drain(&mut self, now: Instant) {
        if let Some(session) = &mut self.session {
            session.announce_drain(now);
        }
    }

    /// The path of the session, if there is one.
    pub fn path(&self) -> Option<Path> {
        self.session.as_ref().map(|session| session.addresses())
    }

    /// The longest datagram that the session sends now.
    pub fn max_datagram(&self) -> usize {
        self.session.as_ref().map_or(0, |session| session.max_datagram())
    }

    /// The receive fast path of the session, if that is on `path`.
    pub fn fast_path(&mut self, path: Path) -> Option<FastPath<'_, B>> {
        self.session.as_deref_mut().filter(|session| session.addresses() == path).map(FastPath)
    }

    /// What the session has measured, if there is one.
    pub fn statistics(&self) -> Option<Statistics> {
        self.session.as_ref().map(|session| session.statistics())
    }

    /// Received bytes that wait for their readers.
    pub fn held(&self) -> usize {
        self.session.as_ref().map_or(0, |session| session.streams.held().total())
    }

    /// Received bytes that the peer may count on us to hold, by the session or by a handshake that is under way.
    pub fn promised(&self) -> usize {
        let candidates = self.candidates.iter().map(|candidate| &candidate.session);
        let in_hello = matches!(self.dialing, Dialing::Trying(_)).then_some(self.offer);
        self.session
            .iter()
            .chain(candidates)
            .map(|session| session.promised())
            .chain(in_hello)
            .max()
            .unwrap_or(0)
    }

    /// Tells the session how many [`buffers`](Self::buffers) the host will let it have.
    pub fn set_max_buffers(&mut self, count: usize) {
        if let Some(session) = &mut self.session {
            session.max_buffers = count;
        }
    }

    /// The host's buffers that wait to be sent or acknowledged.
    pub fn buffers(&self) -> usize {
        self.session.as_ref().map_or(0, |session| session.buffers())
    }

    /// Whether closing now would cut nothing off.
    pub fn is_idle(&self) -> bool {
        self.session.as_ref().is_none_or(|session| session.is_idle())
    }

    /// Whether there are events about more than streams. Those about streams can wait for a batch to end.
    pub fn has_lane_events(&self) -> bool {
        !self.events.is_empty() || self.session.as_ref().is_some_and(|session| session.has_steering_probe())
    }

    /// The next event. Take them all before using a stream, since IDs start afresh with each session.
    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front().or_else(|| self.session.as_mut()?.next_event())
    }

    /// Opens a stream to `target`, a `host:port` that the peer resolves. `tag` comes back in its events.
    /// `hops` is the number of tunnels that the flow has crossed before this one.
    pub fn open(&mut self, target: &str, class: &Class, hops: u8, tag: usize) -> Result<StreamId, Failure> {
        let session = self.session.as_mut().ok_or(Failure::Unanswered)?;
        session.on_stream_opened();
        session.streams.open(target, class, hops, tag)
    }

    /// Changes a stream's class, here and at a peer that knows classes. That one gets [`Event::ClassChanged`].
    pub fn set_class(&mut self, id: StreamId, class: &Class) {
        if let Some(session) = &mut self.session {
            session.streams.set_class(id, class);
        }
    }

    /// A stream that has not been released.
    pub fn stream(&mut self, id: StreamId) -> Option<StreamHandle<'_, B>> {
        self.session.as_mut()?.streams.handle(id)
    }

    /// Lets go of a stream: after both directions have finished, or else with a reset for `failure`.
    pub fn release(&mut self, id: StreamId, failure: Option<Failure>) {
        if let Some(session) = &mut self.session {
            session.streams.release(id, failure);
        }
    }

    /// Ends the session, and tells the peer.
    pub fn close(&mut self, router: &mut impl Router<B>) {
        if let Some(session) = self.session.take() {
            session.close(router);
        }
        self.ids_changed = true;
    }

    /// The socket IDs at which it expects packets.
    pub fn ids(&self) -> impl Iterator<Item = SocketId> {
        let candidates = self.candidates.iter().map(|candidate| &candidate.session);
        let dialer = if let Dialing::Trying(dialer) = &self.dialing { Some(dialer.id) } else { None };
        self.session.iter().chain(candidates).map(|session| session.id).chain(dialer)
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
            if candidate.session.is_dialler { expiry.min(candidate.session.deadline()) } else { expiry }
        });
        let stall = self.session.as_ref().and_then(|session| session.suspect_at()).filter(|&at| at > now);
        earliest([dialing, candidates.min(), stall, self.session.as_ref().map(|session| session.deadline())])
    }
}

/// What the endpoint drives.
impl<B: Buffer> Lane<B> {
    pub(super) fn new(number: usize, config: Config, rate: SharedRate, has_lower_key: bool) -> Self {
        Self {
            number,
            is_surplus: false,
            peer_usage: PeerUsage::default(),
            config,
            rate,
            has_lower_key,
            session: None,
            candidates: VecDeque::new(),
            hellos: VecDeque::new(),
            dialing: Dialing::Paused { until: Instant::ZERO },
            pause: FIRST_PAUSE,
            offer: 0,
            accounted: 0,
            events: VecDeque::new(),
            ids_changed: false,
            newly_learnt_width: None,
        }
    }

    /// Another lane to the same peer.
    pub(super) fn sibling(&self, number: usize) -> Self {
        let lane = Self::new(number, self.config, self.rate.clone(), self.has_lower_key);
        Self { peer_usage: self.peer_usage.clone(), ..lane }
    }

    pub(super) fn request(&self) -> Request {
        self.session.as_ref().map_or_else(Request::default, |session| session.request())
    }

    pub(super) fn set_offer(&mut self, now: Instant, bytes: usize) {
        self.offer = bytes;
        if let Some(session) = &mut self.session {
            session.set_offer(now, bytes);
        }
    }

    /// When dialling is called for, as things stand.
    fn needs_session_at(&self) -> Option<Instant> {
        let is_confirming = self.candidates.iter().any(|candidate| candidate.session.is_dialler);
        if !self.config.dials || is_confirming || self.is_surplus {
            return None;
        }
        self.session.as_ref().map_or(Some(Instant::ZERO), |session| session.suspect_at())
    }

    pub(super) fn dial(&mut self, now: Instant, route: Option<(Path, usize)>, local: &mut Local) {
        if !matches!(self.dialing, Dialing::AwaitingAddress) {
            return;
        }
        let current = self.session.as_ref().map_or(SocketId::LISTENER, |session| session.peer_id());
        let ours = local.parameters(Verdict::Accepted, current, self.offer);
        let Some((path, mtu)) = route else { return self.pause_dialing(now, LONGEST_PAUSE) };
        debug!(remote = %path.remote, has_session = self.session.is_some(), "dialling");
        let dialer = Dialer::new(now, self.config.public_key, self.number, ours, path, mtu);
        self.dialing = Dialing::Trying(Box::new(dialer));
        self.ids_changed = true;
    }

    fn pause_dialing(&mut self, now: Instant, longest: Duration) {
        let pause = self.pause.min(longest);
        self.dialing = Dialing::Paused { until: now + pause };
        self.pause = 2 * pause;
        self.ids_changed = true;
    }

    fn on_dial_failed(&mut self, now: Instant, error: DialError, longest_pause: Duration) {
        debug!(?error, "dialling failed");
        self.events.push_back(Event::DialFailed(error));
        self.pause_dialing(now, longest_pause);
    }

    /// Returns the welcome to send.
    pub(super) fn on_hello(
        &mut self,
        now: Instant,
        responder: Responder,
        origin: HelloOrigin,
        local: &mut Local,
    ) -> Result<Vec<u8>, Discard> {
        let HelloOrigin { path, interface_mtu, ephemeral } = origin;
        if self.hellos.contains(&ephemeral) {
            let mut welcomes = self.candidates.iter().filter_map(|candidate| candidate.welcome.as_ref());
            let (_, welcome) = welcomes.find(|(key, _)| *key == ephemeral).ok_or(Discard::Replayed)?;
            return Ok(welcome.clone());
        }
        let theirs = responder.theirs;
        let is_still_up = self.session.as_ref().is_some_and(|session| {
            theirs.current == session.id
                || (theirs.instance == session.peer_instance && !session.is_suspect(now))
        });
        let verdict = match theirs.verdict {
            Verdict::Accepted if is_still_up => Verdict::StillUp,
            Verdict::Accepted => Verdict::Accepted,
            _ => Verdict::Incompatible,
        };
        debug!(remote = %path.remote, version = theirs.version, ?verdict, "hello answered");
        let (welcome, handshake) =
            responder.answer(local.parameters(verdict, SocketId::LISTENER, self.offer))?;
        self.hellos.truncate(REMEMBERED_HELLOS - 1);
        self.hellos.push_front(ephemeral);
        if verdict == Verdict::Accepted {
            let setup =
                SessionSetup { handshake, path, interface_mtu, rtt: None, random: local.fork_random() };
            self.add_candidate(now, setup, Some((ephemeral, welcome.clone())));
        }
        Ok(welcome)
    }

    fn add_candidate(&mut self, now: Instant, setup: SessionSetup, welcome: Option<(EphemeralKey, Vec<u8>)>) {
        let session = Session::new(now, setup, &self.config, self.rate.choice(), &self.peer_usage);
        debug_assert_eq!(session.is_dialler, welcome.is_none());
        self.candidates.truncate(MAX_CANDIDATES - 1);
        self.candidates.push_front(Candidate { session, began: now, welcome });
        self.ids_changed = true;
    }

    fn adopt(&mut self, now: Instant, index: usize) {
        let Some(Candidate { mut session, began, .. }) = self.candidates.remove(index) else { return };
        if !session.is_dialler {
            session.guess_rtt(now - began);
        }
        session.reconfigure(&self.config);
        self.newly_learnt_width = Some(session.tunnel_width);
        // The old session goes first, so that a shared controller starts afresh if it was the last to use it.
        if self.session.take().is_some() {
            self.report_closed(CloseReason::Replaced);
        }
        debug!(
            remote = %session.addresses().remote,
            is_dialler = session.is_dialler,
            version = session.negotiated.version,
            features = ?session.negotiated.features,
            lanes = session.tunnel_width,
            "session established"
        );
        self.session.insert(session).set_rate(now, &self.rate);
        self.events.push_back(Event::Up);
        self.candidates.clear();
        self.pause = FIRST_PAUSE;
        self.pause_dialing(now, LONGEST_PAUSE);
    }

    fn report_closed(&mut self, reason: CloseReason) {
        debug!(%reason, "session closed");
        self.events.push_back(Event::Down(reason));
    }

    #[inline]
    pub(super) fn handle(
        &mut self,
        now: Instant,
        id: SocketId,
        arrival: Arrival<B>,
        local: &mut Local,
        router: &mut impl Router<B>,
    ) -> Result<(), Discard> {
        match &mut self.session {
            Some(session) if session.id == id => session.handle(now, arrival, router),
            _ => self.handle_handshake(now, id, arrival, local, router),
        }
    }

    /// Takes a packet for a candidate or for the dialler.
    #[cold]
    fn handle_handshake(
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
        let path = arrival.path;
        let dialer = match &mut self.dialing {
            Dialing::Trying(dialer) if dialer.path == path => dialer,
            _ => return Err(Discard::UnknownConnection),
        };
        match dialer.handle(now, &local.identity, &arrival.datagram)? {
            None => {}
            Some(Answer::StillUp) => {
                // The name may have led to a new address of the same gateway.
                if let Some(session) = &mut self.session {
                    session.on_heard_by(now, path);
                }
                self.pause_dialing(now, LONGEST_PAUSE);
            }
            Some(Answer::Refused(error)) => self.on_dial_failed(now, error, LONGEST_PAUSE_WHEN_REFUSED),
            Some(Answer::Accepted { handshake, rtt }) => {
                let (interface_mtu, random) = (router.mtu(path), local.fork_random());
                self.add_candidate(
                    now,
                    SessionSetup { handshake, path, interface_mtu, rtt: Some(rtt), random },
                    None,
                );
                self.pause_dialing(now, LONGEST_PAUSE);
                if self.has_lower_key {
                    self.adopt(now, 0);
                }
            }
        }
        Ok(())
    }

    pub(super) fn transmit(&mut self, now: Instant, router: &mut impl Router<B>) {
        if let Some(session) = &mut self.session {
            match session.close_reason(now).or(self.is_surplus.then_some(CloseReason::Replaced)) {
                None => session.transmit(now, router),
                Some(reason) => {
                    self.close(router);
                    self.report_closed(reason);
                }
            }
        }

        while self.candidates.pop_back_if(|candidate| candidate.began + CANDIDATE_LIFE <= now).is_some() {
            self.ids_changed = true;
        }
        for candidate in &mut self.candidates {
            // The side that was dialled has proof of nothing yet, so it only listens.
            if candidate.session.is_dialler {
                candidate.session.transmit(now, router);
            }
        }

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
                let error = dialer.likely_error;
                self.on_dial_failed(now, error, LONGEST_PAUSE);
            }
            Dialing::Trying(dialer) => dialer.transmit(now, &mut router.sink(dialer.path)),
            Dialing::Paused { .. } | Dialing::AwaitingAddress => {}
        }
    }
}
