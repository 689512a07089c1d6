//! A path's pacer, and its controller: one of its own, or one that it shares with the peer's other lanes.

use std::time::Duration;

use crate::Instant;
use crate::congestion::{Ack, Choice, Controller, DeliveryRate, Outcome, Setup, Share, SharedRate, Timing};
use crate::pacer::Pacer;
use crate::rtt::Rtt;
use crate::tunnel::wire::PacketNumber;

/// The controller's period and window are in packets of this size, whatever the MTU is at the moment.
pub(super) const NOMINAL_PACKET: usize = 1500;

enum ControllerHandle {
    Own(Box<dyn Controller>),
    Shared(Share),
}

impl ControllerHandle {
    #[inline]
    fn get(&self) -> &dyn Controller {
        match self {
            Self::Own(controller) => &**controller,
            Self::Shared(share) => share,
        }
    }

    #[inline]
    fn get_mut(&mut self) -> &mut dyn Controller {
        match self {
            Self::Own(controller) => &mut **controller,
            Self::Shared(share) => share,
        }
    }
}

/// Packets that leave together, at the pace that held when the first of them did.
pub(in crate::tunnel::session) struct Batch {
    pub(in crate::tunnel::session) period: Duration,
    catch_up: Duration,
    /// Nanoseconds of sending time used so far.
    cost: u64,
}

pub(in crate::tunnel::session) struct Congestion {
    controller: ControllerHandle,
    /// Where a controller of our own leaves what it has found.
    heir: Option<SharedRate>,
    pacer: Pacer,
    /// Busy streams wait for this one too, which holds them to their share among the lanes.
    busy_pacer: Pacer,
    delivery: DeliveryRate,
    /// The period at which a configured rate takes over from the path.
    capped_period: Duration,
}

impl Congestion {
    pub(super) fn new(choice: Choice, setup: &Setup) -> Self {
        let mut controller = choice.build();
        controller.init(setup);
        Self {
            controller: ControllerHandle::Own(controller),
            heir: None,
            pacer: Pacer::default(),
            busy_pacer: Pacer::default(),
            delivery: DeliveryRate::default(),
            capped_period: Duration::ZERO,
        }
    }

    pub(super) fn restart(&mut self, rate: &SharedRate, is_shared: bool, setup: &Setup) {
        self.controller = if is_shared {
            ControllerHandle::Shared(Share::join(rate.clone(), setup))
        } else {
            ControllerHandle::Own(rate.choice().build())
        };
        self.controller.get_mut().init(setup);
        self.controller.get_mut().recall(rate.memory());
        self.heir = (!is_shared).then(|| rate.clone());
        self.busy_pacer = Pacer::default();
        self.capped_period =
            rate.choice().ceiling().map_or(Duration::ZERO, |rate| rate.time_for(NOMINAL_PACKET));
    }

    pub(in crate::tunnel::session) fn close(&mut self) {
        self.controller.get_mut().close();
    }

    /// The time between two full packets.
    #[inline]
    pub(in crate::tunnel::session) fn period(&self) -> Duration {
        self.controller.get().period()
    }

    pub(in crate::tunnel::session) fn bits_per_second(&self) -> f64 {
        8.0 * NOMINAL_PACKET as f64 / self.period().as_secs_f64()
    }

    #[inline]
    pub(in crate::tunnel::session) fn window_bytes(&self) -> usize {
        (self.controller.get().window() as usize).saturating_mul(NOMINAL_PACKET)
    }

    pub(in crate::tunnel::session) fn wants_padding(&self) -> bool {
        self.controller.get().wants_padding()
    }

    /// Whether the configuration, and not the path, sets the pace.
    pub(in crate::tunnel::session) fn is_capped(&self) -> bool {
        self.period() <= self.capped_period
    }

    #[inline]
    pub(in crate::tunnel::session) fn next_batch_at(&self) -> Instant {
        self.pacer.next_batch(self.period())
    }

    #[inline]
    pub(in crate::tunnel::session) fn next_busy_batch_at(&self) -> Instant {
        self.busy_pacer.next_batch(self.period())
    }

    /// `fraction` is the part of the peer's rate that this lane's busy streams are due.
    pub(in crate::tunnel::session) fn begin_batch(&mut self, now: Instant, fraction: f64) -> Batch {
        if let ControllerHandle::Shared(share) = &mut self.controller {
            self.busy_pacer = share.begin_batch(now, fraction);
        }
        Batch { period: self.period(), catch_up: self.controller.get().catch_up(), cost: 0 }
    }

    /// Whether a batch that has begun may go on.
    #[inline]
    pub(in crate::tunnel::session) fn allows(&self, now: Instant) -> bool {
        self.pacer.allows(now)
    }

    /// Whether it may go on with busy streams too.
    #[inline]
    pub(in crate::tunnel::session) fn allows_busy(&self, now: Instant, batch: &Batch) -> bool {
        self.busy_pacer.delayed(Duration::from_nanos(batch.cost)).allows(now)
    }

    /// Pays for a packet that takes `bytes` on the link.
    #[inline]
    pub(in crate::tunnel::session) fn charge(&mut self, now: Instant, batch: &mut Batch, bytes: usize) {
        let cost = batch.period.as_nanos() as u64 * bytes as u64 / NOMINAL_PACKET as u64;
        self.pacer.charge(now, Duration::from_nanos(cost), batch.catch_up);
        batch.cost += cost;
    }

    pub(in crate::tunnel::session) fn end_batch(&mut self, now: Instant, batch: Batch) {
        if let ControllerHandle::Shared(share) = &mut self.controller
            && batch.cost > 0
        {
            (self.pacer, self.busy_pacer) = share.charge(now, Duration::from_nanos(batch.cost));
        }
    }

    #[inline]
    pub(super) fn on_packet_sent(&mut self, now: Instant, number: PacketNumber, bytes: usize) {
        self.controller.get_mut().on_packet_sent(now, number.0, bytes);
    }

    #[inline]
    pub(super) fn on_outcome(&mut self, outcome: &Outcome) {
        self.controller.get_mut().on_outcome(outcome);
    }

    /// Follows the outcomes that an ACK has settled.
    pub(super) fn on_ack(
        &mut self,
        now: Instant,
        bytes_arrived: usize,
        marked: u32,
        timing: Option<Timing>,
        rtt: &Rtt,
    ) {
        self.delivery.record(now, bytes_arrived as f64 / NOMINAL_PACKET as f64);
        self.controller.get_mut().on_ack(&Ack {
            now,
            delivered: self.delivery.total(),
            rtt: rtt.smoothed(),
            arrival_speed: self.delivery.speed(),
            capacity: self.delivery.peak(),
            timing,
            marked,
        });
    }

    pub(super) fn on_loss(&mut self, first: PacketNumber, next: PacketNumber) {
        self.controller.get_mut().on_loss(&crate::congestion::Loss { first: first.0, next: next.0 });
    }
}

impl Drop for Congestion {
    fn drop(&mut self) {
        if let Some(heir) = &self.heir {
            heir.remember(self.controller.get().memory());
        }
    }
}
