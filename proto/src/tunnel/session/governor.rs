//! Where a session gets its pace from: a controller of its own, or one that it shares with other lanes.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use crate::Instant;
use crate::congestion::{Controller, Share};
use crate::pacer::Pacer;

pub(super) enum Governor {
    Own(Box<dyn Controller>),
    Shared(Share),
}

impl Governor {
    pub(super) fn begin_batch(&mut self) {
        if let Self::Shared(share) = self {
            share.refresh();
        }
    }

    /// `pacer` has been charged `cost` for the batch.
    pub(super) fn end_batch(&mut self, now: Instant, cost: Duration, pacer: &mut Pacer) {
        if let Self::Shared(share) = self
            && !cost.is_zero()
        {
            *pacer = share.charge(now, cost);
        }
    }
}

impl Deref for Governor {
    type Target = dyn Controller;

    fn deref(&self) -> &Self::Target {
        match self {
            Self::Own(controller) => &**controller,
            Self::Shared(share) => share,
        }
    }
}

impl DerefMut for Governor {
    fn deref_mut(&mut self) -> &mut Self::Target {
        match self {
            Self::Own(controller) => &mut **controller,
            Self::Shared(share) => share,
        }
    }
}
