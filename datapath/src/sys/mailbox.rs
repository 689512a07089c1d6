//! Messages to a thread that sleeps on descriptors.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use nix::sys::eventfd::{EfdFlags, EventFd};

/// The receiving end. Its descriptor is readable when there is mail.
pub(crate) struct Mailbox<T> {
    messages: Receiver<T>,
    bell: Arc<EventFd>,
}

/// The sending end.
pub(crate) struct Address<T> {
    messages: Sender<T>,
    bell: Arc<EventFd>,
}

pub(crate) fn mailbox<T>() -> io::Result<(Address<T>, Mailbox<T>)> {
    with_bell(crossbeam_channel::unbounded())
}

/// A ring that never allocates. Fill it by [`Address::try_push`].
pub(crate) fn bounded_mailbox<T>(capacity: usize) -> io::Result<(Address<T>, Mailbox<T>)> {
    with_bell(crossbeam_channel::bounded(capacity))
}

fn with_bell<T>((sender, receiver): (Sender<T>, Receiver<T>)) -> io::Result<(Address<T>, Mailbox<T>)> {
    let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?);
    Ok((Address { messages: sender, bell: bell.clone() }, Mailbox { messages: receiver, bell }))
}

impl<T> Address<T> {
    /// A message to a thread that has ended is dropped.
    pub(crate) fn post(&self, message: T) {
        if self.try_push(message) {
            self.ring();
        }
    }

    /// Returns whether there was room. The thread is not woken, so that one [`ring`](Self::ring) serves many.
    pub(crate) fn try_push(&self, message: T) -> bool {
        self.messages.try_send(message).is_ok()
    }

    pub(crate) fn ring(&self) {
        _ = self.bell.write(1);
    }
}

impl<T> Clone for Address<T> {
    fn clone(&self) -> Self {
        Self { messages: self.messages.clone(), bell: self.bell.clone() }
    }
}

impl<T> Mailbox<T> {
    /// Silences the bell, and returns how many messages wait. Any that come later ring it again.
    pub(crate) fn open(&self) -> usize {
        _ = self.bell.read();
        self.messages.len()
    }

    pub(crate) fn take(&self) -> Option<T> {
        self.messages.try_recv().ok()
    }
}

impl<T> AsFd for Mailbox<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}
