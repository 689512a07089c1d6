//! libudt's epoll.
//!
//! A wait names which of four lists it wants, and must sleep through sockets that belong in the others: most
//! programs watch for everything, and then ask only what is readable. So each list has an [`Epoll`] of its own.

use std::collections::HashMap;
use std::ffi::c_int;
use std::mem;
use std::os::fd::AsFd;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use longhaul_socket::{Epoll, ErrorCode, Events, Socket};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::stat::fstat;

use crate::arguments::{milliseconds, system_socket};
use crate::failure::{Result, ffi_call, lock};
use crate::shim::Sink;
use crate::table;

static SETS: LazyLock<Mutex<Sets>> = LazyLock::new(Mutex::default);

#[derive(Default)]
struct Sets {
    last_id: c_int,
    own: HashMap<c_int, Arc<Set>>,
    /// The sets from before a fork that this process has not used yet.
    inherited: Descriptions,
}

/// What a child of `fork` gets of one member of a set.
#[derive(Clone)]
pub(crate) struct Description {
    member: Member,
    events: Events,
    /// A system socket's device and inode. The child may close it, and its number may then go to another file.
    file: Option<(u64, u64)>,
}

type Descriptions = HashMap<c_int, Vec<Description>>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Member {
    Udt(c_int),
    System(c_int),
}

impl Member {
    fn file(self) -> Option<(u64, u64)> {
        let Self::System(descriptor) = self else { return None };
        // SAFETY: it is only looked at, and the kernel refuses a descriptor that is not open.
        let status = fstat(unsafe { system_socket(descriptor) }.ok()?).ok()?;
        Some((status.st_dev, status.st_ino))
    }
}

struct Set {
    /// For reading and for writing.
    udt: [Epoll; 2],
    system: [Epoll; 2],
    members: Mutex<HashMap<Member, Events>>,
    /// Readable while there are no members, to end a wait that nothing else could.
    no_members: EventFd,
}

impl Set {
    fn new() -> Result<Self> {
        let no_members = EventFd::from_value_and_flags(1, EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC);
        Ok(Self {
            udt: [Epoll::new()?, Epoll::new()?],
            system: [Epoll::new()?, Epoll::new()?],
            members: Mutex::default(),
            no_members: no_members.map_err(|_| ErrorCode::Resource)?,
        })
    }

    /// A set with those of the members that this process can use.
    fn recreate(members: &[Description]) -> Result<Self> {
        let is_same_file = |description: &&Description| description.member.file() == description.file;
        // The new set's own descriptors must not pass for members.
        let members: Vec<_> = members.iter().filter(is_same_file).collect();
        let set = Self::new()?;
        for description in members {
            // It fails for a socket that was closed, or that stays with the parent.
            _ = match (description.member, description.file) {
                (Member::Udt(socket), _) => set.add_udt(socket, description.events),
                // SAFETY: it is still the file that the program added.
                (Member::System(socket), Some(_)) => unsafe { set.add_system(socket, description.events) },
                (Member::System(_), None) => continue,
            };
        }
        Ok(set)
    }

    fn describe(&self) -> Vec<Description> {
        let members = lock(&self.members);
        members.iter().map(|(&member, &events)| Description { member, events, file: member.file() }).collect()
    }

    fn add_udt(&self, socket: c_int, events: Events) -> Result<c_int> {
        let entry = table::find(socket)?;
        self.add(Member::Udt(socket), events, |list, events, token| list.add(&entry.socket, events, token))
    }

    /// # Safety
    /// `socket` stays open during the call, if it is open at all.
    unsafe fn add_system(&self, socket: c_int, events: Events) -> Result<c_int> {
        // SAFETY: the caller vouches for it, and the kernel refuses a descriptor that is not open.
        let borrowed = unsafe { system_socket(socket) }?;
        self.add(Member::System(socket), events, |list, events, token| {
            list.add_system(borrowed, events, token)
        })
    }

    /// Adds to what `member` is watched for.
    fn add(
        &self,
        member: Member,
        events: Events,
        watch: impl Fn(&Epoll, Events, u64) -> longhaul_socket::Result<()>,
    ) -> Result<c_int> {
        let mut members = lock(&self.members);
        let events = events | members.get(&member).copied().unwrap_or_default();
        let ([readers, writers], descriptor) = match member {
            Member::Udt(descriptor) => (&self.udt, descriptor),
            Member::System(descriptor) => (&self.system, descriptor),
        };
        let token = descriptor.cast_unsigned().into();
        if events.contains(Events::READ) {
            watch(readers, Events::READ | Events::ERROR, token)?;
        }
        // There is no list for errors; the manual puts them with the writers.
        if events.intersects(Events::WRITE | Events::ERROR) {
            watch(writers, events & Events::WRITE | Events::ERROR, token)?;
        }
        if members.is_empty() {
            _ = self.no_members.read();
        }
        members.insert(member, events);
        Ok(0)
    }

    fn remove(&self, member: Member, unwatch: impl Fn(&Epoll)) {
        let mut members = lock(&self.members);
        if members.remove(&member).is_some() {
            let lists = match member {
                Member::Udt(_) => &self.udt,
                Member::System(_) => &self.system,
            };
            lists.iter().for_each(unwatch);
            if members.is_empty() {
                _ = self.no_members.write(1);
            }
        }
    }

