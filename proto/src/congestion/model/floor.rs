//! The least pace that we settle for when there is a queue.
//!
//! A loss-based competitor keeps the queue full whatever we do, so yielding to delay alone would starve us.
//! We yield down to a share of the link, and below that only to overflow.

use super::cycle::Phase;
use super::intervals::Measurement;

const SHARE: f64 = 0.44;
/// The link counts as at most this many times what we have ever had of it, since a wide one has many users.
const LINK_PER_PEAK: f64 = 2.5;
/// The weight of one measurement of the link.
const LINK_GAIN: f64 = 0.25;
/// The floor sinks by this factor for each interval in which the path clearly does not carry it.
const DECAY: f64 = 0.9;

/// In bytes per second.
#[derive(Debug, Default)]
pub(super) struct Floor {
    /// The most that the path has given us.
    peak: f64,
    /// What the link carries for everyone, as its queue's response to our probes implies.
    link: f64,
    /// The last interval's rate, and the link's load then as a share of its capacity.
    last: Option<(f64, f64)>,
}

impl Floor {
    pub(super) fn pace(&self) -> f64 {
        SHARE * self.link.min(LINK_PER_PEAK * self.peak)
    }

    /// `through` passed the bottleneck. `is_queued` says that its queue never emptied meanwhile.
    pub(super) fn observe(&mut self, measured: &Measurement, through: f64, overflow: f64, is_queued: bool) {
        let floor = self.pace();
        let is_at_floor =
            measured.phase == Phase::Cruise && measured.was_backlogged && measured.offered <= 1.05 * floor;
        if is_at_floor && (overflow > 0.02 || through < 0.75 * floor) {
            self.peak = (DECAY * floor).min(1.25 * through) / SHARE / LINK_PER_PEAK;
        }
        self.link = self.link.max(through);
        if measured.offered > 1.3 * floor {
            self.peak = self.peak.max(through);
        }

        // Whatever others send, a change in what we send changes the load by its share of the link.
        let (offered, load) = (measured.offered, measured.offered / through);
        if let Some((last_offered, last_load)) = self.last.replace((offered, load))
            && is_queued
            && (offered / last_offered - 1.0).abs() > 0.15
        {
            let link = (offered - last_offered) / (load - last_load);
            if link > 0.0 {
                self.link *= (link / self.link).clamp(0.5, 2.0).powf(LINK_GAIN);
                self.link = self.link.min(LINK_PER_PEAK * self.peak);
            }
        }
    }
}
