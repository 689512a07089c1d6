//! What a gateway holds at one moment.

use anyhow::Result;

use super::Gateway;
use crate::lab::wait_until;

/// All that should come back when a gateway's flows have ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Footprint {
    /// Bytes of memory that are resident.
    pub resident: u64,
    /// Open descriptors.
    pub descriptors: usize,
    /// Packet buffers that hold data.
    pub frames: u64,
    /// Streams of all tunnels that are open or still closing.
    pub streams: u64,
}

impl Gateway {
    /// What it holds now.
    pub fn footprint(&self) -> Result<Footprint> {
        // First, since each question takes a descriptor for a moment.
        let descriptors = self.process.descriptors()?;
        let sessions = self.status()?.peers.into_iter().filter_map(|peer| peer.session);
        Ok(Footprint {
            resident: self.process.resident_memory()?,
            descriptors,
            frames: self.metric("longhaul_frames_in_use")? as u64,
            streams: sessions.map(|session| session.streams).sum(),
        })
    }

    /// Waits until it has no frame or stream in use, and at most `descriptors`.
    pub fn wait_until_at_rest(&self, descriptors: usize) -> Result<Footprint> {
        let mut last = self.footprint()?;
        let outcome = wait_until("the gateway has let go of everything", || {
            last = self.footprint()?;
            Ok(last.frames + last.streams == 0 && last.descriptors <= descriptors)
        });
        outcome.map(|()| last).map_err(|error| error.context(format!("it holds {last:?}")))
    }
}
