//! The memory that received data may take while it waits for readers.

/// Bytes shared by all connections of a worker.
pub(super) struct Budget {
    total: usize,
    used: usize,
}

/// One connection's part of the budget.
#[derive(Default)]
pub(super) struct Share(usize);

impl Budget {
    pub(super) fn new(total: usize) -> Self {
        Self { total, used: 0 }
    }

    /// Records that a connection now holds `bytes`.
    pub(super) fn charge(&mut self, share: &mut Share, bytes: usize) {
        self.used = self.used - std::mem::replace(&mut share.0, bytes) + bytes;
    }

    pub(super) fn used(&self) -> usize {
        self.used
    }

    pub(super) fn spare(&self) -> usize {
        self.total.saturating_sub(self.used)
    }
}
