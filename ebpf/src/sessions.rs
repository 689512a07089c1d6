//! The socket IDs that the program lets through to tunnel ports.

use aya::maps::{Array, MapData};

use crate::Error;

/// A counting filter. It cannot fill up; an ID that shares its slot with a known one gets through as well.
pub struct Sessions(pub(crate) Array<MapData, u32>);

/// As `may_be_a_session` in screen.h has it. The lowest bits name a worker, and are not random.
fn slot(id: u32) -> u32 {
    (id >> 6) % (1 << 16)
}

impl Sessions {
    /// Lets packets for `id` through, from the moment that this returns.
    pub fn insert(&mut self, id: u32) -> Result<(), Error> {
        self.adjust(id, 1)
    }

    /// Undoes one [`insert`](Self::insert).
    pub fn remove(&mut self, id: u32) -> Result<(), Error> {
        self.adjust(id, -1)
    }

    fn adjust(&mut self, id: u32, change: i32) -> Result<(), Error> {
        let count = self.0.get(&slot(id), 0);
        count.and_then(|count| self.0.set(slot(id), count.saturating_add_signed(change), 0)).map_err(
            |error| Error::bpf("tell XDP of a session", &error, "restart to load the program afresh"),
        )
    }
}
