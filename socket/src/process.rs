//! Tells a child of `fork` from its parent.
//!
//! The child has copies of the parent's stacks, sockets and epoll sets, but none of its threads. Nothing answers a
//! command there, and a lock that was held at the fork stays held. So the child must not touch what it has inherited.

use std::sync::Mutex;

use once_cell::race::OnceBox;

/// The process that made something.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Owner(u32);

impl Owner {
    pub(crate) fn current() -> Self {
        Self(std::process::id())
    }

    pub(crate) fn is_current(self) -> bool {
        self.0 == std::process::id()
    }
}

/// A global that starts afresh in a child of `fork`: a list with a link for each ancestor that has used it.
pub(crate) struct PerProcess<T>(OnceBox<Link<T>>);

struct Link<T> {
    owner: Owner,
    value: Mutex<T>,
    descendants: PerProcess<T>,
}

impl<T: Default> PerProcess<T> {
    pub(crate) const fn new() -> Self {
        Self(OnceBox::new())
    }

    pub(crate) fn get(&self) -> &Mutex<T> {
        // Unlike `OnceLock`, this never waits for another thread, which a fork might have removed.
        let link = self.0.get_or_init(|| {
            Box::new(Link { owner: Owner::current(), value: Mutex::default(), descendants: Self::new() })
        });
        if link.owner.is_current() { &link.value } else { link.descendants.get() }
    }
}
