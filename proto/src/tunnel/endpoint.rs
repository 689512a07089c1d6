//! The tunnel port: answers handshakes without keeping state, and hands other packets to their lanes.

use std::collections::HashMap;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustc_hash::FxHashMap;
use slab::Slab;

use super::budget::{self, Rivals};
use super::config::{Config, PublicKey, Shard};
use super::event::Rejection;
use super::handshake::{self, Identity, Prologue, Responder, Verdict};
use super::lane::{HelloOrigin, Lane};
use super::local::{LaneId, Local, PeerId};
use super::wire::{HELLO, Hello, UNREADABLE, WELCOME};
use crate::congestion::SharedRate;
use crate::wire::{ControlKind, Dialect, Handshake, Header, SocketId, Step, control_packet, destination};
use crate::{
    Arrival, Buffer, CookieJar, Discard, Instant, PacketSink, Path, RateLimiter, RateLimits, Router,
};

/// Each hello costs a few hundred microseconds of key agreement, which a flood must not take from the tunnels.
const HELLOS: RateLimits =
    RateLimits { anyone: (Duration::from_millis(2), 128), each_group: (Duration::from_secs(1), 1) };

/// The lanes to one peer, each with the socket IDs under which it is in `owners`. There is at least one.
type Lanes<B> = Vec<(Lane<B>, Vec<SocketId>)>;

/// One worker's part of the tunnel port, and its lanes of each tunnel.
pub struct Endpoint<B> {
    local: Local,
    public_key: PublicKey,
    cookies: CookieJar,
    hellos: RateLimiter,
    peers: Slab<Lanes<B>>,
    by_key: HashMap<PublicKey, PeerId>,
    /// Received bytes that all lanes together may hold, and how many of them peers have been promised.
    budget: usize,
    promised: usize,
}

impl<B: Buffer> Endpoint<B> {
    /// `seed` must be random and secret. See [`set_budget`](Self::set_budget) for `budget`.
    pub fn new(private_key: &[u8; 32], shard: Shard, budget: usize, seed: [u8; 32]) -> Self {
        let mut random = StdRng::from_seed(seed);
        let (cookies, instance) = (CookieJar::new(random.random()), random.random());
        let (identity, hellos) = (Identity::new(private_key), RateLimiter::new(HELLOS, random.random()));
        Self {
            local: Local { identity, shard, instance, random, owners: FxHashMap::default() },
            public_key: handshake::public_key(private_key),
            cookies,
            hellos,
            peers: Slab::new(),
            by_key: HashMap::new(),
            budget,
            promised: 0,
        }
    }

    /// The key by which peers know this endpoint.
    pub fn public_key(&self) -> PublicKey {
        self.public_key
    }

    /// Sets how many received bytes may wait for their readers, in all lanes together. Room that a peer was promised
    /// stays its own until it has given that back, so a smaller budget takes effect gradually. A seventh more, and
    /// half a mebibyte for each of a peer's first few lanes, may be held for overheads.
    pub fn set_budget(&mut self, bytes: usize) {
        self.budget = bytes;
    }

    /// Adds a peer with one lane. All workers must be given the same `rate`.
    pub fn add(&mut self, config: Config, rate: SharedRate) -> PeerId {
        let has_lower_key = self.public_key < config.public_key;
        let lane = Lane::new(self.local.shard.worker, config, rate, has_lower_key);
        let peer = PeerId(self.peers.insert(vec![(lane, Vec::new())]));
        self.by_key.insert(config.public_key, peer);
        peer
    }

    /// Ends a peer's sessions, tells it so, and forgets it.
    pub fn remove(&mut self, peer: PeerId, router: &mut impl Router<B>) {
        self.by_key.retain(|_, owner| *owner != peer);
        for (mut lane, ids) in self.peers.remove(peer.0) {
            lane.close(router);
            self.promised -= lane.accounted;
            for id in ids {
                self.local.owners.remove(&id);
            }
        }
    }

