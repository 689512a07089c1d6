//! `select` and `selectEx`.

use std::ffi::c_int;
use std::sync::Arc;
use std::time::Duration;

use libc::timeval;
use longhaul_socket::{ErrorCode, Events, Status};

use crate::arguments::milliseconds;
use crate::failure::{Result, ffi_call};
use crate::shim::{Sink, Sockets};
use crate::table::{self, Entry};

/// What each of the three sets is about.
const SET_EVENTS: [Events; 3] = [Events::READ, Events::WRITE, Events::ERROR];

#[unsafe(no_mangle)]
extern "C" fn longhaul_udt_select(
    watched: &[Sockets; 3],
    ready: &[Sink; 3],
    timeout: Option<&timeval>,
) -> c_int {
    ffi_call(|| {
        wanted_events(ready)?;
        let (mut interests, mut sinks) = (Vec::new(), Vec::new());
        for ((sockets, sink), event) in watched.iter().zip(ready).zip(SET_EVENTS) {
            for &descriptor in sockets.as_slice() {
                interests.push((table::find(descriptor)?, event));
                sinks.push((descriptor, sink));
            }
        }
        let would_fail: Vec<_> =
            interests.iter().map(|(entry, event)| fails_at_once(entry).contains(*event)).collect();
        let timeout = if would_fail.contains(&true) { Some(Duration::ZERO) } else { timeout.map(duration) };
        let results = wait(&interests, timeout).into_iter().zip(would_fail);
        let found = sinks
            .into_iter()
            .zip(results)
            .filter(|(_, (events, would_fail))| *would_fail || !events.is_empty());
        Ok(found.map(|((descriptor, sink), _)| sink.add(descriptor)).sum())
    })
}

/// `select` takes a call that would fail for one that would not block, as the system's does.
fn fails_at_once(entry: &Entry) -> Events {
    match entry.socket.status() {
        Status::Init | Status::Opened => Events::READ | Events::WRITE,
        Status::Listening => Events::WRITE,
        _ => Events::empty(),
    }
}

fn duration(time: &timeval) -> Duration {
    let seconds = Duration::from_secs(time.tv_sec.try_into().unwrap_or(0));
    seconds.saturating_add(Duration::from_micros(time.tv_usec.try_into().unwrap_or(0)))
}

#[unsafe(no_mangle)]
extern "C" fn longhaul_udt_select_ex(watched: Sockets, ready: &[Sink; 3], timeout: i64) -> c_int {
    ffi_call(|| {
        let (interest, [.., broken]) = (wanted_events(ready)?, ready);
        let (mut interests, mut descriptors, mut count) = (Vec::new(), Vec::new(), 0);
        for &descriptor in watched.as_slice() {
            if let Ok(entry) = table::find(descriptor) {
                interests.push((entry, interest));
                descriptors.push(descriptor);
            } else {
                count += broken.add(descriptor);
            }
        }
        let timeout = if count > 0 { Some(Duration::ZERO) } else { milliseconds(timeout) };
        for (descriptor, events) in descriptors.into_iter().zip(wait(&interests, timeout)) {
            // A socket in the list of broken ones is in no other.
            let events = if (events & interest).contains(Events::ERROR) { Events::ERROR } else { events };
            for (sink, _) in ready.iter().zip(SET_EVENTS).filter(|(_, event)| events.contains(*event)) {
                count += sink.add(descriptor);
            }
        }
        Ok(count)
    })
}

fn wanted_events(ready: &[Sink; 3]) -> Result<Events> {
    let wanted = ready.iter().zip(SET_EVENTS).filter(|(sink, _)| sink.is_wanted());
    Ok(wanted.map(|(_, event)| event).reduce(Events::union).ok_or(ErrorCode::InvalidParameter)?)
}

fn wait(interests: &[(Arc<Entry>, Events)], timeout: Option<Duration>) -> Vec<Events> {
    let sockets: Vec<_> = interests.iter().map(|(entry, interest)| (&entry.socket, *interest)).collect();
    longhaul_socket::select(&sockets, timeout)
}
