//! libudt's epoll.
//!
//! A wait names which of four lists it wants, and must sleep through sockets that belong in the others: most
//! programs watch for everything, and then ask only what is readable. So each list has an [`Epoll`] of its own.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ffi::c_int;
use std::os::fd::AsFd;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use longhaul_socket::{Epoll, ErrorCode, Events, Socket};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::arguments::{milliseconds, system_socket};
use crate::failure::{Result, ffi_call, lock};
use crate::shim::Sink;
use crate::table;

static SETS: LazyLock<Mutex<HashMap<c_int, Arc<Set>>>> = LazyLock::new(Mutex::default);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Member {
    Udt(c_int),
    System(c_int),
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

    /// Adds to what `member` is watched for. No `events` means all.
    fn add(
        &self,
        member: Member,
        events: Option<&c_int>,
        watch: impl Fn(&Epoll, Events, u64) -> longhaul_socket::Result<()>,
    ) -> Result<c_int> {
        let mut members = lock(&self.members);
        let events =
            events.map_or(Events::all(), |events| Events::from_bits_truncate(events.cast_unsigned()));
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

fn find(set: c_int) -> Result<Arc<Set>> {
    Ok(lock(&SETS).get(&set).cloned().ok_or(ErrorCode::InvalidEpoll)?)
}

/// Takes a socket that is being closed out of every set.
pub(crate) fn forget(descriptor: c_int, socket: &Socket) {
    for set in lock(&SETS).values() {
        set.remove(Member::Udt(descriptor), |list| list.remove(socket));
    }
}

#[unsafe(export_name = "_ZN3UDT12epoll_createEv")]
extern "C" fn epoll_create() -> c_int {
    static LAST_ID: Mutex<c_int> = Mutex::new(0);
    ffi_call(|| {
        let (set, mut sets, mut id) = (Set::new()?, lock(&SETS), lock(&LAST_ID));
        loop {
            *id = id.checked_add(1).unwrap_or(1);
            if let Entry::Vacant(slot) = sets.entry(*id) {
                slot.insert(Arc::new(set));
                return Ok(*id);
            }
        }
    })
}

#[unsafe(export_name = "_ZN3UDT13epoll_releaseEi")]
extern "C" fn epoll_release(set: c_int) -> c_int {
    ffi_call(|| {
        let set = lock(&SETS).remove(&set).ok_or(ErrorCode::InvalidEpoll)?;
        lock(&set.members).clear();
        _ = set.no_members.write(1);
        Ok(0)
    })
}

#[unsafe(export_name = "_ZN3UDT15epoll_add_usockEiiPKi")]
extern "C" fn epoll_add_usock(set: c_int, socket: c_int, events: Option<&c_int>) -> c_int {
    ffi_call(|| {
        let entry = table::find(socket)?;
        find(set)?
            .add(Member::Udt(socket), events, |list, events, token| list.add(&entry.socket, events, token))
    })
}

#[unsafe(export_name = "_ZN3UDT15epoll_add_ssockEiiPKi")]
unsafe extern "C" fn epoll_add_ssock(set: c_int, socket: c_int, events: Option<&c_int>) -> c_int {
    ffi_call(|| {
        // SAFETY: the program vouches for its descriptor, and the kernel refuses one that is not open.
        let (set, borrowed) = (find(set)?, unsafe { system_socket(socket) }?);
        set.add(Member::System(socket), events, |list, events, token| {
            list.add_system(borrowed, events, token)
        })
    })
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
