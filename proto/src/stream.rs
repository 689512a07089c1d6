//! A reliable byte stream, as the code that feeds and drains it sees one.

use crate::{Inbox, Packet};

/// How much a stream will take now, and the shape in which it wants it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WriteRoom {
    /// Total payload bytes.
    pub bytes: usize,
    /// The most payload in one packet.
    pub per_packet: usize,
    /// Bytes to leave between the start of the datagram and the payload.
    pub headroom: usize,
}

/// What follows the last byte that a stream receives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The peer finished, and all that it sent has arrived.
    Finished,
    /// The stream broke, in both directions.
    Cut(Failure),
}

/// Why a stream broke.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// Nothing answered the handshake.
    #[error("the peer does not answer")]
    Unanswered,
    /// The peer or its target said no.
    #[error("the connection was refused")]
    Refused,
    /// The peer's allow list does not name the target.
    #[error("the peer does not allow this target")]
    NotAllowed,
    /// The peer takes no more streams for now.
    #[error("the peer takes no more flows")]
    Overloaded,
    /// The peer has not been heard for too long.
    #[error("the peer went silent")]
    TimedOut,
    /// An application at either end reset it.
    #[error("the flow was reset")]
    Reset,
    /// The peer closed while data was still under way.
    #[error("the peer closed with data outstanding")]
    Truncated,
}

/// One end of a reliable, ordered byte stream.
pub trait Stream<B> {
    /// Tells the peer, where the protocol can, that the stream it opened has reached its target.
    fn accept(&mut self) {}

    /// Whether a stream that we opened is known to have reached its target.
    fn is_accepted(&self) -> bool {
        true
    }

    /// What [`write`](Self::write) may be given now.
    fn write_room(&self) -> WriteRoom;

    /// Sets room aside while the host fetches the bytes, where other streams draw on the same.
    fn reserve(&mut self, _bytes: usize) {}

    /// Undoes [`reserve`](Self::reserve), just before those bytes are written or given up.
    fn unreserve(&mut self, _bytes: usize) {}

    /// Queues one packet's worth of payload, unshared and shaped as [`WriteRoom`] asked.
    fn write(&mut self, payload: Packet<B>);

    /// Ends our direction cleanly, after what was written.
    fn finish(&mut self);

    /// The bytes that have arrived in order and are not yet consumed.
    fn inbox(&self) -> &Inbox<B>;

    /// Removes `count` bytes from the inbox, which makes room for the peer to send more.
    fn consume(&mut self, count: usize);

    /// Moves the inbox out of the host's packet buffers, for a reader that is in no hurry.
    fn spill(&mut self);

    /// What follows the inbox, once nothing more can be added to it.
    fn ending(&self) -> Option<Ending>;
}
