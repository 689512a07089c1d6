//! What the program has counted. Reading it never waits for an attachment in progress.

use aya::maps::{MapData, MapError, PerCpuArray, PerCpuValues};

use crate::Error;

/// Frames that the program has seen since it was loaded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Frames steered to an AF_XDP socket, whether or not its ring had room.
    pub redirected: u64,
    /// Frames left to the kernel.
    pub passed: u64,
    /// Frames dropped as too short for UDT.
    pub malformed: u64,
    /// Frames dropped for a socket ID that cannot be ours.
    pub unknown_connection: u64,
    /// Handshakes dropped because too many came.
    pub too_many_requests: u64,
}

/// Reads the program's [`Counters`].
pub struct CounterMap(pub(crate) PerCpuArray<MapData, u64>);

impl CounterMap {
    /// The sums over all CPUs.
    pub fn read(&self) -> Result<Counters, Error> {
        let total = |counter| self.0.get(&counter, 0).map(|per_cpu| per_cpu.iter().sum()).map_err(unreadable);
        // In the order of `enum outcome` in screen.h.
        Ok(Counters {
            redirected: total(0)?,
            passed: total(1)?,
            malformed: total(2)?,
            unknown_connection: total(3)?,
            too_many_requests: total(4)?,
        })
    }
}

/// The lengths of the frames that the driver has delivered, with their Ethernet headers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lengths {
    /// Zero if there was no frame at all.
    pub longest: u32,
    /// Frames that were shorter than their IP headers said.
    pub cut_frames: u32,
    /// The length of one of those.
    pub cut_at: u32,
}

/// `struct lengths` in lengths.h.
pub(crate) struct LengthMap(pub(crate) PerCpuArray<MapData, [u32; 3]>);

impl LengthMap {
    pub(crate) fn read(&self) -> Result<Lengths, Error> {
        let mut all = Lengths::default();
        for &[longest, cut_frames, cut_at] in self.0.get(&0, 0).map_err(unreadable)?.iter() {
            all.longest = all.longest.max(longest);
            all.cut_frames = all.cut_frames.saturating_add(cut_frames);
            all.cut_at = all.cut_at.max(cut_at);
        }
        Ok(all)
    }

    pub(crate) fn clear(&mut self) -> Result<(), Error> {
        let cpus = self.0.get(&0, 0).map_err(unreadable)?.len();
        let zeros = PerCpuValues::try_from(vec![[0; 3]; cpus]).map_err(|error| unreadable(error.into()))?;
        self.0.set(0, zeros, 0).map_err(unreadable)
    }
}

fn unreadable(error: MapError) -> Error {
    Error::bpf("read the XDP counters", &error, "check that /sys is mounted")
}