    /// This endpoint's lanes to `peer`. There are more once the peer turns out to have more workers.
    pub fn lanes(&self, peer: PeerId) -> impl ExactSizeIterator<Item = LaneId> + use<B> {
        (0..self.peers[peer.0].len()).map(move |index| LaneId { peer, index })
    }

    /// Call [`transmit`](Self::transmit) after using it.
    pub fn lane(&mut self, id: LaneId) -> &mut Lane<B> {
        &mut self.peers[id.peer.0][id.index].0
    }

    /// Answers [`Event::WantsAddress`](super::Event::WantsAddress) with a path, or with the lack of one.
    pub fn dial(&mut self, now: Instant, id: LaneId, path: Option<Path>, router: &mut impl Router<B>) {
        self.update_offer(now, id);
        let route = path.map(|path| (path, router.mtu(path)));
        self.peers[id.peer.0][id.index].0.dial(now, route, &mut self.local);
        self.register(id);
    }

    /// Acts on a lane's timers, and sends whatever is due.
    pub fn transmit(&mut self, now: Instant, id: LaneId, router: &mut impl Router<B>) {
        self.update_offer(now, id);
        self.lane(id).transmit(now, router);
        self.register(id);
        self.account(id);
    }

    /// Offers a lane its part of what has not been promised to others.
    fn update_offer(&mut self, now: Instant, id: LaneId) {
        let lanes = &self.peers[id.peer.0];
        let to_peer: usize = lanes.iter().map(|(lane, _)| lane.accounted).sum();
        let lane = &lanes[id.index].0;
        let peers = Rivals { members: self.peers.len(), others: self.promised - to_peer };
        let others = lanes.iter().enumerate().filter(|&(index, _)| index != id.index);
        let others = others.map(|(_, (other, _))| other.request());
        let lanes = Rivals { members: lanes.len(), others: to_peer - lane.accounted };
        let offer = budget::offer(self.budget, peers, lanes, lane.request(), others);
        self.lane(id).set_offer(now, offer);
    }

    /// Brings the sum of promises up to date with one lane's.
    fn account(&mut self, id: LaneId) {
        let lane = self.lane(id);
        let promised = lane.promised();
        let before = std::mem::replace(&mut lane.accounted, promised);
        self.promised = self.promised - before + promised;
    }

    /// Follows a change in a lane's sessions.
    #[inline]
    fn register(&mut self, id: LaneId) {
        let (lane, ids) = &mut self.peers[id.peer.0][id.index];
        if std::mem::take(&mut lane.ids_changed) {
            for socket in ids.drain(..) {
                self.local.owners.remove(&socket);
            }
            ids.extend(lane.ids());
            self.local.owners.extend(ids.iter().map(|&socket| (socket, id)));
            let width = lane.newly_learnt_width.take();
            self.account(id);
            if let Some(width) = width {
                self.widen(id.peer, width);
                for (lane, _) in &mut self.peers[id.peer.0] {
                    lane.is_surplus = lane.number >= width;
                }
            }
        }
    }

    /// Makes sure that we have our share of a tunnel's first `width` lanes.
    fn widen(&mut self, peer: PeerId, width: usize) {
        let (lanes, shard) = (&mut self.peers[peer.0], self.local.shard);
        for index in lanes.len()..shard.share_of(width) {
            lanes.push((lanes[0].0.sibling(shard.lane_number(index)), Vec::new()));
        }
    }

