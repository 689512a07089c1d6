//! UDT's native controller: additive increase that slows near capacity, and a cut of one ninth on loss.

use std::time::Duration;

use tracing::{debug, trace};

use super::{Ack, Controller, Loss, SYN, Setup};
use crate::Instant;

const INITIAL_WINDOW: f64 = 16.0;
/// Packets per second. Slow start is limited by its window alone.
const UNPACED: f64 = 1e8;
/// Packets per second below which cuts stop.
const MIN_RATE: f64 = 1.0;
/// Packets per control interval.
const MIN_INCREASE: f64 = 0.01;
const CUT: f64 = 1.125;
/// Only this many loss reports of one congestion epoch can cut the rate.
const CUTTING_REPORTS: u32 = 5;

/// The controller of libudt 4.11. `docs/udt.md` lists where it departs from that library, and why.
#[derive(Debug, Default)]
pub struct Native {
    packet_size: f64,
    max_window: f64,
    window: f64,
    /// Packets per second, once slow start is over.
    rate: Option<f64>,
    rtt: Duration,
    arrival_speed: Option<f64>,
    capacity: Option<f64>,
    next_run: Instant,
    delivered: u64,
    lost_since_last_run: bool,
    epoch: Epoch,
}

/// The losses among the packets that were under way at the last cut.
#[derive(Debug, Default)]
struct Epoch {
    /// A loss from this packet on starts the next epoch.
    end: u64,
    rate_before: Option<f64>,
    reports: u32,
    average_reports: u32,
    /// Every report whose count is a multiple of this cuts again.
    stride: u32,
}

impl Native {
    fn control_loop(&self) -> f64 {
        (self.rtt + SYN).as_secs_f64()
    }

    /// The rate at which slow start ends. A flow that has sent little has a low arrival speed, which says
    /// nothing about the path; hence the floor.
    fn measured_rate(&self) -> f64 {
        self.arrival_speed.unwrap_or(0.0).max(INITIAL_WINDOW / self.control_loop())
    }

    fn end_slow_start(&mut self, cause: &'static str) -> f64 {
        let rate = self.measured_rate();
        debug!(cause, packets_per_second = rate as u64, window = self.window(), "slow start ended");
        self.rate = Some(rate);
        rate
    }

    fn increased(&self, rate: f64) -> f64 {
        let capacity = self.capacity.unwrap_or(0.0);
        let mut spare = capacity - rate;
        if self.epoch.rate_before.is_none_or(|before| rate < before) {
            spare = spare.min(capacity / 9.0);
        }
        let mut increase = MIN_INCREASE;
        if spare > 0.0 {
            let magnitude = 10f64.powf((spare * self.packet_size * 8.0).log10().ceil());
            increase = increase.max(magnitude * 1.5e-6 / self.packet_size);
        }
        (rate + increase / SYN.as_secs_f64()).min(UNPACED)
    }
}

impl Epoch {
    /// Records a loss report, and says whether it calls for a cut.
    fn cuts_for(&mut self, loss: &Loss, rate: f64) -> bool {
        if loss.first >= self.end {
            self.rate_before = Some(rate);
            self.average_reports = (7 * self.average_reports + self.reports).div_ceil(8);
            self.reports = 1;
            // Competing flows must not cut in step. Which packet was lost is as good as a random draw.
            self.stride = 1 + (loss.first % u64::from(self.average_reports.max(1))) as u32;
        } else {
            if self.reports >= CUTTING_REPORTS {
                return false;
            }
            self.reports += 1;
            if !self.reports.is_multiple_of(self.stride) {
                return false;
            }
        }
        self.end = loss.next;
        true
    }
}

fn smooth(average: &mut Option<f64>, report: Option<f64>) {
    if let Some(report) = report {
        *average = Some(average.map_or(report, |average| (7.0 * average + report) / 8.0));
    }
}

impl Controller for Native {
    fn init(&mut self, setup: &Setup) {
        self.packet_size = setup.packet_size as f64;
        self.max_window = setup.max_window as f64;
        self.window = INITIAL_WINDOW;
        self.rtt = setup.rtt;
    }

