//! One connection between two gateways, from its handshake until either side gives it up.
//!
//! A session puts its streams on a network path, under packet protection and forward error correction.
//! `receive` takes packets apart and `transmit` puts them together. The other files are one mechanism each.

mod fec;
mod keys;
mod limit;
mod log;
mod path;
mod progress;
mod promise;
mod protection;
mod receive;
mod statistics;
mod transmit;

use std::time::Duration;

use fec::{Decoder, Encoder};
pub use limit::Limit;
use limit::LimitHistory;
use path::PathState;
pub use path::{EcnFailure, EcnState};
use progress::Progress;
use promise::Promise;
use protection::PacketProtection;
use rand::rngs::StdRng;
pub use receive::FastPath;
pub use statistics::Statistics;

use super::budget::{self, Request};
use super::config::Config;
use super::event::{CloseReason, Event};
use super::handshake::{Established, Negotiated};
use super::streams::{Flight, Streams};
use super::usage::{PeerUsage, Usage, UsageShare};
use super::wire::{FRAME_HEADER_LEN, MAX_LANES, REPAIR_HEADER_LEN, TAG_LEN};
use crate::congestion::{Choice, SharedRate};
use crate::rtt::Rtt;
use crate::wire::{HEADER_LEN, SocketId};
use crate::{Buffer, Instant, Path};

/// How often tables give back the slots that they no longer need.
const TRIM_INTERVAL: Duration = Duration::from_secs(1);

/// What a session starts from.
pub(super) struct SessionSetup {
    pub(super) handshake: Established,
    pub(super) path: Path,
    pub(super) interface_mtu: usize,
    pub(super) rtt: Option<Duration>,
    pub(super) random: StdRng,
}

pub(super) struct Session<B> {
    pub(super) id: SocketId,
    pub(super) peer_instance: u32,
    pub(super) is_dialler: bool,
    pub(super) negotiated: Negotiated,
    /// The number of lanes in the whole tunnel.
    pub(super) tunnel_width: usize,

    pub(super) streams: Streams<B>,
    protection: PacketProtection,
    path: PathState<B>,
    encoder: Encoder,
    decoder: Decoder<B>,
    random: StdRng,

    promise: Promise,
    /// Bytes that the peer will hold for its readers.
    peer_budget: u64,
    /// The host's buffers that may wait to be sent or acknowledged.
    pub(super) max_buffers: usize,
    /// The part of them that its busy streams are due, beside the peer's other lanes.
    busy_buffers: usize,
    progress: Progress,
    usage: UsageShare,
    /// What the peer's other lanes held at our last transmission.
    others: Usage,
    next_trim: Instant,
    limits: LimitHistory,
    packets_rebuilt: u64,

    is_draining: bool,
    /// How many more packets of padding the controller may ask for.
    padding_left: u32,
    pub(super) is_peer_draining: bool,
    /// Set when a packet has ended the session.
    close_reason: Option<CloseReason>,
    /// The event for a steering probe that has arrived.
    steering_probe: Option<Event>,
}

impl<B: Buffer> Session<B> {
    pub(super) fn new(
        now: Instant,
        setup: SessionSetup,
        config: &Config,
        congestion: Choice,
        peer_usage: &PeerUsage,
    ) -> Box<Self> {
        let SessionSetup { handshake, path, interface_mtu, rtt, mut random } = setup;
        let Established { ours, theirs, negotiated, is_dialler, .. } = handshake;
        let rtt = rtt.map_or_else(Rtt::default, Rtt::guessed);
        Box::new(Self {
            id: ours.socket_id,
            peer_instance: theirs.instance,
            is_dialler,
            negotiated,
            tunnel_width: (ours.workers.max(theirs.workers) as usize).min(MAX_LANES),
            streams: Streams::new(
                is_dialler,
                negotiated.has_extensible_frames(),
                ours.socket_id.0,
                peer_usage,
            ),
            protection: PacketProtection::new(now, &handshake, config),
            path: PathState::new(
                now,
                path,
                interface_mtu,
                rtt,
                congestion,
                config.outage_timeout,
                &mut random,
            ),
            encoder: Encoder::default(),
            decoder: Decoder::new(peer_usage.decodes.clone()),
            random,
            promise: Promise::new(ours.budget as usize * 1024),
            max_buffers: usize::MAX,
            busy_buffers: usize::MAX,
            progress: Progress::default(),
            peer_budget: u64::from(theirs.budget) * 1024,
            usage: peer_usage.join(),
            others: Usage::default(),
            next_trim: now + TRIM_INTERVAL,
            limits: LimitHistory::default(),
            packets_rebuilt: 0,
            is_draining: false,
            padding_left: 0,
            is_peer_draining: false,
            close_reason: None,
            steering_probe: None,
        })
    }

    /// Starts from the handshake's round trip, which a repeated message may have distorted either way.
    pub(super) fn guess_rtt(&mut self, guess: Duration) {
        self.path.rtt = Rtt::guessed(guess);
    }

    /// Sends at the peer's rate from now on. The only lane of a tunnel has no need to share a controller.
    pub(super) fn set_rate(&mut self, now: Instant, rate: &SharedRate) {
        self.padding_left = transmit::MAX_PADDING;
        self.path.set_rate(now, rate, self.tunnel_width > 1);
        self.streams.set_rate(rate);
        self.update_stream_limits(now);
    }

    pub(super) fn max_datagram(&self) -> usize {
        self.path.max_datagram()
    }

    /// Bytes that the peer may count on us to hold.
    pub(super) fn promised(&self) -> usize {
        self.promise.promised()
    }