    /// Takes a datagram, and returns the lane that it has affected.
    pub fn handle(
        &mut self,
        now: Instant,
        arrival: Arrival<B>,
        router: &mut impl Router<B>,
    ) -> Result<Option<LaneId>, Rejection> {
        let socket = destination(&arrival.datagram)?;
        let id = if socket == SocketId::LISTENER {
            match Header::parse(&arrival.datagram)? {
                Header::Control { kind: HELLO, .. } => self.on_hello(now, &arrival, router)?,
                Header::Control { kind: ControlKind::Handshake, .. } => {
                    return self.on_request(now, &arrival, router).map(|()| None);
                }
                _ => return Err(Discard::Unexpected.into()),
            }
        } else {
            let id = *self.local.owners.get(&socket).ok_or(Discard::UnknownConnection)?;
            self.peers[id.peer.0][id.index].0.handle(now, socket, arrival, &mut self.local, router)?;
            id
        };
        self.register(id);
        Ok(Some(id))
    }

    /// Hands out a cookie. A plain UDT client gets one too, so that its refusal goes to a proven address.
    #[cold]
    fn on_request(
        &self,
        now: Instant,
        Arrival { path, datagram, .. }: &Arrival<B>,
        router: &mut impl Router<B>,
    ) -> Result<(), Rejection> {
        let request = Handshake::parse(datagram)?;
        let (client, mut sink) = (request.socket_id, router.sink(*path));
        let (reply, outcome) = match request.step {
            Step::Cookie => {
                let dialect = if request.dialect == Dialect::TunnelOffer {
                    Dialect::TunnelAnswer
                } else {
                    Dialect::Stock
                };
                let cookie = self.cookies.issue(now, path.remote, client);
                (Handshake { dialect, cookie, ..request }, Ok(()))
            }
            _ if !self.cookies.accepts(now, path.remote, client, request.cookie) => {
                return Err(Discard::BadCookie.into());
            }
            _ => (Handshake { step: Step::Refused, ..request }, Err(Rejection::PlainUdt)),
        };
        let mut packet = reply.emit(client, sink.allocate());
        sink.send(&mut packet);
        outcome
    }

    #[cold]
    fn on_hello(
        &mut self,
        now: Instant,
        Arrival { path, datagram, .. }: &Arrival<B>,
        router: &mut impl Router<B>,
    ) -> Result<LaneId, Rejection> {
        let Hello { lane: number, cookie, dialler: client, message } = Hello::parse(datagram)?;
        let shard = self.local.shard;
        if number % shard.workers != shard.worker {
            return Err(Discard::Unexpected.into());
        }
        let ephemeral = *message.first_chunk().ok_or(Discard::Malformed)?;
        if !self.cookies.accepts(now, path.remote, client, cookie) {
            return Err(Discard::BadCookie.into());
        }
        if !self.hellos.admits(now, path.remote.ip()) {
            return Err(Discard::NoRoom.into());
        }
        let interface_mtu = router.mtu(*path);
        let mut reply = |kind, body: &[u8]| {
            let mut sink = router.sink(*path);
            let mut packet = control_packet(sink.allocate(), kind, 0, client, &[]);
            packet.append(body);
            sink.send(&mut packet);
        };
        let Ok(responder) =
            Responder::new(&self.local.identity, &Prologue::new(cookie, client, number), message)
        else {
            reply(UNREADABLE, &[0; 4]);
            return Err(Rejection::NotForOurKey);
        };
        let key = responder.peer;
        let Some(&peer) = self.by_key.get(&key) else {
            let (welcome, _) =
                responder.answer(self.local.parameters(Verdict::UnknownKey, SocketId::LISTENER, 0))?;
            reply(WELCOME, &welcome);
            return Err(Rejection::UnknownKey(key));
        };
        let origin = HelloOrigin { path: *path, interface_mtu, ephemeral };
        if number >= shard.workers.max(responder.theirs.workers as usize) {
            return Err(Discard::Unexpected.into());
        }
        self.widen(peer, number + 1);
        let id = LaneId { peer, index: number / shard.workers };
        self.update_offer(now, id);
        reply(WELCOME, &self.peers[peer.0][id.index].0.on_hello(now, responder, origin, &mut self.local)?);
        Ok(id)
    }
}
