//! The order of the intervals, and how far each departs from the cruising pace.

use super::intervals::Measurement;
use crate::Instant;

const STARTUP_GAIN: f64 = 2.0;
/// Startup ends when less than this share of what was offered gets through.
const STARTUP_END: f64 = 0.8;

/// How much a probe adds. It is the usual amount unless probes overflow the queue or keep finding room.
const MIN_PROBE: f64 = 0.06;
const USUAL_PROBE: f64 = 0.25;
const MAX_PROBE: f64 = 1.0;
/// A drain takes back this much more than is known to be queued, so that it sees the empty path.
const DRAIN_MARGIN: f64 = 0.03;
const MIN_GAIN: f64 = 0.5;

/// The intervals from one probe to the next. They vary, so that competitors do not probe in step.
const CYCLE: std::ops::RangeInclusive<u32> = 7..=9;
pub(super) const LONGEST_CYCLE: usize = *CYCLE.end() as usize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    /// Doubles until the path is full.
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
}

impl Default for Cycle {
    fn default() -> Self {
        Self { phase: Phase::Startup, until_probe: 0, probe: USUAL_PROBE, added: 0.0 }
    }
}

impl Cycle {
    pub(super) fn is_starting(&self) -> bool {
        self.phase == Phase::Startup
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
                (self.until_probe, self.added) = (CYCLE.start() + draw, self.probe);
                Phase::Probe
            }
            _ => Phase::Cruise,
        };
        self.phase
    }

    /// `queue` is the standing queue, in intervals.
    pub(super) fn gain(&self, phase: Phase, queue: f64) -> f64 {
        match phase {
            Phase::Startup => STARTUP_GAIN,
            Phase::Cruise => 1.0,
            Phase::Probe => 1.0 + self.added,
            Phase::Drain => (1.0 - self.added.min(USUAL_PROBE) - DRAIN_MARGIN - queue).max(MIN_GAIN),
            Phase::DipIn | Phase::DipOut => MIN_GAIN,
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
                if through < STARTUP_END * measured.offered || marks > 0.5 || is_stuck {
                    (self.phase, self.until_probe) = (Phase::Cruise, *CYCLE.start());
                }
            }
            Phase::Probe if measured.was_backlogged => {
                let (offered, gained) = (measured.offered - bandwidth, through - bandwidth);
                self.probe = if overflow > self.added / 4.0 {
                    (self.probe.min(USUAL_PROBE) / 2.0).max(MIN_PROBE)
                } else if offered > 0.0 && gained > 0.8 * offered {
                    self.until_probe = 0;
                    (2.0 * self.probe).min(MAX_PROBE)
                } else {
                    (1.25 * self.probe).min(USUAL_PROBE)
                };
            }
            _ => {}
        }
    }
}
