//! ECN validation (RFC 9000, section 13.4.2 and appendix A.4): which packets are ECN-capable, and whether the
//! marks that the peer reports are believed.
//!
//! Only a data packet's first transmission is ever ECN-capable, as in TCP (RFC 3168, sections 6.1.1, 6.1.4 and
//! 6.1.5). So handshakes, ACKs, pings and retransmissions cross a path that drops ECN, before we know that it does.

use std::ops::Range;
use std::time::Duration;

use tracing::debug;

use super::recovery::Transmission;
use crate::Instant;
use crate::rtt::Rtt;
use crate::tunnel::wire::PacketNumber;

/// The ECN-capable packets in a test (RFC 9000, section 13.4.2).
const TEST_PACKETS: u32 = 10;
/// A path that has passed is tested again when this many ECN-capable packets are missing, and none arrives.
const SUSPICIOUS_LOSSES: u32 = 3;
/// Or when no ACK has come for two round trips and this.
const SUSPICIOUS_SILENCE: Duration = Duration::from_millis(50);
/// A real queue drains when we slow down. So marks on every packet for this long come from something else.
const ALL_MARKED_ROUND_TRIPS: u32 = 16;
const ALL_MARKED_AT_LEAST: Duration = Duration::from_secs(1);
/// The pause between a failure and the next test grows fourfold, because each test may lose its packets.
const FIRST_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// What is known about ECN on a path. Of several lanes, the greatest is the one to report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum EcnState {
    /// Too little data has been sent to tell.
    Testing,
    /// The path carries ECN, and its marks slow us down.
    Capable,
    /// We send without ECN, until a later test passes.
    Failed(EcnFailure),
}

/// Why ECN was given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum EcnFailure {
    /// A test's packets were lost, and those between them were not.
    #[error("the path drops packets that are ECN-capable")]
    Dropped,
    /// The peer's counts do not fit what we sent.
    #[error("the path clears or rewrites the ECN field")]
    Altered,
    /// No packet arrives without a mark.
    #[error("the path marks every packet as congested")]
    AllMarked,
}

/// By how much one ACK has raised the peer's counts.
#[derive(Clone, Copy)]
pub(super) struct EcnCounts {
    pub(super) marked: u32,
    /// ECT(0) and ECT(1), if the peer counts those.
    pub(super) ect: Option<[u32; 2]>,
    pub(super) rebuilt: u32,
}

enum Phase {
    /// The RFC's "testing" until the test's packets have left, and then its "unknown".
    Testing(Test),
    Capable {
        /// ECN-capable packets that have gone missing since one arrived.
        missing: u32,
    },
    Failed {
        retry_at: Instant,
    },
}

/// Every other packet of a test is a control, without ECN. An outage or a burst of loss takes the controls too,
/// and so is not blamed on ECN.
#[derive(Default)]
struct Test {
    /// From its first ECN-capable packet to its last.
    numbers: Range<PacketNumber>,
    /// ECN-capable packets that have left, whose fate is known, and that were marked.
    sent: u32,
    settled: u32,
    marked: u32,
    controls_arrived: u32,
    controls_lost: u32,
}

/// The marks since a packet arrived without one, and when the first of them was reported. A whole test may be
/// marked by a real queue, so this outlasts tests.
#[derive(Default)]
struct MarkedRun {
    marked: u32,
    marked_since: Option<Instant>,
}

pub(in crate::tunnel::session) struct EcnValidation {
    /// The last verdict. It stands while another test runs.
    state: EcnState,
    phase: Phase,
    marked_run: MarkedRun,
    pause: Duration,
    /// ECN-capable packets that the ACK in hand has settled.
    acknowledged: u32,
    lost: u32,
    /// ECN-capable packets that have left, less those that the peer has counted.
    uncounted: u64,
    /// What the peer has counted or rebuilt, less the ECN-capable packets that it has acknowledged. An ACK has
    /// room for only some ranges, so a packet may be counted before it is acknowledged.
    counted_ahead: u64,
}

impl Default for EcnValidation {
    fn default() -> Self {
        Self {
            state: EcnState::Testing,
            phase: Phase::Testing(Test::default()),
            marked_run: MarkedRun::default(),
            pause: FIRST_PAUSE,
            acknowledged: 0,
            lost: 0,
            uncounted: 0,
            counted_ahead: 0,
        }
    }
}

impl EcnValidation {
    pub(in crate::tunnel::session) fn state(&self) -> EcnState {
        self.state
    }

    /// Returns whether the packet is to be ECN-capable.
    #[inline]
    pub(in crate::tunnel::session) fn on_new_packet(&mut self, number: PacketNumber) -> bool {
        let is_ect = match &mut self.phase {
            Phase::Testing(test) => test.takes(number),
            Phase::Capable { .. } => true,
            Phase::Failed { .. } => false,
        };
        self.uncounted += u64::from(is_ect);
        is_ect
    }

    /// `silence` is how long we have waited for an ACK. A steady trickle of data is never followed by a ping, so
    /// on a path that has begun to drop ECN, only a test's controls get it one.
    pub(super) fn check_timers(&mut self, now: Instant, silence: Duration, rtt: &Rtt) {
        match self.phase {
            Phase::Capable { .. } if silence > 2 * rtt.bound() + SUSPICIOUS_SILENCE => self.start_test(),
            Phase::Failed { retry_at } if retry_at <= now => self.start_test(),
            _ => {}
        }
    }

