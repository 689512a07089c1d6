//! The tunnel port: answers handshakes without keeping state, and hands other packets to their tunnels.

use std::collections::HashMap;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustc_hash::FxHashMap;

use super::noise::{Greeting, Identity, Prologue, Responder, Verdict};
use super::peer::HelloOrigin;
use super::wire::{HELLO, UNREADABLE, WELCOME};
use super::{Arrival, Config, PublicKey, Router, Tunnel};
use crate::pacer::Allowance;
use crate::wire::{
    ControlKind, Dialect, HEADER_LEN, Handshake, Header, SeqNo, SocketId, Step, control_packet, destination,
    words,
};
use crate::{Buffer, CookieJar, Discard, Instant, Outlet, Path};

/// Each hello costs a few hundred microseconds of key agreement, which a flood must not take from the tunnels.
const HELLO_INTERVAL: Duration = Duration::from_millis(2);
const HELLO_BURST: u32 = 128;

/// Names a tunnel within its endpoint. They count from zero, in the order in which they were added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PeerId(pub usize);

/// Why a datagram had no effect, with what an operator would want to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// Only worth counting.
    Dropped(Discard),
    /// A gateway proved that it has this key, and no peer is configured with it.
    UnknownKey(PublicKey),
    /// A hello was encrypted to another key than ours.
    NotForOurKey,
    /// A plain UDT client has dialled the tunnel port.
    PlainUdt,
}

impl Rejection {
    /// The counter that it goes to.
    pub fn reason(self) -> Discard {
        match self {
            Self::Dropped(reason) => reason,
            Self::UnknownKey(_) => Discard::UnknownKey,
            Self::NotForOurKey => Discard::Unauthentic,
            Self::PlainUdt => Discard::Unexpected,
        }
    }
}

impl From<Discard> for Rejection {
    fn from(reason: Discard) -> Self {
        Self::Dropped(reason)
    }
}

/// What all of an endpoint's tunnels share.
pub(super) struct Local {
    pub(super) identity: Identity,
    instance: u32,
    shard: usize,
    random: StdRng,
    owners: FxHashMap<SocketId, PeerId>,
}

impl Local {
    pub(super) fn greeting(&mut self, verdict: Verdict, current: SocketId, budget: usize) -> Greeting {
        let socket_id = SocketId::random(&mut self.random, self.shard, |id| self.owners.contains_key(&id));
        let (initial_seq, budget) =
            (SeqNo::new(self.random.random()), u32::try_from(budget / 1024).unwrap_or(u32::MAX));
        Greeting { verdict, socket_id, initial_seq, instance: self.instance, current, budget }
    }

    pub(super) fn fork_random(&mut self) -> StdRng {
        StdRng::from_rng(&mut self.random)
    }
}

/// One UDP port, and the tunnels through it.
pub struct Endpoint<B> {
    local: Local,
    public_key: PublicKey,
    cookies: CookieJar,
    hellos: Allowance,
    tunnels: Vec<Tunnel<B>>,
    /// The socket IDs under which each tunnel is in `owners`.
    registered: Vec<Vec<SocketId>>,
    by_key: HashMap<PublicKey, PeerId>,
}

impl<B: Buffer> Endpoint<B> {
    /// `seed` must be random and secret. Socket IDs will carry `shard`.
    pub fn new(private_key: &[u8; 32], shard: usize, seed: [u8; 32]) -> Self {
        let mut random = StdRng::from_seed(seed);
        let (cookies, instance) = (CookieJar::new(random.random()), random.random());
        Self {
            local: Local {
                identity: Identity::new(private_key),
                instance,
                shard,
                random,
                owners: FxHashMap::default(),
            },
            public_key: super::noise::public_key(private_key),
            cookies,
            hellos: Allowance::default(),
            tunnels: Vec::new(),
            registered: Vec::new(),
            by_key: HashMap::new(),
        }
    }

    /// The key by which peers know this endpoint.
    pub fn public_key(&self) -> PublicKey {
        self.public_key
    }

    /// Adds a tunnel, with its first [budget](Tunnel::set_budget).
    pub fn add(&mut self, config: Config, budget: usize) -> PeerId {
        let peer = PeerId(self.tunnels.len());
        self.tunnels.push(Tunnel::new(config, self.public_key < config.public_key, budget));
        self.registered.push(Vec::new());
        self.by_key.insert(config.public_key, peer);
        peer
    }

    /// The tunnel to `peer`. Call [`transmit`](Self::transmit) after using it.
    pub fn tunnel(&mut self, peer: PeerId) -> &mut Tunnel<B> {
        &mut self.tunnels[peer.0]
    }

