//! Notices a session whose peer answers, but whose data does not get through.

use std::time::Duration;

use crate::Instant;
use crate::rtt::Rtt;
use crate::tunnel::wire::PacketNumber;

/// No random loss takes one packet for this long, and this many times in a row.
const MIN_PATIENCE: Duration = Duration::from_secs(3);
const PATIENT_ROUNDS: u32 = 16;
/// A longer gap between ACKs is an outage, which has a timeout of its own.
const LONGEST_GAP: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Progress {
    /// The oldest packet that is not acknowledged, and for how long ACKs have come without it.
    oldest: PacketNumber,
    waited: Duration,
    last_ack: Instant,
}

impl Progress {
    /// `has_data` says whether anything waits to be sent or acknowledged. Flow control has admitted all of that.
    pub(super) fn on_ack(&mut self, now: Instant, oldest: PacketNumber, has_data: bool) {
        if has_data && oldest == self.oldest {
            self.waited += (now - self.last_ack).min(LONGEST_GAP);
        } else {
            self.waited = Duration::ZERO;
        }
        self.oldest = oldest;
        self.last_ack = now;
    }

    /// For how long it has been stuck, if it is.
    pub(super) fn stuck_for(&self, rtt: &Rtt) -> Option<Duration> {
        self.waited.checked_sub(MIN_PATIENCE.max(rtt.bound() * PATIENT_ROUNDS))
    }
}
