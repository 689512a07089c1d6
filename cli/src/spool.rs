//! A bounded queue of messages before a destination that may block, and the thread that writes them there.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

/// How long an exit waits for a destination that takes nothing.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

enum Entry {
    Message(Vec<u8>),
    /// Answer, to show that all before this has been written.
    Flush(mpsc::Sender<()>),
}

pub(crate) struct Spool {
    entries: mpsc::Sender<Entry>,
    queued_bytes: Arc<AtomicUsize>,
    capacity: usize,
}

impl Spool {
    /// `write` is also told how many bytes wait behind each message.
    pub(crate) fn start(
        name: &str,
        capacity: usize,
        mut write: impl FnMut(&[u8], usize) + Send + 'static,
    ) -> io::Result<Self> {
        let (entries, queue) = mpsc::channel();
        let queued_bytes = Arc::new(AtomicUsize::new(0));
        let spool = Self { entries, queued_bytes: queued_bytes.clone(), capacity };
        thread::Builder::new().name(name.into()).spawn(move || {
            for entry in queue {
                match entry {
                    Entry::Message(message) => {
                        let behind = queued_bytes.fetch_sub(message.len(), Relaxed) - message.len();
                        write(&message, behind);
                    }
                    Entry::Flush(done) => _ = done.send(()),
                }
            }
        })?;
        Ok(spool)
    }

    /// Never waits. Returns whether there was room.
    pub(crate) fn push(&self, message: &[u8]) -> bool {
        let has_room = self.queued_bytes.load(Relaxed) < self.capacity;
        if has_room {
            self.queued_bytes.fetch_add(message.len(), Relaxed);
            _ = self.entries.send(Entry::Message(message.into()));
        }
        has_room
    }

    /// Waits a moment at most for what is queued to be written. Returns whether it was.
    pub(crate) fn flush(&self) -> bool {
        let (done, flushed) = mpsc::channel();
        _ = self.entries.send(Entry::Flush(done));
        flushed.recv_timeout(FLUSH_TIMEOUT).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stuck_destination_costs_messages_and_holds_up_nobody() {
        let (destination, written) = mpsc::sync_channel(0);
        let spool = Spool::start("test", 10, move |message, _| _ = destination.send(message[0])).unwrap();
        let taken = Vec::from_iter((0..100).filter(|&number| spool.push(&[number])));
        assert!((10..=11).contains(&taken.len()), "{taken:?}");
        assert!(!spool.flush());
        assert_eq!(Vec::from_iter(written.iter().take(taken.len())), taken);
        assert!(spool.push(&[0]));
    }
}
