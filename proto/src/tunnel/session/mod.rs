//! One connection between two gateways, from its handshake until either side gives it up.
//!
//! `receive` takes packets apart and `transmit` puts them together. The other files are one mechanism each.

mod arrivals;
mod channel;
mod decoy;
mod flight;
mod governor;
mod inlet;
mod limit;
mod migration;
mod mtu;
mod pings;
mod receive;
mod statistics;
mod transmit;

use std::collections::VecDeque;
use std::time::Duration;

use arrivals::Arrivals;
use channel::Channel;
use decoy::Decoy;
use flight::Flight;
use governor::Governor;
pub use inlet::Inlet;
pub use limit::Limit;
use limit::Limits;
use migration::Migration;
use mtu::Mtu;
use pings::Pings;
use rand::RngExt;
use rand::rngs::StdRng;
pub use statistics::Statistics;

use super::holdings::{Commons, Holdings, Tally};
use super::keys::TAG_LEN;
use super::noise::Agreement;
use super::repair::{Decoder, Planner, REPAIR_HEADER_LEN, RepairHeader};
use super::streams::Streams;
use super::wire::FRAME_HEADER_LEN;
use super::{Config, Event, Loss, MAX_LANES};
use crate::congestion::{Choice, DeliveryRate, Setup, Share, SharedRate};
use crate::pacer::Pacer;
use crate::rtt::Rtt;
use crate::wire::{HEADER_LEN, SocketId};
use crate::{Buffer, Instant, Path};

/// The controller's period and window are in packets of this size, whatever the MTU is at the moment.
const NOMINAL_PACKET: usize = 1500;
/// Ethernet's header and checksum, which a link's rate has to cover too.
const LINK_OVERHEAD: usize = 18;
/// How often tables give back the slots that they no longer need.
const TRIM_INTERVAL: Duration = Duration::from_secs(1);

/// What a session starts from.
pub(super) struct Origin {
    pub(super) agreement: Agreement,
    pub(super) dialled: bool,
    pub(super) path: Path,
    pub(super) interface_mtu: usize,
    pub(super) rtt: Option<Duration>,
    pub(super) random: StdRng,
}

pub(super) struct Session<B> {
    pub(super) id: SocketId,
    pub(super) peer_instance: u32,
    pub(super) dialled: bool,
    /// The number of lanes in the whole tunnel.
    pub(super) tunnel_width: usize,
    pub(super) streams: Streams<B>,
    /// Bytes that we will hold for our readers, and that the peer will for its own.
    pub(super) budget: usize,
    peer_budget: u64,
    channel: Channel,
    migration: Migration,
    random: StdRng,
    tally: Tally,
    /// What the peer's other lanes held at our last transmission.
    others: Holdings,
    next_trim: Instant,

    arrivals: Arrivals,
    decoder: Decoder<B>,
    packets_rebuilt: u64,

    flight: Flight<B>,
    decoy: Decoy,
    controller: Governor,
    /// The period at which a configured rate takes over from the path.
    capped_period: Duration,
    limits: Limits,
    delivery: DeliveryRate,
    pacer: Pacer,
    rtt: Rtt,
    pings: Pings,
    /// One past the last packet that holds more than credit.
    awaited_until: u64,
    mtu: Mtu,
    planner: Planner,
    repairs: VecDeque<(RepairHeader, Vec<u8>)>,
    repairs_sent: u64,
    /// The peer's counts of marked and of rebuilt packets, as of its last ACK.
    peer_counts: [u32; 2],
    is_draining: bool,
    pub(super) is_peer_draining: bool,
    /// Set when a packet has ended the session.
    loss: Option<Loss>,
    pub(super) survey: Option<Event>,
}

impl<B: Buffer> Session<B> {
    pub(super) fn new(
        now: Instant,
        origin: Origin,
        config: &Config,
        congestion: Choice,
        commons: &Commons,
    ) -> Box<Self> {
        let Origin { agreement, dialled, path, interface_mtu, rtt, mut random } = origin;
        let decoy = Decoy::new(&mut random);
        let mut session = Box::new(Self {
            id: agreement.ours.socket_id,
            peer_instance: agreement.theirs.instance,
            dialled,
            tunnel_width: (agreement.ours.workers.max(agreement.theirs.workers) as usize).min(MAX_LANES),
            streams: Streams::new(dialled),
            budget: agreement.ours.budget as usize * 1024,
            peer_budget: u64::from(agreement.theirs.budget) * 1024,
            channel: Channel::new(now, &agreement, config),
            migration: Migration::new(path),
            random,
            tally: commons.join(),
            others: Holdings::default(),
            next_trim: now + TRIM_INTERVAL,
            arrivals: Arrivals::default(),
            decoder: Decoder::new(commons.decodes.clone()),
            packets_rebuilt: 0,
            flight: Flight::default(),
            decoy,
            controller: Governor::Own(congestion.build()),
            capped_period: Duration::ZERO,
            limits: Limits::default(),
            delivery: DeliveryRate::default(),
            pacer: Pacer::default(),
            rtt: rtt.map_or_else(Rtt::default, Rtt::guessed),
            pings: Pings::new(now, config.outage_timeout),
            awaited_until: 0,
            mtu: Mtu::new(now, interface_mtu),
            planner: Planner::default(),
            repairs: VecDeque::new(),
            repairs_sent: 0,
            peer_counts: [0; 2],
            is_draining: false,
            is_peer_draining: false,
            loss: None,
            survey: None,
        });
        let setup = session.setup(now);
        session.controller.init(&setup);
        session
    }

