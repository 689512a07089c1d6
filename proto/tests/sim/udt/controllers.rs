//! What a controller written against `CCC` hears, and what it can ask for.

use std::cell::RefCell;
use std::ops::RangeInclusive;

use longhaul_proto::congestion::{Ack, Controller, Loss, Setup};
use longhaul_proto::udt::{Ccc, Event, Timers};

use super::*;

thread_local! {
    static LOSSES: RefCell<Vec<RangeInclusive<u32>>> = RefCell::default();
    static TIMEOUTS: RefCell<u32> = RefCell::default();
}

/// Sends a packet every millisecond.
struct Steady;

impl Controller for Steady {
    fn init(&mut self, _: &Setup) {}

    fn on_ack(&mut self, _: &Ack) {}

    fn on_loss(&mut self, _: &Loss) {}

    fn period(&self) -> Duration {
        ms(1)
    }

    fn window(&self) -> u64 {
        u64::MAX
    }
}

impl Ccc for Steady {
    fn on_event(&mut self, event: Event<'_>) {
        match event {
            Event::Lost(list) => LOSSES.with_borrow_mut(|losses| losses.extend(list.ranges())),
            Event::TimedOut => TIMEOUTS.with_borrow_mut(|count| *count += 1),
            _ => {}
        }
    }

    fn timers(&self) -> Timers {
        Timers { ack_period: Some(ms(2)), ack_interval: None, timeout: Some(ms(1500)) }
    }
}

#[test]
fn it_hears_of_losses_and_sets_both_timers() {
    let mut pair = Pair::with(CONFIG, Shape::CLEAN, 0, 1000, [App::open(100 * FULL), App::open(0)]);
    pair.controller = |_| AnyController::Ccc(Box::new(Steady));
    pair.drop_first(CLIENT, 3, |datagram| [1005, 1006].contains(&word(datagram, 0)));
    pair.run_for(ms(1000));
    assert_eq!((LOSSES.take(), pair.apps[SERVER].read), (vec![1005..=1006, 1005..=1005], 100 * FULL));
    assert!((45..60).contains(&pair.end(SERVER).statistics().counts.acks_sent));

    pair.drop_first(CLIENT, 1, |datagram| word(datagram, 0) == 1100);
    pair.apps[CLIENT].to_write += 1;
    let repaired_after = pair.run_until(ms(5000), |pair| pair.apps[SERVER].read > 100 * FULL).unwrap();
    assert_eq!((repaired_after.as_millis(), TIMEOUTS.take()), (1525, 1));
}
