//! The process's sockets by descriptor, and the engine under them.

use std::collections::HashMap;
use std::ffi::c_int;
use std::io::{self, Write};
use std::mem;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, OnceLock};

use longhaul_socket::{ErrorCode, Kind, Options, Socket, Stack, Status};

use crate::address::Family;
use crate::controller::Instance;
use crate::failure::{Failure, Result, lock};
use crate::shim::Ccc;

static TABLE: LazyLock<Mutex<Table>> = LazyLock::new(Mutex::default);

#[derive(Default)]
pub(crate) struct Table {
    /// Calls of `startup` that no `cleanup` has matched.
    users: usize,
    /// Started by the first socket.
    pub(crate) stack: Option<Stack>,
    pub(crate) sockets: HashMap<c_int, Arc<Entry>>,
    /// The sockets from before a fork that this process has not used yet.
    inherited: Descriptions,
}

/// What a descriptor stands for.
pub(crate) struct Entry {
    pub(crate) socket: Socket,
    pub(crate) family: Family,
    /// Set if the real socket was bound before a fork, and so stays with the parent. `socket` then only holds options.
    pub(crate) in_parent: Option<Addresses>,
    /// The descriptor given to `bind2`, which is ours to close.
    pub(crate) adopted: OnceLock<OwnedFd>,
    /// The controller, once the program has a pointer to it. That must stay good when the connection breaks.
    controller: OnceLock<Arc<Instance>>,
}

/// What `getsockname` and `getpeername` give.
#[derive(Clone, Copy)]
pub(crate) struct Addresses {
    pub(crate) local: Option<SocketAddr>,
    pub(crate) peer: Option<SocketAddr>,
}

/// All that a child of `fork` gets of a socket.
#[derive(Clone)]
pub(crate) struct Description {
    family: Family,
    kind: Kind,
    options: Options,
    /// `None` if it is not bound.
    addresses: Option<Addresses>,
}

type Descriptions = HashMap<c_int, Description>;

impl Entry {
    fn new(socket: Socket, family: Family, in_parent: Option<Addresses>) -> Arc<Self> {
        Arc::new(Self { socket, family, in_parent, adopted: OnceLock::new(), controller: OnceLock::new() })
    }

    /// A pointer to the socket's controller that is good until the socket is closed.
    pub(crate) fn controller(&self) -> Option<*mut Ccc> {
        let instance = Instance::of(self.socket.id().cast_signed())?;
        Some(self.controller.get_or_init(|| instance).ccc)
    }

    pub(crate) fn status(&self) -> Status {
        if self.in_parent.is_some() { Status::Broken } else { self.socket.status() }
    }

    pub(crate) fn addresses(&self) -> Addresses {
        self.in_parent.unwrap_or_else(|| Addresses {
            local: self.socket.local_addr().ok(),
            peer: self.socket.peer_addr().ok().filter(|_| self.status() == Status::Connected),
        })
    }

    fn describe(&self) -> Description {
        Description {
            family: self.family,
            kind: self.socket.kind(),
            options: self.socket.options(),
            addresses: (self.status() != Status::Init).then(|| self.addresses()),
        }
    }
}

impl Table {
    fn stack(&mut self) -> Result<&Stack> {
        match &mut self.stack {
            Some(stack) => Ok(stack),
            vacant => Ok(vacant.insert(start_stack()?)),
        }
    }

    /// Makes this process's own copy of an inherited socket.
    fn recreate(&mut self, descriptor: c_int) -> Result<Arc<Entry>> {
        let description = self.inherited.get(&descriptor).cloned().ok_or(ErrorCode::InvalidSocket)?;
        let socket = self.stack()?.socket_with(description.kind, description.options);
        let entry = Entry::new(socket, description.family, description.addresses);
        self.inherited.remove(&descriptor);
        self.sockets.insert(descriptor, entry.clone());
        Ok(entry)
    }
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

pub(crate) fn open(family: Family, kind: Kind) -> Result<c_int> {
    let socket = lock(&TABLE).stack()?.socket(kind);
    Ok(insert(socket, family))
}

pub(crate) fn insert(socket: Socket, family: Family) -> c_int {
    let descriptor = socket.id().cast_signed();
    lock(&TABLE).sockets.insert(descriptor, Entry::new(socket, family, None));
    descriptor
}

/// A socket that this process can use.
pub(crate) fn find(descriptor: c_int) -> Result<Arc<Entry>> {
    let entry = find_any(descriptor)?;
    if entry.in_parent.is_some() {
        let reason = "it was bound before the fork, so only the parent process can use it";
        return Err(Failure::because(ErrorCode::InvalidSocket, reason));
    }
    Ok(entry)
}

/// Also finds a socket that stays with the parent, for the calls that need no network.
pub(crate) fn find_any(descriptor: c_int) -> Result<Arc<Entry>> {
    let mut table = lock(&TABLE);
    match table.sockets.get(&descriptor) {
        Some(entry) => Ok(entry.clone()),
        None => table.recreate(descriptor),
    }
}

/// Returns what there is to close, which is nothing for an inherited socket that was never used.
pub(crate) fn remove(descriptor: c_int) -> Result<Option<Arc<Entry>>> {
    let mut table = lock(&TABLE);
    if let Some(description) = table.inherited.remove(&descriptor) {
        // It may hold the program's controller factory, whose destructor must not run under the lock.
        drop(table);
        drop(description);
        return Ok(None);
    }
    Ok(Some(table.sockets.remove(&descriptor).ok_or(ErrorCode::InvalidSocket)?))
}

pub(crate) fn add_user() {
    lock(&TABLE).users += 1;
}

/// The last user gets the whole table, to close what is in it, and leaves an empty one behind.
pub(crate) fn remove_user() -> Option<Table> {
    let mut table = lock(&TABLE);
    if table.users == 1 {
        return Some(mem::take(&mut *table));
    }
    table.users = table.users.saturating_sub(1);
    None
}

/// Every socket, for a child of `fork`.
pub(crate) fn describe() -> Descriptions {
    let table = lock(&TABLE);
    let (sockets, mut descriptions) = (table.sockets.clone(), table.inherited.clone());
    drop(table);
    descriptions.extend(sockets.iter().map(|(&descriptor, entry)| (descriptor, entry.describe())));
    descriptions
}

/// The table, locked for a fork.
pub(crate) struct Frozen {
    table: MutexGuard<'static, Table>,
    inherited: Descriptions,
}

pub(crate) fn freeze(inherited: Descriptions) -> Frozen {
    Frozen { table: lock(&TABLE), inherited }
}

impl Frozen {
    pub(crate) fn thaw_in_child(mut self) {
        let own = Table { users: self.table.users, inherited: self.inherited, ..Table::default() };
        mem::forget(mem::replace(&mut *self.table, own));
    }
}
