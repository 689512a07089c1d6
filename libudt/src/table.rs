//! The process's sockets by descriptor, and the engine under them.

use std::collections::HashMap;
use std::ffi::c_int;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::sync::{Arc, LazyLock, Mutex, OnceLock};

use longhaul_socket::{ErrorCode, Kind, Socket, Stack};

use crate::address::Family;
use crate::controller::Instance;
use crate::failure::{Result, lock};
use crate::shim::Ccc;

static TABLE: LazyLock<Mutex<Table>> = LazyLock::new(Mutex::default);

#[derive(Default)]
pub(crate) struct Table {
    /// Calls of `startup` that no `cleanup` has matched.
    users: usize,
    /// Started by the first socket, so that a program may still fork after `startup`.
    pub(crate) stack: Option<Stack>,
    pub(crate) sockets: HashMap<c_int, Arc<Entry>>,
}

/// What a descriptor stands for.
pub(crate) struct Entry {
    pub(crate) socket: Socket,
    pub(crate) family: Family,
    /// The descriptor given to `bind2`, which is ours to close.
    pub(crate) adopted: OnceLock<OwnedFd>,
    /// The controller, once the program has a pointer to it. That must stay good when the connection breaks.
    controller: OnceLock<Arc<Instance>>,
}

impl Entry {
    /// A pointer to the socket's controller that is good until the socket is closed.
    pub(crate) fn controller(&self) -> Option<*mut Ccc> {
        let instance = Instance::of(self.socket.id().cast_signed())?;
        Some(self.controller.get_or_init(|| instance).ccc)
    }
}

pub(crate) fn open(family: Family, kind: Kind) -> Result<c_int> {
    let socket = match &mut lock(&TABLE).stack {
        Some(stack) => stack.socket(kind),
        vacant => vacant.insert(start_stack()?).socket(kind),
    };
    Ok(insert(socket, family))
}

fn start_stack() -> Result<Stack> {
    let stack = Stack::builder().start();
    // Only the environment can be invalid here. Few programs show why `socket` failed, so the user is told directly.
    if let Err(error) = &stack
        && error.code() == ErrorCode::InvalidParameter
    {
        _ = writeln!(io::stderr(), "libudt: {error}");
    }
    Ok(stack?)
}

pub(crate) fn insert(socket: Socket, family: Family) -> c_int {
    let descriptor = socket.id().cast_signed();
    let entry = Entry { socket, family, adopted: OnceLock::new(), controller: OnceLock::new() };
    lock(&TABLE).sockets.insert(descriptor, Arc::new(entry));
    descriptor
}

pub(crate) fn find(descriptor: c_int) -> Result<Arc<Entry>> {
    Ok(lock(&TABLE).sockets.get(&descriptor).cloned().ok_or(ErrorCode::InvalidSocket)?)
}

pub(crate) fn remove(descriptor: c_int) -> Result<Arc<Entry>> {
    Ok(lock(&TABLE).sockets.remove(&descriptor).ok_or(ErrorCode::InvalidSocket)?)
}

pub(crate) fn add_user() {
    lock(&TABLE).users += 1;
}

/// The last user gets the whole table, to close what is in it, and leaves an empty one behind.
pub(crate) fn remove_user() -> Option<Table> {
    let mut table = lock(&TABLE);
    if table.users == 1 {
        return Some(std::mem::take(&mut *table));
    }
    table.users = table.users.saturating_sub(1);
    None
}
