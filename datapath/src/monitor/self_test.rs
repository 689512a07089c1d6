//! Judges whether a driver works in zero-copy mode, in rounds of about a second. It does no I/O.
//!
//! A driver has passed once it has delivered a full-size frame. Cut frames fail it at once. Missing ones may be the
//! network's doing, so they only raise a suspicion: the kernel gets the NIC back for a [`Baseline`], and the driver
//! fails if the packets arrive then, and go missing again under AF_XDP.

use longhaul_ebpf::Lengths;

use super::echo::Replies;

/// Fewer could be the work of a faulty sender.
const CUT_FRAMES: u32 = 3;
/// Rounds in which the NIC has counted packets, while the program has seen none.
const UNDELIVERED_ROUNDS: u32 = 5;
/// Rounds in which the small ping was answered, while the large one never was.
const SMALL_ONLY_ROUNDS: u32 = 5;
/// A switch may block a port for 30 s after a reset, and a neighbour that ignores pings is next heard when ARP
/// asks it again, within 50 s.
const PINGED_ROUNDS: u32 = 60;

/// How a driver fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Fault {
    #[error("cuts packets off after {0} bytes")]
    Cuts(u32),
    #[error("delivers no packets")]
    DeliversNothing,
    #[error("delivers no full-size packets")]
    DropsLargePackets,
    #[error("sends nothing")]
    SendsNothing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Passed,
    Suspected(Fault),
    Failed(Fault),
}

/// What was seen in one round with a carrier.
#[derive(Clone, Copy, Default)]
pub(super) struct Round {
    /// Whether the NIC has counted packets.
    pub(super) has_arrivals: bool,
    /// `None` if no neighbour was pinged.
    pub(super) replies: Option<Replies>,
}

/// The test under AF_XDP.
pub(super) struct SelfTest {
    /// The length of a frame that proves the driver.
    full_size: u32,
    /// False if the neighbour is known to ignore large pings.
    expects_large_replies: bool,
    pinged_rounds: u32,
    undelivered_rounds: u32,
    small_only_rounds: u32,
}

impl SelfTest {
    pub(super) fn new(full_size: u32, expects_large_replies: bool) -> Self {
        Self {
            full_size,
            expects_large_replies,
            pinged_rounds: 0,
            undelivered_rounds: 0,
            small_only_rounds: 0,
        }
    }

    /// After a while it only watches what arrives anyway.
    pub(super) fn wants_pings(&self) -> bool {
        self.pinged_rounds < PINGED_ROUNDS
    }

    /// `seen` covers all rounds so far.
    pub(super) fn judge(&mut self, round: Round, seen: Lengths) -> Option<Verdict> {
        if seen.longest >= self.full_size {
            return Some(Verdict::Passed);
        }
        if seen.cut_frames >= CUT_FRAMES && seen.longest <= seen.cut_at {
            return Some(Verdict::Failed(Fault::Cuts(seen.cut_at)));
        }
        if round.has_arrivals && seen.longest == 0 {
            self.undelivered_rounds += 1;
        }
        if let Some(replies) = round.replies {
            self.pinged_rounds += 1;
            // It may have come in fragments, which proves nothing but shows that none is lost.
            self.expects_large_replies &= !replies.large;
            self.small_only_rounds += u32::from(replies.small);
        }
        if seen.longest == 0 && (self.undelivered_rounds >= UNDELIVERED_ROUNDS || !self.wants_pings()) {
            Some(Verdict::Suspected(Fault::DeliversNothing))
        } else if self.expects_large_replies && self.small_only_rounds >= SMALL_ONLY_ROUNDS {
            Some(Verdict::Suspected(Fault::DropsLargePackets))
        } else {
            None
        }
    }
}

/// The same test while the kernel has the NIC.
pub(super) struct Baseline {
    pub(super) suspicion: Fault,
    rounds: u32,
    small_only_rounds: u32,
}

impl Baseline {
    pub(super) fn new(suspicion: Fault) -> Self {
        Self { suspicion, rounds: 0, small_only_rounds: 0 }
    }

    /// Whether the suspicion stands, once that is known. On a silent link it never is, and nothing is lost by that.
    pub(super) fn judge(&mut self, round: Round) -> Option<bool> {
        let replies = round.replies.unwrap_or_default();
        self.rounds = self.rounds.saturating_add(1);
        self.small_only_rounds += u32::from(replies.small);
        match self.suspicion {
            Fault::DeliversNothing => round.has_arrivals.then_some(true),
            Fault::DropsLargePackets if replies.large => Some(true),
            Fault::DropsLargePackets => {
                (self.small_only_rounds >= SMALL_ONLY_ROUNDS || self.rounds >= PINGED_ROUNDS).then_some(false)
            }
            Fault::Cuts(_) | Fault::SendsNothing => Some(true),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pinged(small: bool, large: bool) -> Round {
        Round { has_arrivals: small || large, replies: Some(Replies { small, large }) }
    }

    /// The first verdict when every round is alike, and the rounds that it took.
    fn verdict(round: Round, [longest, cut_frames, cut_at]: [u32; 3]) -> Option<(Verdict, u32)> {
        let mut test = SelfTest::new(1514, true);
        (1..1000).find_map(|rounds| {
            let round = Round { replies: round.replies.filter(|_| test.wants_pings()), ..round };
            Some((test.judge(round, Lengths { longest, cut_frames, cut_at })?, rounds))
        })
    }

    #[test]
    fn a_full_size_frame_passes_the_driver_whatever_else_arrives() {
        assert_eq!(verdict(Round::default(), [1514, 900, 1024]), Some((Verdict::Passed, 1)));
    }

    #[test]
    fn cut_frames_fail_it_unless_a_longer_one_came_whole() {
        assert_eq!(verdict(Round::default(), [1024, 3, 1024]), Some((Verdict::Failed(Fault::Cuts(1024)), 1)));
        assert_eq!(verdict(Round::default(), [1400, 3, 1024]), None);
        assert_eq!(verdict(Round::default(), [1024, 2, 1024]), None);
    }

    #[test]
    fn silence_is_suspected_soon_if_the_nic_counts_packets_and_never_if_none_are_due() {
        let suspected = |rounds| Some((Verdict::Suspected(Fault::DeliversNothing), rounds));
        assert_eq!(verdict(Round { has_arrivals: true, replies: None }, [0; 3]), suspected(5));
        assert_eq!(verdict(pinged(false, false), [0; 3]), suspected(60));
        assert_eq!(verdict(Round::default(), [0; 3]), None);
    }

    #[test]
    fn missing_large_replies_are_suspected_only_if_small_ones_come() {
        let suspected = Some((Verdict::Suspected(Fault::DropsLargePackets), 5));
        assert_eq!(verdict(pinged(true, false), [60, 0, 0]), suspected);
        assert_eq!(verdict(pinged(false, false), [60, 0, 0]), None);
        assert_eq!(verdict(pinged(true, true), [1294, 0, 0]), None);
    }

    #[test]
    fn a_suspicion_stands_only_if_the_kernel_gets_what_was_missing() {
        let stands = |fault, round| {
            let mut baseline = Baseline::new(fault);
            (0..1000).find_map(|_| baseline.judge(round))
        };
        assert_eq!(stands(Fault::DropsLargePackets, pinged(true, true)), Some(true));
        assert_eq!(stands(Fault::DropsLargePackets, pinged(true, false)), Some(false));
        assert_eq!(stands(Fault::DeliversNothing, pinged(true, false)), Some(true));
        assert_eq!(stands(Fault::DeliversNothing, pinged(false, false)), None);
    }
}
