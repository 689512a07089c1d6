//! The controllers that a configuration can name, and the cap that any of them can have.

use std::num::NonZeroU64;
use std::time::Duration;

use super::fixed::Fixed;
use super::{Ack, Controller, Loss, Model, Native, Outcome, Setup};
use crate::Instant;

/// Bits per second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate(pub NonZeroU64);

impl Rate {
    /// How long `bytes` take.
    pub fn time_for(self, bytes: usize) -> Duration {
        Duration::from_nanos((bytes as u64 * 8_000_000_000).div_ceil(self.0.get()))
    }

    /// The bytes that pass in `time`.
    pub fn bytes_in(self, time: Duration) -> usize {
        (self.0.get() as f64 / 8.0 * time.as_secs_f64()) as usize
    }
}

/// How to find the sending rate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(unpredictable_function_pointer_comparisons, reason = "a false difference only restarts a controller")]
pub enum Algorithm {
    /// [`Model`].
    #[default]
    Model,
    /// [`Native`].
    Native,
    /// This rate, whatever happens.
    Fixed(Rate),
    /// The caller's own.
    Custom(fn() -> Box<dyn Controller>),
}

/// A controller, yet to be built.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Choice {
    /// Which one.
    pub algorithm: Algorithm,
    /// A rate that it may never exceed.
    pub cap: Option<Rate>,
}

impl Choice {
    /// The rate that the configuration, and not the path, holds the sender to.
    pub(crate) fn ceiling(self) -> Option<Rate> {
        match self.algorithm {
            Algorithm::Fixed(rate) => Some(self.cap.filter(|cap| cap.0 < rate.0).unwrap_or(rate)),
            _ => self.cap,
        }
    }

    /// A controller for one connection.
    pub fn build(self) -> Box<dyn Controller> {
        let inner: Box<dyn Controller> = match self.algorithm {
            Algorithm::Model => return Box::new(Model::capped(self.cap)),
            Algorithm::Native => Box::<Native>::default(),
            Algorithm::Fixed(rate) => Box::new(Fixed::new(rate)),
            Algorithm::Custom(build) => build(),
        };
        match self.cap {
            Some(cap) => Box::new(Capped { inner, cap, min_period: Duration::ZERO }),
            None => inner,
        }
    }
}

struct Capped {
    inner: Box<dyn Controller>,
    cap: Rate,
    min_period: Duration,
}

impl Controller for Capped {
    fn init(&mut self, setup: &Setup) {
        self.min_period = self.cap.time_for(setup.packet_size);
        self.inner.init(setup);
    }

    fn on_ack(&mut self, ack: &Ack) {
        self.inner.on_ack(ack);
    }

    fn on_loss(&mut self, loss: &Loss) {
        self.inner.on_loss(loss);
    }

    fn on_timeout(&mut self, now: Instant) {
        self.inner.on_timeout(now);
    }

    fn on_packet_sent(&mut self, now: Instant, number: u64, bytes: usize) {
        self.inner.on_packet_sent(now, number, bytes);
    }

    fn on_outcome(&mut self, outcome: &Outcome) {
        self.inner.on_outcome(outcome);
    }

    fn close(&mut self) {
        self.inner.close();
    }

    fn window_spans_holes(&self) -> bool {
        self.inner.window_spans_holes()
    }

    fn catch_up(&self) -> Duration {
        self.inner.catch_up()
    }

    fn period(&self) -> Duration {
        self.inner.period().max(self.min_period)
    }

    fn window(&self) -> u64 {
        self.inner.window()
    }
}
