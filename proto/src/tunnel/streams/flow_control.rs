//! Flow control: how much of the peer's memory one stream may fill.
//!
//! The receiver names one budget for the whole tunnel, and reports what each reader has taken. The sender
//! shares that budget out. So an idle stream reserves nothing, and a new one can use the whole path at once.

use std::cell::Cell;

const MIB: u64 = 1 << 20;

/// What a stream may have, by how much its reader has taken so far.
struct Tier {
    from: u64,
    /// It draws on this many sixteenths of the budget, and gets this many quarters of what others leave of them.
    sixteenths: u64,
    quarters: u64,
    /// When those are used up, it still gets this part of all that is free, up to a limit.
    floor_divisor: u64,
    floor_limit: u64,
}

/// A stalled reader's socket buffers swallow less than the first step, so such readers, however many, leave
/// most of the budget to those that have shown that they read. No tier draws on the last sixteenth.
const TIERS: [Tier; 3] = [
    Tier { from: 0, sixteenths: 4, quarters: 2, floor_divisor: 1024, floor_limit: 64 * 1024 },
    Tier { from: MIB, sixteenths: 14, quarters: 2, floor_divisor: 64, floor_limit: MIB },
    Tier { from: 16 * MIB, sixteenths: 15, quarters: 3, floor_divisor: 32, floor_limit: u64::MAX },
];

/// Never nothing, so that every stream has credit coming that will wake it.
const MIN_WINDOW: u64 = 64;
const MIN_CEILING: u64 = 4 * MIB;

#[derive(Debug, Default)]
pub(super) struct FlowControl {
    /// Bytes that the peer will hold.
    pub(super) budget: u64,
    /// Bytes of all streams that were written here, or are about to be, and are not known to have been read there.
    pub(super) outstanding: u64,
    /// The most that one stream has any use for.
    ceiling: u64,
    /// Whether a writer has been turned away since credit last came.
    pub(super) has_run_out: Cell<bool>,
}

impl FlowControl {
    /// A stream's data waits at the receiver until the oldest hole before it is filled, and the unluckiest
    /// packet of a window is lost several times over. A congestion window spans about two round trips.
    pub(super) fn follow_path(&mut self, congestion_window: u64, loss: f64) {
        let tries = (congestion_window.max(1) as f64 / 100.0).ln().max(1.0) / -loss.clamp(1e-9, 0.5).ln();
        self.ceiling = ((congestion_window as f64 * (1.5 + tries / 2.0)) as u64).max(MIN_CEILING);
    }

    /// The most that a stream may have outstanding, given what it has now and what its reader has taken.
    pub(super) fn window(&self, outstanding: u64, consumed: u64) -> u64 {
        let others = self.outstanding - outstanding;
        let tier = TIERS.iter().rfind(|tier| consumed >= tier.from).unwrap_or(&TIERS[0]);
        let share = (self.budget / 16 * tier.sixteenths).saturating_sub(others) / 4 * tier.quarters;
        let floor = (self.budget.saturating_sub(others) / tier.floor_divisor).min(tier.floor_limit);
        share.max(floor).min(self.ceiling).max(MIN_WINDOW)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn downloads_that_pause_at_full_speed_leave_something_for_the_others() {
        let mut credit = FlowControl { budget: 224 * MIB, ceiling: 30 * MIB, ..FlowControl::default() };
        for _ in 0..20 {
            credit.outstanding += credit.window(0, 100 * MIB);
        }
        assert!(credit.window(0, 0) > 8 * 1024 && credit.window(0, 100 * MIB) > MIB / 4);
    }

    #[test]
    fn stalled_streams_stay_within_the_budget_and_leave_room_for_a_reader() {
        for (budget, stalled) in [(224 * MIB, 1000), (28 * MIB, 1000), (224 * MIB, 10_000)] {
            let mut credit = FlowControl { budget, ceiling: 30 * MIB, ..FlowControl::default() };
            for _ in 0..stalled {
                credit.outstanding += credit.window(0, MIB / 2);
            }
            assert!(credit.outstanding <= budget + stalled * MIN_WINDOW);
            if stalled == 1000 {
                assert!(credit.window(0, 16 * MIB) > budget / 8);
            }
        }
    }
}