    /// Starts from the handshake's round trip, which a repeated message may have distorted either way.
    pub(super) fn guess_rtt(&mut self, guess: Duration) {
        self.rtt = Rtt::guessed(guess);
    }

    fn setup(&self, now: Instant) -> Setup {
        Setup { now, packet_size: NOMINAL_PACKET, max_window: flight::MAX_SPAN, rtt: self.rtt.smoothed() }
    }

    /// Sends at the peer's rate from now on. The only lane of a tunnel has no need to share a controller.
    pub(super) fn set_rate(&mut self, now: Instant, rate: &SharedRate) {
        let setup = self.setup(now);
        self.controller = match self.tunnel_width {
            1 => Governor::Own(rate.choice().build()),
            _ => Governor::Shared(Share::join(rate.clone(), &setup)),
        };
        self.controller.init(&setup);
        self.capped_period =
            rate.choice().ceiling().map_or(Duration::ZERO, |rate| rate.time_for(NOMINAL_PACKET));
        self.update_limits();
    }

    pub(super) fn reconfigure(&mut self, config: &Config) {
        self.channel.sealer.reconfigure(config);
        self.pings.outage_timeout = config.outage_timeout;
    }

    /// Every ACK says so from now on, so the loss of one does no harm.
    pub(super) fn announce_drain(&mut self, now: Instant) {
        if !std::mem::replace(&mut self.is_draining, true) {
            self.arrivals.ack_now(now);
        }
    }

    pub(super) fn next_event(&mut self) -> Option<Event> {
        self.survey.take().or_else(|| self.streams.next_event())
    }

    pub(super) fn move_to_port(&mut self, port: u16) {
        let mut path = self.path();
        path.local.set_port(port);
        self.migration = Migration::new(path);
    }

    pub(super) fn path(&self) -> Path {
        self.migration.path
    }

    /// The peer has been heard by `path`, which is followed if it proves itself.
    pub(super) fn consider(&mut self, now: Instant, path: Path) {
        // Buffers are laid out for one IP version, so a session does not move to the other.
        if path.remote.is_ipv4() == self.path().remote.is_ipv4() {
            self.migration.on_packet(now, path, || self.random.random::<u64>() & !transmit::MtuProbe::MARK);
        }
    }

    pub(super) fn peer_id(&self) -> SocketId {
        self.channel.peer_id
    }

    /// The most plaintext in a data packet. A repair for it must fit the path as well, and shards are even.
    fn capacity(&self) -> usize {
        (self.mtu.current() - self.path().overhead() - HEADER_LEN - TAG_LEN - REPAIR_HEADER_LEN) & !1
    }

    fn window_bytes(&self) -> usize {
        (self.controller.window() as usize).saturating_mul(NOMINAL_PACKET)
    }

    fn update_limits(&mut self) {
        self.streams.set_limits(
            self.peer_budget,
            self.window_bytes() as u64,
            self.planner.loss_rate(),
            self.capacity() - FRAME_HEADER_LEN,
        );
    }

    /// Tells the peer's other lanes what this one holds, and learns the same of them.
    fn take_stock(&mut self, now: Instant) {
        let span = self.flight.span();
        self.others = self.tally.exchange(Holdings {
            excess: self.streams.held().saturating_sub(self.budget),
            holes: self.arrivals.holes(),
            span: (span.end - span.start) as usize,
            decoders: self.decoder.is_in_use().into(),
            ..self.streams.holdings()
        });
        (self.streams.others, self.arrivals.other_holes) = (self.others, self.others.holes);
        if now >= self.next_trim {
            self.next_trim = now + TRIM_INTERVAL;
            self.streams.trim();
            self.flight.trim();
        }
    }

    /// From then on, the peer may have restarted or the path may be down.
    pub(super) fn suspect_at(&self) -> Option<Instant> {
        self.pings.suspect_at(&self.rtt)
    }

    pub(super) fn is_suspect(&self, now: Instant) -> bool {
        self.suspect_at().is_some_and(|at| at <= now)
    }

    /// Why the session is over, if it is.
    pub(super) fn end(&self, now: Instant) -> Option<Loss> {
        let has_timed_out = self.pings.dead_at(&self.rtt) <= now || self.channel.is_exhausted();
        self.loss.or(has_timed_out.then_some(Loss::TimedOut))
    }

    pub(super) fn buffers(&self) -> usize {
        self.streams.queued() + self.flight.buffers()
    }

    /// Whether closing now would cut nothing off.
    pub(super) fn is_idle(&self) -> bool {
        self.streams.len() == 0 && self.streams.ready_at().is_none() && self.flight.span().is_empty()
    }
}
