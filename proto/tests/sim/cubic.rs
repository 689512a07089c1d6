//! A competitor: CUBIC (RFC 9438), paced as Linux paces it.

use std::time::Duration;

use longhaul_proto::Instant;
use longhaul_proto::congestion::{Ack, Controller, Loss, Setup};

const C: f64 = 0.4;
const BETA: f64 = 0.7;

#[derive(Default)]
pub(crate) struct Cubic {
    window: f64,
    now: Instant,
    rtt: Duration,
    least_rtt: Duration,
    delivered: u64,
    /// When the window was last cut or slow start ended, the window then, and the peak to return to.
    epoch: Option<(Instant, f64, f64)>,
    recovery_end: u64,
}

impl Controller for Cubic {
    fn init(&mut self, setup: &Setup) {
        *self = Self { window: 10.0, rtt: setup.rtt, least_rtt: setup.rtt, ..Self::default() };
    }

    fn on_ack(&mut self, ack: &Ack) {
        (self.now, self.rtt, self.least_rtt) = (ack.now, ack.rtt, self.least_rtt.min(ack.rtt));
        let newly = (ack.delivered - std::mem::replace(&mut self.delivered, ack.delivered)) as f64;
        let Some((start, low, peak)) = self.epoch else {
            self.window += newly;
            // HyStart leaves slow start when the delay rises.
            if ack.rtt > self.least_rtt * 9 / 8 {
                self.epoch = Some((ack.now, self.window, self.window));
            }
            return;
        };
        let elapsed = (ack.now - start).as_secs_f64();
        let cubic = C * (elapsed - ((peak - low) / C).cbrt()).powi(3) + peak;
        let reno = low + 3.0 * (1.0 - BETA) / (1.0 + BETA) * elapsed / ack.rtt.as_secs_f64();
        self.window = cubic.max(reno).clamp(self.window, self.window + newly / 2.0);
    }

    fn on_loss(&mut self, loss: &Loss) {
        if loss.first >= self.recovery_end {
            self.epoch = Some((self.now, BETA * self.window, self.window));
            (self.window, self.recovery_end) = ((BETA * self.window).max(2.0), loss.next);
        }
    }

    fn period(&self) -> Duration {
        self.rtt.div_f64(self.window * if self.epoch.is_none() { 2.0 } else { 1.2 })
    }

    fn window(&self) -> u64 {
        self.window as u64
    }
}