    fn on_ack(&mut self, ack: &Ack) {
        self.rtt = ack.rtt;
        smooth(&mut self.arrival_speed, ack.arrival_speed);
        smooth(&mut self.capacity, ack.capacity);
        if ack.now < self.next_run || ack.delivered == self.delivered {
            return;
        }
        // The peer's ACK timer has the same period, so leave room for jitter or every other run is missed.
        self.next_run = ack.now + SYN * 9 / 10;
        let newly_delivered = ack.delivered - std::mem::replace(&mut self.delivered, ack.delivered);

        let rate = if let Some(rate) = self.rate {
            self.window = self.arrival_speed.unwrap_or(0.0) * self.control_loop() + INITIAL_WINDOW;
            rate
        } else {
            self.window += newly_delivered as f64;
            if self.window <= self.max_window {
                return;
            }
            self.end_slow_start("window")
        };
        let lost = std::mem::take(&mut self.lost_since_last_run);
        self.rate = Some(if lost { rate } else { self.increased(rate) });
        trace!(
            packets_per_second = self.rate,
            window = self.window(),
            lost,
            capacity = self.capacity,
            "rate set"
        );
    }

    fn on_loss(&mut self, loss: &Loss) {
        let Some(rate) = self.rate else {
            self.end_slow_start("loss");
            return;
        };
        self.lost_since_last_run = true;
        if self.epoch.cuts_for(loss, rate) {
            let cut = (rate / CUT).max(MIN_RATE);
            debug!(
                first_lost = loss.first,
                reports = self.epoch.reports,
                packets_per_second = cut as u64,
                "rate cut"
            );
            self.rate = Some(cut);
        }
    }

    fn on_timeout(&mut self, _now: Instant) {
        if self.rate.is_none() && self.arrival_speed.is_some() {
            self.end_slow_start("timeout");
        }
    }

    fn period(&self) -> Duration {
        Duration::from_secs_f64(1.0 / self.rate.unwrap_or(UNPACED))
    }

    fn window(&self) -> u64 {
        self.window as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RTT: Duration = Duration::from_millis(90);

    fn started() -> Native {
        let mut native = Native::default();
        native.init(&Setup { now: Instant::ZERO, packet_size: 1500, max_window: 8192, rtt: RTT });
        native
    }

    fn ack(tick: u32, delivered: u64) -> Ack {
        let now = Instant::ZERO + SYN * tick;
        Ack {
            now,
            delivered,
            rtt: RTT,
            arrival_speed: Some(10_000.0),
            capacity: Some(80_000.0),
            timing: None,
            marked: 0,
        }
    }

    /// Out of slow start, at 10,000 packets a second.
    fn cruising() -> Native {
        let mut native = started();
        native.on_ack(&ack(1, 16));
        native.on_loss(&Loss { first: 20, next: 48 });
        native
    }

    #[test]
    fn slow_start_doubles_until_the_peers_window() {
        let mut native = started();
        native.on_ack(&ack(1, 16));
        assert_eq!((native.window(), native.rate), (32, None));
        native.on_ack(&ack(2, 9000));
        assert_eq!(native.rate, Some(10_100.0));
    }

    #[test]
    fn each_interval_adds_one_packet_while_hundreds_of_megabits_are_spare() {
        let mut native = cruising();
        (2..12).for_each(|tick| native.on_ack(&ack(tick, u64::from(tick) * 100)));
        assert_eq!((native.rate, native.window()), (Some(11_000.0), 1016));
    }

    #[test]
    fn one_epoch_cuts_at_most_five_times() {
        let mut native = cruising();
        (100..200).for_each(|first| native.on_loss(&Loss { first, next: 1000 }));
        assert_eq!(native.rate.map(f64::round), Some((10_000.0 / CUT.powi(5)).round()));
    }

    #[test]
    fn a_loss_cancels_the_next_increase() {
        let mut native = cruising();
        native.on_loss(&Loss { first: 100, next: 1000 });
        native.on_ack(&ack(2, 100));
        assert_eq!(native.rate, Some(10_000.0 / CUT));
    }

    #[test]
    fn losing_the_first_packet_does_not_end_slow_start() {
        let mut native = started();
        native.on_timeout(Instant::ZERO);
        assert_eq!(native.rate, None);
    }
}
