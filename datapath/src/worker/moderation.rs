//! Lets packets gather while they come fast, as a NIC's interrupt moderation does.
//!
//! Each wake-up costs the core that causes it an interrupt, and us a whole turn for a few packets.

use std::time::Duration;

use longhaul_proto::Instant;

const WINDOW: Duration = Duration::from_millis(2);
/// In one window: about 1.2 Gbit/s of full packets. Below that, nothing is ever delayed.
const FAST_PACKETS: usize = 200;
/// The least time from one turn to the next, while packets come fast.
const TURN_INTERVAL: Duration = Duration::from_micros(200);

#[derive(Default)]
pub(super) struct Moderation {
    window_began: Instant,
    packets: usize,
    is_fast: bool,
    turn_began: Instant,
}

impl Moderation {
    pub(super) fn on_turn(&mut self, now: Instant, packets: usize) {
        self.turn_began = now;
        self.packets += packets;
        let elapsed = now - self.window_began;
        if elapsed >= WINDOW {
            self.is_fast = std::mem::take(&mut self.packets) as f64
                >= FAST_PACKETS as f64 * elapsed.div_duration_f64(WINDOW);
            self.window_began = now;
        }
    }

    /// How long to sleep from `now` without heeding events.
    pub(super) fn pause(&self, now: Instant) -> Option<Duration> {
        Some(self.turn_began + TURN_INTERVAL - now).filter(|pause| self.is_fast && !pause.is_zero())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_fast_flow_of_packets_is_held_up_and_only_while_it_lasts() {
        let (mut moderation, mut now) = (Moderation::default(), Instant::ZERO);
        let mut pause_after = |packets_per_turn| {
            for _ in 0..50 {
                now = now + Duration::from_micros(100);
                moderation.on_turn(now, packets_per_turn);
            }
            moderation.pause(now)
        };
        assert_eq!([pause_after(2), pause_after(20), pause_after(0)], [None, Some(TURN_INTERVAL), None]);
    }
}
