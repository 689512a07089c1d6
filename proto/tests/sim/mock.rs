//! A gateway face to face with the mock peer, which sends whatever a test tells it to.

use std::time::Duration;

use longhaul_fuzz::host::{self, Bytes, Wire};
use longhaul_fuzz::peer::{self, Control, Hello, Key, Session, TransportParameters};
use longhaul_proto::Instant;
use longhaul_proto::congestion::{Algorithm, Choice, Rate, SharedRate};
use longhaul_proto::tunnel::{Config, Endpoint, Event, Lane, LaneId, Rejection, Shard};

use crate::world::{A, B, MIB, public_key};

const PEER_KEY: Key = [A as u8 + 1; 32];

pub(crate) struct Gateway {
    endpoint: Endpoint<Bytes>,
    lane: LaneId,
    now: Instant,
}

impl Gateway {
    pub(crate) fn new(dials: bool, seed: u8) -> Self {
        let mut endpoint = Endpoint::new(&[B as u8 + 1; 32], Shard::SOLE, MIB, [seed; 32]);
        let config =
            Config { dials, outage_timeout: Duration::from_secs(3600), ..Config::new(public_key(A)) };
        // The model would send padding between the packets that a test looks for.
        let choice =
            Choice { algorithm: Algorithm::Fixed(Rate(1_000_000_000.try_into().unwrap())), cap: None };
        let peer = endpoint.add(config, SharedRate::new(choice));
        Self { endpoint, lane: LaneId { peer, index: 0 }, now: Instant::ZERO }
    }

    /// A gateway with a session, and the peer's end of that. `dials` says whether the gateway dialled.
    pub(crate) fn connected(dials: bool, seed: u8, parameters: TransportParameters) -> (Self, Session) {
        let mut gateway = Self::new(dials, seed);
        let session = if dials { gateway.dial(parameters) } else { gateway.listen(parameters) };
        let mut session = session.expect("the handshake should succeed");
        gateway.exchange(&session.control(Control::Ping, &[0; 8]));
        assert_eq!(gateway.events(), [Event::Up]);
        (gateway, session)
    }

    /// Lets the peer dial.
    pub(crate) fn listen(&mut self, parameters: TransportParameters) -> Option<Session> {
        let cookie = peer::cookie_in(&self.exchange(&peer::cookie_request(parameters.socket_id, 0))[0])?;
        let mut hello = Hello::new(&PEER_KEY, &public_key(B), cookie, 0, parameters);
        let welcome = self.exchange(&hello.datagram);
        hello.finish(&welcome[0])
    }

    /// Dials the peer.
    pub(crate) fn dial(&mut self, parameters: TransportParameters) -> Option<Session> {
        self.transmit();
        assert_eq!(self.events(), [Event::WantsAddress]);
        self.endpoint.dial(self.now, self.lane, Some(host::path(false, 1)), &mut Wire::default());
        let cookie = peer::cookie_reply(&self.transmit()[0], 1)?;
        let (welcome, session) = peer::welcome(&PEER_KEY, &self.exchange(&cookie)[0], parameters)?;
        self.exchange(&welcome);
        Some(session)
    }

    pub(crate) fn lane(&mut self) -> &mut Lane<Bytes> {
        self.endpoint.lane(self.lane)
    }

    pub(crate) fn events(&mut self) -> Vec<Event> {
        std::iter::from_fn(|| self.lane().next_event()).collect()
    }

    /// Lets 20 ms pass, and returns what the gateway sends then.
    pub(crate) fn transmit(&mut self) -> Vec<Vec<u8>> {
        self.now = self.now + Duration::from_millis(20);
        self.transmit_into(Wire::default())
    }

    fn transmit_into(&mut self, mut wire: Wire) -> Vec<Vec<u8>> {
        self.endpoint.transmit(self.now, self.lane, &mut wire);
        wire.0.into_iter().map(|(_, datagram)| datagram).collect()
    }

    /// Lets 20 ms pass, hands over a datagram, and returns what the gateway sends then.
    pub(crate) fn try_exchange(&mut self, datagram: &[u8]) -> Result<Vec<Vec<u8>>, Rejection> {
        let mut wire = Wire::default();
        self.now = self.now + Duration::from_millis(20);
        self.endpoint.handle(self.now, host::arrival(host::path(false, 1), datagram), &mut wire)?;
        Ok(self.transmit_into(wire))
    }

    pub(crate) fn exchange(&mut self, datagram: &[u8]) -> Vec<Vec<u8>> {
        self.try_exchange(datagram).expect("the gateway should take it")
    }
}
