//! The short way into a session, for data that comes in bulk.

use super::Session;
use crate::tunnel::Router;
use crate::wire::{Header, destination};
use crate::{Buffer, Discard, Instant, Packet};

/// Takes data packets that come by a session's own path, as [`Endpoint::handle`](crate::tunnel::Endpoint::handle)
/// would. They need no look-up, and cause no events but those about streams.
pub struct Inlet<'a, B>(pub(in crate::tunnel) &'a mut Session<B>);

impl<B: Buffer> Inlet<'_, B> {
    /// Whether the datagram that starts with `bytes` is such a packet.
    #[inline]
    pub fn takes(&self, bytes: &[u8]) -> bool {
        destination(bytes) == Ok(self.0.id) && matches!(Header::parse(bytes), Ok(Header::Data(_)))
    }

    /// `congested` says whether a router marked it.
    #[inline(always)]
    pub fn handle(
        &mut self,
        now: Instant,
        datagram: Packet<B>,
        congested: bool,
        router: &mut impl Router<B>,
    ) -> Result<(), Discard> {
        let Header::Data(header) = Header::parse(&datagram)? else { return Err(Discard::Unexpected) };
        self.0.on_data(now, header, datagram, congested)?;
        self.0.ack_if_overdue(now, router);
        Ok(())
    }
}
