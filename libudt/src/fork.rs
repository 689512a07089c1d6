//! What a child of `fork` gets of its parent's sockets and epoll sets.
//!
//! The worker stays with the parent, and the locks inside a socket or a set may be held for good in the child. So the
//! parent describes each just before the fork. The child forgets the originals, and makes its own from the
//! descriptions when it first uses them. One that only calls `exec` thus starts no thread and opens no descriptor.

use std::cell::Cell;
use std::mem::ManuallyDrop;

use crate::{controller, epoll, table};

/// The library's global locks, held across the fork so that no other thread has one then.
struct Fork {
    sets: epoll::Frozen,
    table: table::Frozen,
    controllers: controller::Frozen,
}

thread_local! {
    /// It has no destructor, so that it is still there for a fork in an exit handler.
    static FORK: Cell<Option<ManuallyDrop<Fork>>> = const { Cell::new(None) };
}

/// Runs when the library is loaded, which is before any of its locks can be taken.
#[used]
#[unsafe(link_section = ".init_array")]
static REGISTER: extern "C" fn() = register;

extern "C" fn register() {
    // SAFETY: the handlers take no arguments, and the library is never unloaded.
    unsafe { libc::pthread_atfork(Some(prepare), Some(in_parent), Some(in_child)) };
}

extern "C" fn prepare() {
    // Describing may wait for the worker, whose callbacks take the global locks. So it comes first.
    let (sets, sockets) = (epoll::describe(), table::describe());
    // Every other holder of two of these locks takes them in this order too.
    let sets = epoll::freeze(sets);
    let table = table::freeze(sockets);
    let controllers = controller::freeze();
    FORK.set(Some(ManuallyDrop::new(Fork { sets, table, controllers })));
}

fn take_fork() -> Option<Fork> {
    FORK.take().map(ManuallyDrop::into_inner)
}

extern "C" fn in_parent() {
    drop(take_fork());
}

extern "C" fn in_child() {
    if let Some(fork) = take_fork() {
        fork.controllers.thaw_in_child();
        fork.table.thaw_in_child();
        fork.sets.thaw_in_child();
    }
}
