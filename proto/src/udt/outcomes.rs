//! What became of each transmission, as far as cumulative ACKs and NAKs reveal it.
//!
//! The receiver has seen everything up to the highest packet that it has acknowledged or named a gap before.
//! Of that, what it has not reported lost has arrived. Nothing tells the fate of a retransmission in time, so
//! those count as arrived.

use std::collections::VecDeque;
use std::ops::Range;

use crate::Instant;
use crate::congestion::{Controller, Fate, Outcome, Timing};

struct Transmission {
    /// `None` for a retransmission.
    number: Option<u64>,
    at: Instant,
    bytes: u32,
}

#[derive(Default)]
pub(super) struct Outcomes {
    unsettled: VecDeque<Transmission>,
    last_fate: Fate,
}

impl Outcomes {
    /// Packets under way.
    pub(super) fn len(&self) -> u64 {
        self.unsettled.len() as u64
    }

    pub(super) fn on_sent(&mut self, at: Instant, number: Option<u64>, bytes: usize) {
        self.unsettled.push_back(Transmission { number, at, bytes: bytes as u32 });
    }

    /// The receiver has seen all before `frontier`, and lacks `lost`. Returns the timing of the last of them.
    pub(super) fn settle(
        &mut self,
        now: Instant,
        frontier: u64,
        lost: &Range<u64>,
        controller: &mut dyn Controller,
    ) -> Option<Timing> {
        let mut timing = None;
        while let Some(sent) =
            self.unsettled.pop_front_if(|sent| sent.number.is_none_or(|number| number < frontier))
        {
            let arrived = sent.number.is_none_or(|number| !lost.contains(&number));
            self.report(&sent, arrived, controller);
            if sent.number.is_some_and(|number| number + 1 == frontier) {
                timing = Some(Timing {
                    sent_at: sent.at,
                    rtt: now - sent.at,
                    transit: (now - sent.at).as_secs_f64(),
                });
            }
        }
        timing
    }

    /// What left `before` and is still unaccounted for is lost.
    pub(super) fn write_off(&mut self, before: Instant, controller: &mut dyn Controller) {
        while let Some(sent) = self.unsettled.pop_front_if(|sent| sent.at < before) {
            self.report(&sent, false, controller);
        }
    }

    fn report(&mut self, sent: &Transmission, has_arrived: bool, controller: &mut dyn Controller) {
        self.last_fate = if has_arrived { Fate::Arrived } else { self.last_fate.then_lost() };
        controller.on_outcome(&Outcome {
            sent_at: sent.at,
            bytes: sent.bytes as usize,
            fate: self.last_fate,
        });
    }
}
