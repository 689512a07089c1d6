//! The order of the intervals, and how far each departs from the cruising pace.

use tracing::debug;

use super::intervals::Measurement;
use super::mbps;
use crate::Instant;

/// The last step overshoots by up to this much for a round trip, which a shallow queue drops.
pub(super) const STARTUP_GAIN: f64 = 1.7;
/// Startup ends when less than this share of what was offered gets through.
const STARTUP_END: f64 = 0.7;
const STARTUP_OVERFLOW: f64 = 0.03;

/// How much a probe adds. It is the usual amount unless probes overflow the queue or keep finding room.
const MIN_PROBE: f64 = 0.06;
const USUAL_PROBE: f64 = 0.25;
const MAX_PROBE: f64 = 1.0;
/// How many probes stay wary after one has misled us.
const WARY_PROBES: u32 = 6;
/// A drain takes back this much more than is known to be queued, so that it sees the empty path.
const DRAIN_MARGIN: f64 = 0.03;
const MIN_GAIN: f64 = 0.5;

/// The intervals from one probe to the next. They vary, so that competitors do not probe in step.
const CYCLE: std::ops::RangeInclusive<u32> = 7..=9;
pub(super) const LONGEST_CYCLE: usize = *CYCLE.end() as usize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    /// Grows by a factor each round trip until the path is full.
    #[default]
    Startup,
    Cruise,
    /// Looks for more bandwidth.
    Probe,
    /// Takes back what the probe has queued.
    Drain,
    /// Two intervals at half pace, to see the path's own delay when a queue has hidden it for long.
    DipIn,
    DipOut,
}

#[derive(Debug)]
pub(super) struct Cycle {
    phase: Phase,
    until_probe: u32,
    probe: f64,
    /// What the latest probe added, which its drain takes back.
    added: f64,
    /// Probes since one last found room.
    since_gain: u32,
    /// Probes that are still to be made with the least amount and no haste.
    wary: u32,
    /// What the last probe that filled the path added without overflow; zero if it overflowed.
    held: f64,
    /// Whether the last interval of startup found the path full.
    looked_full: bool,
}

impl Default for Cycle {
    fn default() -> Self {
        Self {
            phase: Phase::Startup,
            until_probe: 0,
            probe: USUAL_PROBE,
            added: 0.0,
            since_gain: u32::MAX,
            wary: 0,
            held: 0.0,
            looked_full: false,
        }
    }
}

impl Cycle {
    pub(super) fn is_starting(&self) -> bool {
        self.phase == Phase::Startup
    }

    /// The queue that the path has been seen to hold, in intervals.
    pub(super) fn queue_held(&self) -> f64 {
        self.held
    }

    /// After idling there is no queue of ours to drain, and a new flow deserves the full pace.
    pub(super) fn next(&mut self, now: Instant, was_idle: bool, wants_dip: bool) -> Phase {
        self.until_probe = self.until_probe.saturating_sub(1);
        self.phase = match self.phase {
            Phase::Startup => Phase::Startup,
            Phase::Probe if !was_idle => Phase::Drain,
            Phase::DipIn if !was_idle => Phase::DipOut,
            Phase::Drain if wants_dip && !was_idle => Phase::DipIn,
            _ if self.until_probe == 0 => {
                let draw = (now - Instant::ZERO).subsec_micros() % (CYCLE.end() - CYCLE.start() + 1);
                self.until_probe = CYCLE.start() + draw;
                self.added = self.probe;
                Phase::Probe
            }
            _ => Phase::Cruise,
        };
        self.phase
    }

    /// `queue` is the standing queue, in intervals. A drain also goes below what we add to make up for `loss`,
    /// or loss that is really ours could never be found out.
    pub(super) fn gain(&self, phase: Phase, queue: f64, loss: f64) -> f64 {
        match phase {
            Phase::Startup => STARTUP_GAIN,
            Phase::Cruise => 1.0,
            Phase::Probe => 1.0 + self.added,
            Phase::Drain => {
                (1.0 - self.added.max(loss).min(USUAL_PROBE) - DRAIN_MARGIN - queue).max(MIN_GAIN)
            }
            Phase::DipIn | Phase::DipOut => MIN_GAIN,
        }
    }

    /// The path overflows between probes. If a probe has just found room, that was a policer's saved-up burst.
    pub(super) fn on_overflow(&mut self) {
        if self.since_gain < 2 {
            debug!("overflow follows a probe that found room, as behind a policer; probes stay small");
            self.wary = WARY_PROBES;
            self.probe = MIN_PROBE;
            self.until_probe = *CYCLE.end();
        }
    }

    /// `through` passed the bottleneck, where `bandwidth` was expected.
    pub(super) fn on_measurement(
        &mut self,
        measured: &Measurement,
        through: f64,
        bandwidth: f64,
        overflow: f64,
        marks: f64,
    ) {
        match measured.phase {
            Phase::Startup if self.is_starting() => {
                let is_stuck =
                    measured.was_backlogged && measured.offered < bandwidth / 2.0 && measured.packets > 32.0;
                // A host that stalls makes one interval look like a full path, but not the next as well.
                let is_full = through < STARTUP_END * measured.offered || is_stuck;
                let stays_full = std::mem::replace(&mut self.looked_full, is_full) && is_full;
                if stays_full || overflow > STARTUP_OVERFLOW || marks > 0.5 {
                    debug!(
                        stays_full,
                        offered_mbps = mbps(measured.offered),
                        through_mbps = mbps(through),
                        overflow = overflow as f32,
                        marks = marks as f32,
                        "startup ended"
                    );
                    // Startup ends as a probe does, with a drain.
                    self.phase = Phase::Probe;
                    self.until_probe = *CYCLE.start();
                    self.added = USUAL_PROBE;
                }
            }
            Phase::Probe if measured.was_backlogged => {
                let (offered, gained) = (measured.offered - bandwidth, through - bandwidth);
                let found_room = offered > 0.0 && gained > 0.8 * offered;
                self.since_gain = if found_room { 0 } else { self.since_gain.saturating_add(1) };
                self.wary = self.wary.saturating_sub(1);
                self.held = if overflow > self.added / 4.0 {
                    0.0
                } else if found_room {
                    self.held
                } else {
                    self.added
                };
                self.probe = if self.wary > 0 {
                    MIN_PROBE
                } else if overflow > self.added / 4.0 {
                    (self.probe.min(USUAL_PROBE) / 2.0).max(MIN_PROBE)
                } else if found_room {
                    self.until_probe = 0;
                    (2.0 * self.probe).min(MAX_PROBE)
                } else {
                    (1.25 * self.probe).min(USUAL_PROBE)
                };
                debug!(
                    found_room,
                    gained_mbps = mbps(gained),
                    overflow = overflow as f32,
                    next_probe = self.probe as f32,
                    "probe judged"
                );
            }
            _ => {}
        }
    }
}
