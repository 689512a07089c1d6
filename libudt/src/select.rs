//! `select` and `selectEx`.

use std::ffi::c_int;
use std::sync::Arc;
use std::time::Duration;

use libc::timeval;
use longhaul_control::socket::{self, ErrorCode, Events, Status};

use crate::failure::{Result, answer};
use crate::options::milliseconds;
use crate::shim::{Sink, Sockets};
use crate::table::{self, Entry};

/// What each of the three sets is about.
const SUBJECTS: [Events; 3] = [Events::READ, Events::WRITE, Events::ERROR];

#[unsafe(no_mangle)]
extern "C" fn longhaul_udt_select(
    watched: &[Sockets; 3],
    ready: &[Sink; 3],
    timeout: Option<&timeval>,
) -> c_int {
    answer(|| {
        asked_about(ready)?;
        let (mut questions, mut askers) = (Vec::new(), Vec::new());
        for ((sockets, sink), subject) in watched.iter().zip(ready).zip(SUBJECTS) {
            for &descriptor in sockets.as_slice() {
                questions.push((table::find(descriptor)?, subject));
                askers.push((descriptor, sink));
            }
        }
        let hopeless: Vec<_> =
            questions.iter().map(|(entry, subject)| fails_at_once(entry).contains(*subject)).collect();
        let timeout = if hopeless.contains(&true) { Some(Duration::ZERO) } else { timeout.map(duration) };
        let answers = wait(&questions, timeout).into_iter().zip(hopeless);
        let found =
            askers.into_iter().zip(answers).filter(|(_, (events, hopeless))| *hopeless || !events.is_empty());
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
    answer(|| {
        let (interest, [.., broken]) = (asked_about(ready)?, ready);
        let (mut questions, mut descriptors, mut count) = (Vec::new(), Vec::new(), 0);
        for &descriptor in watched.as_slice() {
            if let Ok(entry) = table::find(descriptor) {
                questions.push((entry, interest));
                descriptors.push(descriptor);
            } else {
                count += broken.add(descriptor);
            }
        }
        let timeout = if count > 0 { Some(Duration::ZERO) } else { milliseconds(timeout) };
        for (descriptor, events) in descriptors.into_iter().zip(wait(&questions, timeout)) {
            // A socket in the list of broken ones is in no other.
            let events = if (events & interest).contains(Events::ERROR) { Events::ERROR } else { events };
            for (sink, _) in ready.iter().zip(SUBJECTS).filter(|(_, subject)| events.contains(*subject)) {
                count += sink.add(descriptor);
            }
        }
        Ok(count)
    })
}

fn asked_about(ready: &[Sink; 3]) -> Result<Events> {
    let wanted = ready.iter().zip(SUBJECTS).filter(|(sink, _)| sink.is_wanted());
    Ok(wanted.map(|(_, subject)| subject).reduce(Events::union).ok_or(ErrorCode::InvalidParameter)?)
}

fn wait(questions: &[(Arc<Entry>, Events)], timeout: Option<Duration>) -> Vec<Events> {
    let sockets: Vec<_> = questions.iter().map(|(entry, interest)| (&entry.socket, *interest)).collect();
    socket::select(&sockets, timeout)
}
