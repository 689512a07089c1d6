//! An application's reads and writes.

use std::sync::PoisonError;

use longhaul_proto::udt::Delivery;

use super::queue::{CHUNK, Chunk};
use super::state::State;
use super::{Endpoint, Refusal, Status};

impl State {
    /// Sets room aside for a message of `len` bytes, or for as much of a stream as fits.
    fn reserve(&mut self, len: usize, is_message: bool) -> Result<usize, Refusal> {
        let output = &mut self.output;
        match self.status {
            Status::Connected if !output.is_finished => {}
            Status::Connected | Status::Broken | Status::Closing | Status::Closed => {
                return Err(Refusal::Ended(output.failure));
            }
            _ => return Err(Refusal::NotConnected),
        }
        if std::mem::take(&mut output.has_peer_error) {
            return Err(Refusal::PeerError);
        }
        let least = if is_message { len } else { len.min(1) };
        if least > output.capacity {
            return Err(Refusal::TooLarge);
        }
        if least > output.room() {
            output.wanted = least;
            return Err(Refusal::WouldBlock);
        }
        let granted = len.min(output.room());
        (output.reserved, output.wanted) = (output.reserved + granted, 0);
        Ok(granted)
    }

    fn check_delivered(&self) -> Result<(), Refusal> {
        match self.status {
            Status::Init | Status::Opened | Status::Listening | Status::Connecting => {
                Err(Refusal::NotConnected)
            }
            _ if !self.output.is_outstanding => Ok(()),
            Status::Connected => Err(Refusal::WouldBlock),
            _ => Err(Refusal::Ended(self.output.failure)),
        }
    }

    /// The next chunk, or `None` at the clean end.
    fn next_chunk(&mut self) -> Result<Option<Chunk>, Refusal> {
        match self.status {
            Status::Connected | Status::Broken => {}
            Status::Closing | Status::Closed => return Err(Refusal::Ended(None)),
            _ => return Err(Refusal::NotConnected),
        }
        match (self.input.queue.pop(), self.input.end) {
            (None, None) => Err(Refusal::WouldBlock),
            (None, Some(Err(failure))) => Err(Refusal::Ended(Some(failure))),
            (chunk, _) => Ok(chunk),
        }
    }
}

impl Endpoint {
    /// Queues `bytes` as one `message`, or else as many of them as fit.
    pub fn send(&self, bytes: &[u8], message: Option<Delivery>) -> Result<usize, Refusal> {
        let len = self.update(|state| state.reserve(bytes.len(), message.is_some()))?;
        let pieces = bytes[..len].chunks(if message.is_some() { usize::MAX } else { CHUNK });
        let chunks: Vec<_> = pieces.map(|piece| Chunk::gather(piece.len(), [piece], message)).collect();
        self.update(|state| {
            let output = &mut state.output;
            output.reserved -= len;
            output.is_outstanding |= len > 0;
            chunks.into_iter().for_each(|chunk| output.queue.push(chunk));
            if std::mem::take(&mut output.is_starved) {
                state.summon_worker();
            }
        });
        Ok(len)
    }

    /// Fills `buffer` with one message, or with what there is of the stream. Returns 0 at the clean end.
    pub fn receive(&self, buffer: &mut [u8]) -> Result<usize, Refusal> {
        let _reading = self.0.reading.lock().unwrap_or_else(PoisonError::into_inner);
        let mut next = match self.state().next_chunk() {
            Err(Refusal::WouldBlock) if buffer.is_empty() => return Ok(0),
            outcome => outcome?,
        };
        let mut len = 0;
        while let Some(chunk) = next.as_mut().filter(|_| len < buffer.len()) {
            let piece = chunk.take(buffer.len() - len);
            buffer[len..][..piece.len()].copy_from_slice(piece);
            len += piece.len();
            if chunk.message.is_some() {
                next = None;
            } else if len < buffer.len() {
                let following = self.state().input.queue.pop();
                next = following;
            }
        }
        self.update(|state| {
            let input = &mut state.input;
            next.into_iter().for_each(|chunk| input.queue.unpop(chunk));
            if input.reopen_at.take_if(|weight| input.queue.weight() <= *weight).is_some() {
                state.summon_worker();
            }
        });
        Ok(len)
    }

    /// Ends our direction after what was sent. On a broken connection, says whether all of that arrived.
    pub fn finish(&self) -> Result<(), Refusal> {
        self.update(|state| {
            if state.status != Status::Connected {
                return state.check_delivered();
            }
            if !std::mem::replace(&mut state.output.is_finished, true) {
                state.output.is_outstanding = true;
                state.summon_worker();
            }
            Ok(())
        })
    }

    /// Whether the peer has all that was sent.
    pub fn check_delivered(&self) -> Result<(), Refusal> {
        self.state().check_delivered()
    }

    /// Bytes that were sent and are not yet acknowledged.
    pub fn unacknowledged(&self) -> usize {
        let output = &self.state().output;
        output.queue.bytes() + output.taken
    }

    /// Bytes that can be received now.
    pub fn unread(&self) -> usize {
        self.state().input.queue.bytes()
    }
}