    /// Answers [`Event::WantsAddress`](super::Event::WantsAddress) with a path, or with the lack of one.
    pub fn dial(&mut self, now: Instant, peer: PeerId, path: Option<Path>, router: &mut impl Router<B>) {
        self.tunnels[peer.0].dial(now, path.map(|path| (path, router.mtu(path))), &mut self.local);
        self.register(peer);
    }

    /// Acts on a tunnel's timers, and sends whatever is due.
    pub fn transmit(&mut self, now: Instant, peer: PeerId, router: &mut impl Router<B>) {
        self.tunnels[peer.0].transmit(now, router);
        self.register(peer);
    }

    fn register(&mut self, peer: PeerId) {
        let (tunnel, ids) = (&mut self.tunnels[peer.0], &mut self.registered[peer.0]);
        if std::mem::take(&mut tunnel.ids_changed) {
            ids.drain(..).for_each(|id| _ = self.local.owners.remove(&id));
            ids.extend(tunnel.ids());
            self.local.owners.extend(ids.iter().map(|&id| (id, peer)));
        }
    }

    /// Takes a datagram, and returns the tunnel that it has affected.
    pub fn handle(
        &mut self,
        now: Instant,
        arrival: Arrival<B>,
        router: &mut impl Router<B>,
    ) -> Result<Option<PeerId>, Rejection> {
        let id = destination(&arrival.datagram)?;
        let peer = if id == SocketId::LISTENER {
            match Header::parse(&arrival.datagram)? {
                Header::Control { kind: HELLO, .. } => self.on_hello(now, &arrival, router)?,
                Header::Control { kind: ControlKind::Handshake, .. } => {
                    return self.on_request(now, &arrival, router).map(|()| None);
                }
                _ => return Err(Discard::Unexpected.into()),
            }
        } else {
            let peer = *self.local.owners.get(&id).ok_or(Discard::UnknownConnection)?;
            self.tunnels[peer.0].handle(now, id, arrival, &mut self.local, router)?;
            peer
        };
        self.register(peer);
        Ok(Some(peer))
    }

    /// Hands out a cookie. A plain UDT client gets one too, so that its refusal goes to a proven address.
    fn on_request(
        &self,
        now: Instant,
        Arrival { path, datagram, .. }: &Arrival<B>,
        router: &mut impl Router<B>,
    ) -> Result<(), Rejection> {
        let request = Handshake::parse(datagram)?;
        let (client, mut outlet) = (request.socket_id, router.outlet(*path));
        let (reply, outcome) = match request.step {
            Step::Cookie => {
                let dialect = if request.dialect == Dialect::TunnelOffer {
                    Dialect::TunnelAnswer
                } else {
                    Dialect::Stock
                };
                (
                    Handshake { dialect, cookie: self.cookies.issue(now, path.remote, client), ..request },
                    Ok(()),
                )
            }
            _ if !self.cookies.accepts(now, path.remote, client, request.cookie) => {
                return Err(Discard::BadCookie.into());
            }
            _ => (Handshake { step: Step::Refused, ..request }, Err(Rejection::PlainUdt)),
        };
        let mut packet = reply.emit(client, outlet.allocate());
        outlet.send(&mut packet);
        outcome
    }

    fn on_hello(
        &mut self,
        now: Instant,
        Arrival { path, datagram, .. }: &Arrival<B>,
        router: &mut impl Router<B>,
    ) -> Result<PeerId, Rejection> {
        let [_, _, _, _, cookie, client] = words(datagram)?;
        let (client, message) = (SocketId(client), &datagram[HEADER_LEN + 8..]);
        let ephemeral = *message.first_chunk().ok_or(Discard::Malformed)?;
        if !self.cookies.accepts(now, path.remote, client, cookie) {
            return Err(Discard::BadCookie.into());
        }
        if !self.hellos.take(now, HELLO_INTERVAL, HELLO_BURST) {
            return Err(Discard::NoRoom.into());
        }
        let interface_mtu = router.mtu(*path);
        let mut reply = |kind, body: &[u8]| {
            let mut outlet = router.outlet(*path);
            let mut packet = control_packet(outlet.allocate(), kind, 0, client, &[]);
            packet.append(body);
            outlet.send(&mut packet);
        };
        let Ok(responder) = Responder::new(&self.local.identity, &Prologue::new(cookie, client), message)
        else {
            reply(UNREADABLE, &[0; 4]);
            return Err(Rejection::NotForOurKey);
        };
        let key = responder.peer;
        let Some(&peer) = self.by_key.get(&key) else {
            reply(
                WELCOME,
                &responder.answer(self.local.greeting(Verdict::UnknownKey, SocketId::LISTENER, 0))?.0,
            );
            return Err(Rejection::UnknownKey(key));
        };
        let origin = HelloOrigin { path: *path, interface_mtu, ephemeral };
        reply(WELCOME, &self.tunnels[peer.0].on_hello(now, responder, origin, &mut self.local)?);
        Ok(peer)
    }
}
