//! One lane of the tunnel to a peer, as the host uses it.

mod sessions;

use std::collections::VecDeque;
use std::time::Duration;

pub(super) use sessions::HelloOrigin;
use sessions::{Candidate, Dialing, FIRST_PAUSE};

use super::holdings::Commons;
use super::session::Session;
use super::{Config, Event, Inlet, Router, State, Statistics, StreamHandle, StreamId, Survey};
use crate::congestion::SharedRate;
use crate::{Buffer, Failure, Instant, Path};

/// One of the connections that make up the tunnel to a peer.
pub struct Lane<B> {
    pub(super) number: usize,
    /// The peer has come back with fewer workers, and the tunnel no longer has this lane.
    pub(super) is_surplus: bool,
    commons: Commons,
    config: Config,
    rate: SharedRate,
    /// Whether we have the lower key.
    decides: bool,
    session: Option<Box<Session<B>>>,
    candidates: VecDeque<Candidate<B>>,
    hellos: VecDeque<[u8; 32]>,
    dialing: Dialing,
    pause: Duration,
    budget: usize,
    events: VecDeque<Event>,
    /// Whether socket IDs have come into use or gone out of it since the endpoint last asked.
    pub(super) ids_changed: bool,
    pub(super) newly_learnt_width: Option<usize>,
}

impl<B: Buffer> Lane<B> {
    pub(super) fn new(number: usize, config: Config, rate: SharedRate, decides: bool, budget: usize) -> Self {
        Self {
            number,
            is_surplus: false,
            commons: Commons::default(),
            config,
            rate,
            decides,
            session: None,
            candidates: VecDeque::new(),
            hellos: VecDeque::new(),
            dialing: Dialing::Paused { until: Instant::ZERO },
            pause: FIRST_PAUSE,
            budget,
            events: VecDeque::new(),
            ids_changed: false,
            newly_learnt_width: None,
        }
    }

    /// Another lane to the same peer.
    pub(super) fn sibling(&self, number: usize) -> Self {
        let lane = Self::new(number, self.config, self.rate.clone(), self.decides, self.budget);
        Self { commons: self.commons.clone(), ..lane }
    }

    /// Applies new settings to the running session. The peer's key must be the same.
    pub fn reconfigure(&mut self, now: Instant, config: Config, rate: SharedRate) {
        if let Some(session) = &mut self.session {
            session.reconfigure(&config);
            if !rate.is_same(&self.rate) {
                session.set_rate(now, &rate);
            }
        }
        (self.config, self.rate) = (config, rate);
    }

    /// How many lanes the whole tunnel has, by our session.
    pub fn tunnel_width(&self) -> Option<usize> {
        self.session.as_ref().map(|session| session.tunnel_width)
    }

    /// Whether it was we who dialled the session. Only that side can choose another port: it may be behind NAT.
    pub fn has_dialled(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.dialled)
    }

    /// Sends a question or an answer by `path`, without moving the session there.
    pub fn survey(&mut self, path: Path, survey: Survey, router: &mut impl Router<B>) {
        self.session.iter_mut().for_each(|session| session.survey(survey, &mut router.outlet(path)));
    }

    /// Sends from another local port from now on. The peer follows as it would a changed NAT mapping.
    pub fn move_to_port(&mut self, port: u16) {
        self.session.iter_mut().for_each(|session| session.move_to_port(port));
    }

    /// Whether it can be used.
    pub fn state(&self, now: Instant) -> State {
        match &self.session {
            None => State::Down,
            Some(session) if session.is_suspect(now) => State::Stalled,
            Some(session) if session.is_peer_draining => State::Draining,
            Some(_) => State::Up,
        }
    }

    /// Tells the peer of the current session to take its new streams elsewhere.
    pub fn announce_drain(&mut self, now: Instant) {
        self.session.iter_mut().for_each(|session| session.announce_drain(now));
    }

    /// The path of the session, if there is one.
    pub fn path(&self) -> Option<Path> {
        self.session.as_ref().map(|session| session.path())
    }

    /// The short way into the session, if it is on `path`.
    pub fn inlet(&mut self, path: Path) -> Option<Inlet<'_, B>> {
        self.session.as_deref_mut().filter(|session| session.path() == path).map(Inlet)
    }

    /// What the session has measured, if there is one.
    pub fn statistics(&self) -> Option<Statistics> {
        self.session.as_ref().map(|session| session.statistics())
    }

    /// Received bytes that wait for their readers.
    pub fn held(&self) -> usize {
        self.session.as_ref().map_or(0, |session| session.streams.held())
    }

    /// Sets how many such bytes the peer is asked to stay within.
    pub fn set_budget(&mut self, bytes: usize) {
        self.budget = bytes;
        self.session.iter_mut().for_each(|session| session.budget = bytes);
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
    pub fn has_news(&self) -> bool {
        !self.events.is_empty() || self.session.as_ref().is_some_and(|session| session.survey.is_some())
    }

    /// The next event. Take them all before using a stream, since IDs start afresh with each session.
    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front().or_else(|| self.session.as_mut()?.next_event())
    }

    /// Opens a stream to `target`, a `host:port` that the peer resolves. `tag` comes back in its events.
    pub fn open(&mut self, target: &str, tag: usize) -> Result<StreamId, Failure> {
        self.session.as_mut().ok_or(Failure::Unanswered)?.streams.open(target, tag)
    }

    /// A stream that has not been released.
    pub fn stream(&mut self, id: StreamId) -> Option<StreamHandle<'_, B>> {
        self.session.as_mut()?.streams.handle(id)
    }

    /// Lets go of a stream: after both directions have finished, or else with a reset for `failure`.
    pub fn release(&mut self, id: StreamId, failure: Option<Failure>) {
        self.session.iter_mut().for_each(|session| session.streams.release(id, failure));
    }

    /// Ends the session, and tells the peer.
    pub fn close(&mut self, router: &mut impl Router<B>) {
        self.session.take().into_iter().for_each(|session| session.close(router));
        self.ids_changed = true;
    }
}
