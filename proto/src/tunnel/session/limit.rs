//! What holds a sender back.

use std::time::Duration;

use strum::{EnumCount, IntoEnumIterator};
use tracing::trace;

use crate::Instant;

/// The record is halved whenever it has grown to this.
const MEMORY: Duration = Duration::from_secs(1);

/// Why a tunnel sends no faster than it does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, EnumCount, strum::EnumIter, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Limit {
    /// It sends all that the path has been found to carry.
    Path,
    /// Readers at the far side have not taken what was sent.
    Receiver,
    /// The host cannot keep up.
    Cpu,
    /// It sends at a configured rate.
    Cap,
    /// There is nothing more to send.
    #[default]
    Application,
}

/// How long each limit has lately applied.
#[derive(Debug, Default)]
pub(super) struct LimitHistory {
    spent: [Duration; Limit::COUNT],
    current: (Limit, Instant),
}

impl LimitHistory {
    pub(super) fn enter(&mut self, now: Instant, limit: Limit) {
        let (before, since) = std::mem::replace(&mut self.current, (limit, now));
        let spent = &mut self.spent[before as usize];
        *spent += (now - since).min(MEMORY);
        if *spent >= MEMORY {
            self.spent = self.spent.map(|spent| spent / 2);
            trace!(limit = ?self.prevailing(), "what mostly holds the sender back");
        }
    }

    pub(super) fn prevailing(&self) -> Limit {
        Limit::iter().max_by_key(|&limit| self.spent[limit as usize]).unwrap_or_default()
    }
}