    pub(super) fn request(&self) -> Request {
        let held = self.streams.held().total();
        Request {
            demand: self.promise.demand(held),
            need: self.promise.need(held, self.path.rtt.smoothed()),
            share: self.streams.budget_share(),
        }
    }

    pub(super) fn on_stream_opened(&mut self) {
        self.promise.on_opened();
    }

    pub(super) fn set_offer(&mut self, now: Instant, bytes: usize) {
        if self.is_suspect(now) {
            self.promise.on_outage();
        }
        if self.promise.set_offer(now, bytes, self.streams.held().bytes) {
            self.path.received.ack_now(now);
        }
    }

    pub(super) fn reconfigure(&mut self, config: &Config) {
        self.protection.reconfigure(config);
        self.path.liveness.outage_timeout = config.outage_timeout;
    }

    /// Every ACK says so from now on, so the loss of one does no harm.
    pub(super) fn announce_drain(&mut self, now: Instant) {
        if !self.is_draining {
            self.is_draining = true;
            self.path.received.ack_now(now);
        }
    }

    pub(super) fn has_steering_probe(&self) -> bool {
        self.steering_probe.is_some()
    }

    pub(super) fn next_event(&mut self) -> Option<Event> {
        self.steering_probe.take().or_else(|| self.streams.next_event())
    }

    pub(super) fn move_to_port(&mut self, port: u16) {
        self.path.move_to_port(port);
    }

    pub(super) fn addresses(&self) -> Path {
        self.path.addresses()
    }

    /// The peer has been heard by `path`, which is followed if it passes validation.
    pub(super) fn on_heard_by(&mut self, now: Instant, path: Path) {
        self.path.on_heard_by(now, path, &mut self.random);
    }

    pub(super) fn peer_id(&self) -> SocketId {
        self.protection.peer_id()
    }

    /// The most plaintext in a data packet. A repair for it must fit the path as well, and shards are even.
    fn capacity(&self) -> usize {
        (self.path.max_datagram() - HEADER_LEN - TAG_LEN - REPAIR_HEADER_LEN) & !1
    }

    fn per_packet(&self) -> usize {
        self.capacity() - FRAME_HEADER_LEN
    }

    fn update_stream_limits(&mut self, now: Instant) {
        let span = self.path.sent.span();
        let flight = Flight {
            now,
            rtt: self.path.rtt.smoothed(),
            loss: self.encoder.planner.loss_rate(),
            oldest: span.start,
            next: span.end,
        };
        let spare_buffers = self.busy_buffers.saturating_sub(self.path.sent.buffers());
        self.streams.set_limits(self.peer_budget, flight, self.per_packet(), spare_buffers);
    }

    /// Tells the peer's other lanes what this one holds, and learns the same of them.
    fn update_usage(&mut self, now: Instant) {
        let own = Usage {
            excess: self.streams.held().total().saturating_sub(self.promised()),
            holes: self.path.received.holes(),
            span: self.path.sent.span_len(),
            decoders: self.decoder.is_in_use().into(),
            buffers: self.buffers(),
            ..self.streams.usage()
        };
        self.others = self.usage.exchange(own);
        self.busy_buffers = budget::buffers(self.max_buffers, own.busy_share, self.others);
        self.streams.others = self.others;
        self.path.received.other_holes = self.others.holes;
        if now >= self.next_trim {
            self.next_trim = now + TRIM_INTERVAL;
            self.streams.trim();
            self.path.sent.trim();
        }
    }

    /// From then on, the peer may have restarted or the path may be down.
    pub(super) fn suspect_at(&self) -> Option<Instant> {
        self.path.suspect_at()
    }

    pub(super) fn is_suspect(&self, now: Instant) -> bool {
        self.suspect_at().is_some_and(|at| at <= now)
    }

    /// Whether the peer answers, but does not acknowledge our data.
    pub(super) fn is_stuck(&self) -> bool {
        self.progress.stuck_for(&self.path.rtt).is_some()
    }

    pub(super) fn ecn(&self) -> EcnState {
        self.path.ecn.state()
    }

    /// Why the session is over, if it is.
    pub(super) fn close_reason(&self, now: Instant) -> Option<CloseReason> {
        let has_timed_out = self.path.dead_at() <= now || self.protection.is_exhausted();
        let is_hopeless = self.progress.stuck_for(&self.path.rtt) >= Some(self.path.liveness.outage_timeout);
        self.close_reason
            .or(has_timed_out.then_some(CloseReason::TimedOut))
            .or(is_hopeless.then_some(CloseReason::Stuck))
    }

    pub(super) fn buffers(&self) -> usize {
        self.streams.queued() + self.path.sent.buffers()
    }

    /// Whether closing now would cut nothing off.
    pub(super) fn is_idle(&self) -> bool {
        self.streams.len() == 0
            && self.streams.ready_at(Some(Instant::ZERO)).is_none()
            && self.path.sent.span_len() == 0
    }

    pub(super) fn statistics(&self) -> Statistics {
        Statistics {
            rtt: self.path.rtt.smoothed(),
            mtu: self.path.mtu.current(),
            loss: self.encoder.planner.loss_rate(),
            rate: self.path.congestion.bits_per_second(),
            streams: self.streams.len(),
            held: self.streams.held().total(),
            repairs_sent: self.encoder.repairs_sent(),
            packets_rebuilt: self.packets_rebuilt,
            key_rotations: self.protection.rotations(),
            limit: self.limits.prevailing(),
            ecn: self.ecn(),
        }
    }
}
