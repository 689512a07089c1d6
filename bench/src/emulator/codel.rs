//! Controlled delay (RFC 8289): a queue that drops ever more often while packets keep waiting too long.

use std::time::{Duration, Instant};

/// Sections 4.2 and 4.3.
const INTERVAL: Duration = Duration::from_millis(100);
const TARGET: Duration = Duration::from_millis(5);

/// The variables of section 5.
#[derive(Default)]
pub(super) struct CoDelState {
    first_above_time: Option<Instant>,
    drop_next: Option<Instant>,
    count: u32,
    last_count: u32,
    is_dropping: bool,
}

impl CoDelState {
    /// Whether to drop or mark the packet that reaches the head of the queue at `now`.
    ///
    /// The RFC spares a queue of at most one full packet. The link decides as a packet arrives, before it knows
    /// what will queue behind it, so it spares a packet that waited at most one `packet_time`.
    pub(super) fn signals(&mut self, now: Instant, sojourn: Duration, packet_time: Duration) -> bool {
        if sojourn < TARGET || sojourn <= packet_time {
            self.first_above_time = None;
            self.is_dropping = false;
            return false;
        }
        if now < *self.first_above_time.get_or_insert(now + INTERVAL) {
            return false;
        }
        let from = match self.drop_next {
            Some(next) if self.is_dropping && now < next => return false,
            Some(next) if self.is_dropping => {
                self.count += 1;
                next
            }
            last => {
                // The rate that lately controlled the queue is a good one to start from.
                let is_recent = last.is_some_and(|last| now < last + 16 * INTERVAL);
                self.count = if is_recent { (self.count - self.last_count).max(1) } else { 1 };
                self.last_count = self.count;
                self.is_dropping = true;
                now
            }
        };
        self.drop_next = Some(from + INTERVAL.div_f64(f64::from(self.count).sqrt()));
        true
    }
}
