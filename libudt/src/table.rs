//! The process's sockets by descriptor, and the engine under them.

use std::collections::HashMap;
use std::ffi::c_int;
use std::os::fd::OwnedFd;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, OnceLock, PoisonError};

use longhaul_control::socket::{ErrorCode, Kind, Socket, Stack};

use crate::address::Family;
use crate::controller::Instance;
use crate::failure::{Result, answer};

static TABLE: LazyLock<Mutex<Table>> = LazyLock::new(Mutex::default);

#[derive(Default)]
struct Table {
    /// Calls of `startup` that no `cleanup` has matched.
    users: usize,
    /// Started by the first socket, so that a program may still fork after `startup`.
    stack: Option<Stack>,
    sockets: HashMap<c_int, Arc<Entry>>,
}

/// What a descriptor stands for.
pub(crate) struct Entry {
    pub(crate) socket: Socket,
    pub(crate) family: Family,
    /// The descriptor given to `bind2`, which is ours to close.
    pub(crate) adopted: OnceLock<OwnedFd>,
    /// The controller, once the program has a pointer to it. That must stay good when the connection breaks.
    pub(crate) controller: OnceLock<Arc<Instance>>,
}

/// A caught panic must not fail every later call, and leaves no table half changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn open(family: Family, kind: Kind) -> Result<c_int> {
    let socket = match &mut lock(&TABLE).stack {
        Some(stack) => stack.socket(kind),
        vacant => vacant.insert(Stack::builder().start()?).socket(kind),
    };
    Ok(insert(socket, family))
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

pub(crate) fn close(descriptor: c_int) -> Result<()> {
    let entry = lock(&TABLE).sockets.remove(&descriptor).ok_or(ErrorCode::InvalidSocket)?;
    crate::epoll::forget(descriptor, &entry.socket);
    Ok(entry.socket.close()?)
}

#[unsafe(export_name = "_ZN3UDT7startupEv")]
extern "C" fn startup() -> c_int {
    answer(|| {
        lock(&TABLE).users += 1;
        Ok(0)
    })
}

/// The call that matches the first `startup` closes every socket, waits for their data and ends the worker.
#[unsafe(export_name = "_ZN3UDT7cleanupEv")]
extern "C" fn cleanup() -> c_int {
    answer(|| {
        let mut table = lock(&TABLE);
        if table.users != 1 {
            table.users = table.users.saturating_sub(1);
            return Ok(0);
        }
        let Table { stack, sockets, .. } = std::mem::take(&mut *table);
        drop(table);
        for (descriptor, entry) in sockets {
            crate::epoll::forget(descriptor, &entry.socket);
            entry.socket.close()?;
        }
        stack.inspect(Stack::wait_for_lingering);
        Ok(0)
    })
}
