//! A constant rate, for a line that is ours alone.

use std::time::Duration;

use super::{Ack, Controller, Loss, Rate, Setup};

/// Sends at one rate whatever is lost.
#[derive(Debug)]
pub(super) struct Fixed {
    rate: Rate,
    period: Duration,
    rtt: Duration,
}

impl Fixed {
    pub(super) fn new(rate: Rate) -> Self {
        Self { rate, period: Duration::ZERO, rtt: Duration::ZERO }
    }
}

impl Controller for Fixed {
    fn init(&mut self, setup: &Setup) {
        self.period = self.rate.time_for(setup.packet_size);
        self.rtt = setup.rtt;
    }

    fn on_ack(&mut self, ack: &Ack) {
        self.rtt = ack.rtt;
    }

    fn on_loss(&mut self, _loss: &Loss) {}

    fn window_spans_holes(&self) -> bool {
        false
    }

    fn period(&self) -> Duration {
        self.period
    }

    /// It stops the sender in an outage, and does not limit it otherwise.
    fn window(&self) -> u64 {
        16 + (2 * self.rtt + Duration::from_millis(30)).div_duration_f64(self.period) as u64
    }
}