    fn wait(&self, ready: &[Sink; 4], timeout: Option<Duration>) -> Result<c_int> {
        let lists: Vec<_> =
            self.udt.iter().chain(&self.system).zip(ready).filter(|(_, sink)| sink.is_wanted()).collect();
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let mut poll_fds: Vec<_> =
            lists.iter().map(|(list, _)| PollFd::new(list.as_fd(), PollFlags::POLLIN)).collect();
        if deadline.is_none() {
            poll_fds.push(PollFd::new(self.no_members.as_fd(), PollFlags::POLLIN));
        }
        let (mut events, mut count) = (Vec::new(), 0);
        loop {
            if deadline.is_none() && (lists.is_empty() || lock(&self.members).is_empty()) {
                return Err(ErrorCode::InvalidParameter.into());
            }
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            if ppoll(&mut poll_fds, left.map(Into::into), None).is_err_and(|cause| cause != Errno::EINTR) {
                return Err(ErrorCode::Resource.into());
            }
            for ((list, sink), _) in
                lists.iter().zip(&poll_fds).filter(|(_, poll_fd)| poll_fd.any() == Some(true))
            {
                list.wait(&mut events, Some(Duration::ZERO))?;
                count += events.iter().map(|event| sink.add(event.token as c_int)).sum::<c_int>();
            }
            if count > 0 {
                return Ok(count);
            }
            if left == Some(Duration::ZERO) {
                return Err(ErrorCode::TimedOut.into());
            }
        }
    }
}

fn find(id: c_int) -> Result<Arc<Set>> {
    let mut sets = lock(&SETS);
    if let Some(set) = sets.own.get(&id) {
        return Ok(set.clone());
    }
    let set = Arc::new(Set::recreate(sets.inherited.get(&id).ok_or(ErrorCode::InvalidEpoll)?)?);
    sets.inherited.remove(&id);
    sets.own.insert(id, set.clone());
    Ok(set)
}

/// No `events` means all.
fn interest(events: Option<&c_int>) -> Events {
    events.map_or(Events::all(), |events| Events::from_bits_truncate(events.cast_unsigned()))
}

/// Takes a socket that is being closed out of every set.
pub(crate) fn forget(descriptor: c_int, socket: &Socket) {
    for set in lock(&SETS).own.values() {
        set.remove(Member::Udt(descriptor), |list| list.remove(socket));
    }
}

/// Every set, for a child of `fork`.
pub(crate) fn describe() -> Descriptions {
    let sets = lock(&SETS);
    let (own, mut descriptions) = (sets.own.clone(), sets.inherited.clone());
    drop(sets);
    descriptions.extend(own.iter().map(|(&id, set)| (id, set.describe())));
    descriptions
}

/// The sets, locked for a fork.
pub(crate) struct Frozen {
    sets: MutexGuard<'static, Sets>,
    inherited: Descriptions,
}

pub(crate) fn freeze(inherited: Descriptions) -> Frozen {
    Frozen { sets: lock(&SETS), inherited }
}

impl Frozen {
    pub(crate) fn thaw_in_child(mut self) {
        mem::forget(mem::take(&mut self.sets.own));
        self.sets.inherited = self.inherited;
    }
}

#[unsafe(export_name = "_ZN3UDT12epoll_createEv")]
extern "C" fn epoll_create() -> c_int {
    ffi_call(|| {
        let (set, mut sets) = (Set::new()?, lock(&SETS));
        loop {
            let id = sets.last_id.checked_add(1).unwrap_or(1);
            sets.last_id = id;
            if !sets.own.contains_key(&id) && !sets.inherited.contains_key(&id) {
                sets.own.insert(id, Arc::new(set));
                return Ok(id);
            }
        }
    })
}

#[unsafe(export_name = "_ZN3UDT13epoll_releaseEi")]
extern "C" fn epoll_release(set: c_int) -> c_int {
    ffi_call(|| {
        let mut sets = lock(&SETS);
        if sets.inherited.remove(&set).is_some() {
            return Ok(0);
        }
        let set = sets.own.remove(&set).ok_or(ErrorCode::InvalidEpoll)?;
        drop(sets);
        lock(&set.members).clear();
        _ = set.no_members.write(1);
        Ok(0)
    })
}

#[unsafe(export_name = "_ZN3UDT15epoll_add_usockEiiPKi")]
extern "C" fn epoll_add_usock(set: c_int, socket: c_int, events: Option<&c_int>) -> c_int {
    ffi_call(|| {
        // If both are wrong, libudt names the socket.
        table::find(socket)?;
        find(set)?.add_udt(socket, interest(events))
    })
}

#[unsafe(export_name = "_ZN3UDT15epoll_add_ssockEiiPKi")]
unsafe extern "C" fn epoll_add_ssock(set: c_int, socket: c_int, events: Option<&c_int>) -> c_int {
    // SAFETY: the program vouches for its descriptor.
    ffi_call(|| unsafe { find(set)?.add_system(socket, interest(events)) })
}

#[unsafe(export_name = "_ZN3UDT18epoll_remove_usockEii")]
extern "C" fn epoll_remove_usock(set: c_int, socket: c_int) -> c_int {
    ffi_call(|| {
        let set = find(set)?;
        if let Ok(entry) = table::find(socket) {
            set.remove(Member::Udt(socket), |list| list.remove(&entry.socket));
        }
        Ok(0)
    })
}

#[unsafe(export_name = "_ZN3UDT18epoll_remove_ssockEii")]
unsafe extern "C" fn epoll_remove_ssock(set: c_int, socket: c_int) -> c_int {
    ffi_call(|| {
        let set = find(set)?;
        // SAFETY: as for adding it.
        if let Ok(borrowed) = unsafe { system_socket(socket) } {
            set.remove(Member::System(socket), |list| list.remove_system(borrowed));
        }
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn longhaul_udt_epoll_wait(set: c_int, ready: &[Sink; 4], timeout: i64) -> c_int {
    // If the set was released meanwhile, that is the failure to report.
    ffi_call(|| find(set)?.wait(ready, milliseconds(timeout)).or_else(|failure| find(set).and(Err(failure))))
}