    pub(super) fn on_new_path(&mut self) {
        self.pause = FIRST_PAUSE;
        self.start_test();
    }

    /// [`on_ack`](Self::on_ack) must follow an ACK's outcomes.
    #[inline]
    pub(super) fn on_outcome(&mut self, Transmission { number, is_ect }: Transmission, arrived: bool) {
        match (is_ect, arrived) {
            (true, true) => self.acknowledged += 1,
            (true, false) => self.lost += 1,
            (false, _) => {}
        }
        if let Phase::Testing(test) = &mut self.phase
            && test.numbers.contains(&number)
        {
            match (is_ect, arrived) {
                (true, _) => test.settled += 1,
                (false, true) => test.controls_arrived = test.controls_arrived.saturating_add(1),
                (false, false) => test.controls_lost = test.controls_lost.saturating_add(1),
            }
        }
    }

    /// Returns the marks that the controller is to hear of.
    pub(super) fn on_ack(&mut self, now: Instant, counts: EcnCounts, rtt: &Rtt) -> u32 {
        let acknowledged = std::mem::take(&mut self.acknowledged);
        let lost = std::mem::take(&mut self.lost);
        let are_counts_valid = self.check_counts(acknowledged, counts);
        // A packet that was rebuilt from repairs is acknowledged, but has not crossed the path.
        let crossed = acknowledged.saturating_sub(counts.rebuilt);
        let is_any_unmarked = crossed > counts.marked;
        match &mut self.phase {
            Phase::Failed { .. } => {}
            _ if !are_counts_valid => self.fail(now, EcnFailure::Altered),
            _ if is_any_unmarked => self.pass(),
            _ if self.marked_run.is_all_marked(now, counts.marked, rtt) => {
                self.fail(now, EcnFailure::AllMarked)
            }
            Phase::Testing(test) => {
                test.marked = test.marked.saturating_add(counts.marked);
                if test.settled == TEST_PACKETS && test.was_dropped() {
                    self.fail(now, EcnFailure::Dropped);
                } else if test.settled == TEST_PACKETS {
                    self.start_test();
                }
            }
            Phase::Capable { missing } => {
                *missing = if crossed > 0 { 0 } else { *missing + lost + acknowledged };
                if *missing >= SUSPICIOUS_LOSSES {
                    self.start_test();
                }
            }
        }
        if matches!(self.phase, Phase::Capable { .. }) { counts.marked } else { 0 }
    }

    /// RFC 9000, section 13.4.2.1. A peer that counts only marks can be held only to the upper limit.
    fn check_counts(&mut self, acknowledged: u32, counts: EcnCounts) -> bool {
        let [ect0, ect1] = counts.ect.unwrap_or_default();
        let counted = u64::from(ect0) + u64::from(counts.marked);
        let are_too_many = ect1 > 0 || counted > self.uncounted;
        self.uncounted = self.uncounted.saturating_sub(counted);

        let explained = self.counted_ahead.saturating_add(counted + u64::from(counts.rebuilt));
        let are_too_few = counts.ect.is_some() && explained < acknowledged.into();
        self.counted_ahead = explained.saturating_sub(acknowledged.into());
        !are_too_many && !are_too_few
    }

    fn start_test(&mut self) {
        debug!(state = ?self.state, "ECN test started");
        if matches!(self.phase, Phase::Failed { .. }) {
            // What was counted meanwhile was not ours, and would excuse as many packets whose field is cleared.
            self.counted_ahead = 0;
        }
        self.phase = Phase::Testing(Test::default());
    }

    fn pass(&mut self) {
        if matches!(self.phase, Phase::Testing(_)) {
            debug!("ECN test passed");
        }
        self.state = EcnState::Capable;
        self.phase = Phase::Capable { missing: 0 };
        self.marked_run = MarkedRun::default();
    }

    fn fail(&mut self, now: Instant, failure: EcnFailure) {
        debug!(?failure, pause = ?self.pause, "ECN given up");
        self.state = EcnState::Failed(failure);
        self.marked_run = MarkedRun::default();
        self.phase = Phase::Failed { retry_at: now + self.pause };
        self.pause = (4 * self.pause).min(LONGEST_PAUSE);
    }
}

impl Test {
    /// Whether the new packet `number` is one of the ECN-capable ones.
    fn takes(&mut self, number: PacketNumber) -> bool {
        if self.sent == 0 {
            self.numbers.start = number;
        } else if self.sent == TEST_PACKETS || number == self.numbers.end {
            return false;
        }
        self.numbers.end = number + 1;
        self.sent += 1;
        true
    }

    /// Whether its packets were lost in a way that ordinary loss does not explain.
    fn was_dropped(&self) -> bool {
        self.marked == 0 && self.controls_arrived > self.controls_lost
    }
}

impl MarkedRun {
    /// Takes the marks of an ACK that names no packet without one.
    fn is_all_marked(&mut self, now: Instant, marked: u32, rtt: &Rtt) -> bool {
        if marked == 0 {
            return false;
        }
        self.marked = self.marked.saturating_add(marked);
        let lasted = now - *self.marked_since.get_or_insert(now);
        self.marked >= TEST_PACKETS
            && lasted >= (ALL_MARKED_ROUND_TRIPS * rtt.smoothed()).max(ALL_MARKED_AT_LEAST)
    }
}
