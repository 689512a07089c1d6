//! How much of the peer's memory one stream may fill.
//!
//! The receiver names one budget for the whole tunnel, and reports what each reader has taken. The sender
//! shares that budget out. So an idle stream reserves nothing, and a new one can use the whole path at once.

use std::ops::RangeInclusive;

const MIB: u64 = 1 << 20;

/// By what a stream's reader has taken so far: the eighths of the budget that it can draw on, and the quarters
/// that it may have of what the other streams leave of them.
///
/// A stalled reader's socket buffers swallow less than the first step, so such readers, however many, leave
/// most of the budget to those that have shown that they read.
const TIERS: [(u64, u64, u64); 3] = [(16 * MIB, 8, 3), (MIB, 7, 2), (0, 2, 2)];

/// What a stream gets when its tier is full: this part of what is free, within these bounds. It is never
/// nothing, so every stream has credit coming that will wake it.
const FLOOR_DIVISOR: u64 = 1024;
const FLOOR: RangeInclusive<u64> = 64..=64 * 1024;

/// A stream's data waits at the receiver until the oldest hole before it is filled, which under heavy loss
/// takes several round trips.
const CONGESTION_WINDOWS: u64 = 6;
const MIN_CEILING: u64 = 4 * MIB;

#[derive(Debug, Default)]
pub(super) struct Credit {
    /// Bytes that the peer will hold.
    pub(super) budget: u64,
    /// Bytes of all streams that were written here and are not known to have been read there.
    pub(super) outstanding: u64,
    /// Bytes that the path holds.
    pub(super) congestion_window: u64,
}

impl Credit {
    /// The most that a stream may have outstanding, given what it has now and what its reader has taken.
    pub(super) fn window(&self, outstanding: u64, consumed: u64) -> u64 {
        let others = self.outstanding - outstanding;
        let (_, eighths, quarters) = TIERS.into_iter().find(|tier| consumed >= tier.0).unwrap_or_default();
        let share = (self.budget / 8 * eighths).saturating_sub(others) / 4 * quarters;
        let floor = (self.budget.saturating_sub(others) / FLOOR_DIVISOR).clamp(*FLOOR.start(), *FLOOR.end());
        share.min(self.congestion_window.saturating_mul(CONGESTION_WINDOWS).max(MIN_CEILING)).max(floor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stalled_streams_stay_within_the_budget_and_leave_room_for_a_reader() {
        for (budget, stalled) in [(224 * MIB, 1000), (28 * MIB, 1000), (224 * MIB, 10_000)] {
            let mut credit = Credit { budget, outstanding: 0, congestion_window: 10 * MIB };
            for _ in 0..stalled {
                credit.outstanding += credit.window(0, MIB / 2);
            }
            assert!(credit.outstanding <= budget + stalled * FLOOR.start());
            if stalled == 1000 {
                assert!(credit.window(0, 16 * MIB) > budget / 8);
            }
        }
    }
}
