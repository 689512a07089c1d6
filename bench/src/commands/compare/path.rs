//! The emulated paths of the comparison.

use std::time::Duration;

use longhaul_bench::{CoDel, Conditions, DelaySteps, Loss, Policer, Rate, Reordering};

use super::scenario::ROUND_TRIP;

/// A policer is ahead of a link that is this many times as fast.
const POLICED_LINK_FACTOR: u64 = 5;
/// One step up and one down fall into each measurement.
const STEP_PERIOD: Duration = Duration::from_secs(4);

/// An emulated path. It is the same in both directions, unless its quirk says otherwise.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Path {
    pub(super) mbit: u64,
    pub(super) loss_percent: f64,
    pub(super) round_trip: Duration,
    pub(super) queue: Duration,
    pub(super) quirk: Option<Quirk>,
}

/// What sets a path apart from a steady one with a plain queue.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Quirk {
    Reordering(Reordering),
    /// Data is lost in runs of this mean length. ACKs are lost singly: they are so few that a run of as many
    /// would be an outage of seconds.
    Bursts(f64),
    Jitter(Duration),
    /// The round trip grows by a third, and shrinks again.
    DelaySteps,
    /// Whatever returns to the sender is let go this often.
    ClumpedAcks(Duration),
    CoDel(CoDel),
    /// The rate is a policer's, whose bucket takes this long to fill.
    Policer(Duration),
    /// The interfaces have an MTU of 9001, and the path one of 1500.
    JumboInterfaces,
}

impl Path {
    pub(super) const CLEAN: Self = Self {
        mbit: 500,
        loss_percent: 0.0,
        round_trip: ROUND_TRIP,
        queue: Duration::from_millis(50),
        quirk: None,
    };

    pub(super) const fn losing(loss_percent: f64) -> Self {
        Self { loss_percent, ..Self::CLEAN }
    }

    pub(super) fn with(self, quirk: Quirk) -> Self {
        Self { quirk: Some(quirk), ..self }
    }

    pub(super) fn is_policed(self) -> bool {
        matches!(self.quirk, Some(Quirk::Policer(_)))
    }

    pub(super) fn interface_mtu(self) -> usize {
        if self.quirk == Some(Quirk::JumboInterfaces) { 9001 } else { 1500 }
    }

    /// In the direction of the data.
    pub(super) fn conditions(self) -> Conditions {
        let (rate, loss) = (Rate::mbit(self.mbit), self.loss_percent / 100.0);
        let mut link =
            Conditions { queue: self.queue, ..Conditions::wan(rate, self.round_trip).with_loss(loss) };
        match self.quirk {
            Some(Quirk::Reordering(reordering)) => link.reordering = reordering,
            Some(Quirk::Bursts(length)) => link.loss = Loss::bursts(loss, length),
            Some(Quirk::Jitter(most)) => link.jitter = most,
            Some(Quirk::DelaySteps) => {
                link.delay_steps = DelaySteps { by: link.delay / 3, every: STEP_PERIOD }
            }
            Some(Quirk::CoDel(codel)) => link.codel = Some(codel),
            Some(Quirk::Policer(bucket)) => {
                let burst = (self.mbit * bucket.as_micros() as u64 / 8) as usize;
                link.policer = Some(Policer { rate, burst });
                link.rate = Some(Rate::mbit(POLICED_LINK_FACTOR * self.mbit));
            }
            Some(Quirk::JumboInterfaces) => link.mtu = Some(1500),
            Some(Quirk::ClumpedAcks(_)) | None => {}
        }
        link
    }

    /// In the direction of the ACKs.
    pub(super) fn return_conditions(self) -> Conditions {
        match self.quirk {
            Some(Quirk::Bursts(_)) => self.conditions().with_loss(self.loss_percent / 100.0),
            Some(Quirk::ClumpedAcks(clumping)) => Conditions { clumping, ..self.conditions() },
            _ => self.conditions(),
        }
    }

    /// A goodput as a percentage of the rate that random loss leaves.
    pub(super) fn percent(self, goodput_mbit: f64) -> f64 {
        100.0 * goodput_mbit / (self.mbit as f64 * (1.0 - self.loss_percent / 100.0))
    }
}
