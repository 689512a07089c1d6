//! The least pace that we settle for when there is a queue.
//!
//! A loss-based competitor keeps the queue full whatever we do, so yielding to delay alone would starve us.
//! We yield down to a share of the link, and below that only to overflow.

use super::cycle::Phase;
use super::intervals::Measurement;

const SHARE: f64 = 0.4;
/// The link counts as at most this many times what we have ever had of it, since a wide one has many users.
const LINK_PER_PEAK: f64 = 1.5;
/// The floor sinks by this factor for each interval in which the path clearly does not carry it.
const DECAY: f64 = 0.9;

/// In bytes per second.
#[derive(Debug, Default)]
pub(super) struct Floor {
    /// The most that the path has given us.
    peak: f64,
    /// What the link carries for everyone, as its queue's response to our probes implies.
    link: f64,
    /// The last probe's rate, and the link's load then as a share of its capacity.
    probe: Option<(f64, f64)>,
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

        // Whatever others send, what we send less in a drain than in a probe lowers the load by its share of the link.
        let load = measured.offered / through;
        match (measured.phase, self.probe.take()) {
            (Phase::Probe, _) => self.probe = Some((measured.offered, load)),
            (Phase::Drain, Some((probed, probe_load)))
                if is_queued && probe_load > load && probed > 1.1 * measured.offered =>
            {
                let link = ((probed - measured.offered) / (probe_load - load))
                    .clamp(through, 4.0 * self.link.max(through));
                self.link = (self.link * link).sqrt().min(2.0 * LINK_PER_PEAK * self.peak);
            }
            _ => {}
        }
    }
}
