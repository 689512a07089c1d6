//! `select` and `selectEx`.

use std::time::Duration;

use crate::wait::{deadline, park, thread_waker};
use crate::{Events, Socket};

/// Waits until one of `sockets` is ready for what is asked of it, or `timeout` has passed. Returns what each is
/// ready for, in the same order. A closed socket is ready for everything.
///
/// Each call looks at every socket; an [`Epoll`](crate::Epoll) does not.
pub fn select(sockets: &[(&Socket, Events)], timeout: Option<Duration>) -> Vec<Events> {
    let (deadline, waker) = (deadline(timeout), thread_waker());
    loop {
        let ready: Vec<_> = sockets
            .iter()
            .map(|(socket, interest)| match socket.own_endpoint() {
                Some(endpoint) => Events::from_readiness(endpoint.poll(interest.readiness(), &waker)),
                None => *interest,
            })
            .collect();
        if ready.iter().any(|events| !events.is_empty()) || !park(deadline) {
            for endpoint in sockets.iter().filter_map(|(socket, _)| socket.own_endpoint()) {
                endpoint.forget(&waker);
            }
            return ready;
        }
    }
}
