//! Finds the address for a lane's next attempt to reach its peer.

use std::io;
use std::net::SocketAddr;

use longhaul_proto::Path;

use crate::net::PacketIo;
use crate::request::Target;

/// Successive attempts take a peer's addresses in turn, and the addresses of each name as well.
#[derive(Default)]
pub(super) struct AddressRotation {
    attempts: usize,
}

impl AddressRotation {
    pub(super) fn next<'a>(&self, configured: &'a [Target]) -> Option<&'a Target> {
        configured.get(self.attempts.checked_rem(configured.len())?)
    }

    pub(super) fn last<'a>(&self, configured: &'a [Target]) -> Option<&'a Target> {
        configured.get(self.attempts.saturating_sub(1).checked_rem(configured.len())?)
    }

    /// Begins an attempt. `resolved` is what the [`next`](Self::next) of the `configured` addresses stands for.
    pub(super) fn attempt(
        &mut self,
        configured: &[Target],
        resolved: io::Result<Vec<SocketAddr>>,
        from: SocketAddr,
        io: &PacketIo,
    ) -> io::Result<Path> {
        let round = self.attempts / configured.len().max(1);
        self.attempts += 1;
        let mut addresses = resolved?;
        let first = round % addresses.len().max(1);
        addresses.rotate_left(first);
        let (path, _) = io.find_first_path(from, &mut addresses.into_iter())?;
        Ok(path)
    }
}
