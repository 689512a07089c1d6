//! A flow's end that lives in a worker, with no socket.

use longhaul_proto::{Failure, Instant};

/// Makes a stream's bytes where they will be sent from, and takes them where they have arrived.
/// It runs on the packet path, so it must never block.
pub trait Application: Send {
    /// How many bytes it has to send now; `None` once it has sent its last.
    fn pending(&mut self, now: Instant) -> Option<usize>;

    /// Writes the next of those bytes over all of `payload`.
    fn produce(&mut self, payload: &mut [u8]);

    /// Takes the next bytes that have arrived.
    fn consume(&mut self, now: Instant, bytes: &[u8]);

    /// The far end has sent its last byte. It may be told so more than once.
    fn on_finished(&mut self) {}

    /// When it will have more to send, if nothing arrives before.
    fn deadline(&self) -> Option<Instant> {
        None
    }

    /// Both directions are complete, or the stream is broken.
    fn end(self: Box<Self>, _outcome: Result<(), Failure>) {}
}
