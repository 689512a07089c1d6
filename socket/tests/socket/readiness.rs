use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::Duration;

use longhaul_socket::{Epoll, ErrorCode, Events, Kind, select};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::support::*;

fn ready(epoll: &Epoll, timeout: Duration) -> Vec<(u64, Events)> {
    let mut events = Vec::new();
    epoll.wait(&mut events, Some(timeout)).unwrap();
    events.sort_by_key(|event| event.token);
    events.iter().map(|event| (event.token, event.events)).collect()
}

fn is_readable(epoll: &Epoll, timeout: Duration) -> bool {
    poll(&mut [PollFd::new(epoll.as_fd(), PollFlags::POLLIN)], PollTimeout::try_from(timeout).unwrap())
        == Ok(1)
}

#[test]
fn udt_and_system_sockets_are_reported_for_as_long_as_they_are_ready() {
    let (epoll, (mut client, mut server), (mut left, right)) =
        (Epoll::new().unwrap(), pair(Kind::Stream, &[]), UnixStream::pair().unwrap());
    epoll.add(&server, Events::READ | Events::ERROR, 1).unwrap();
    epoll.add_system(&right, Events::READ, u64::MAX).unwrap();
    assert_eq!(ready(&epoll, BRIEFLY), []);

    client.write_all(b"ab").unwrap();
    assert_eq!(ready(&epoll, TIMEOUT), [(1, Events::READ)]);
    left.write_all(b"x").unwrap();
    server.read_exact(&mut [0]).unwrap();
    assert_eq!(ready(&epoll, TIMEOUT), [(1, Events::READ), (u64::MAX, Events::READ)]);
    server.read_exact(&mut [0]).unwrap();
    epoll.remove_system(&right);
    assert_eq!(ready(&epoll, Duration::ZERO), []);

    drop(client);
    assert_eq!(ready(&epoll, TIMEOUT), [(1, Events::READ | Events::ERROR)]);
    epoll.add(&server, Events::WRITE, 2).unwrap();
    assert_eq!(ready(&epoll, TIMEOUT), [(2, Events::WRITE)]);
    server.close().unwrap();
    assert_eq!(
        (ready(&epoll, Duration::ZERO), code(epoll.add(&server, Events::READ, 1))),
        (vec![], ErrorCode::InvalidSocket)
    );
}

#[test]
fn the_set_is_a_descriptor_that_idle_sockets_leave_alone() {
    let (epoll, listener) = (Epoll::new().unwrap(), listener(Kind::Stream, &[]));
    let idle: Vec<_> = (0..20_000).map(|_| socket(Kind::Stream, &[])).collect();
    idle.iter().for_each(|socket| epoll.add(socket, Events::all(), 0).unwrap());
    epoll.add(&listener, Events::READ, 7).unwrap();
    // The descriptor is readable while any socket would be looked at.
    assert!(!is_readable(&epoll, Duration::ZERO));

    let client = socket(Kind::Stream, &[]);
    client.connect(listener.local_addr().unwrap()).unwrap();
    assert!(is_readable(&epoll, TIMEOUT));
    assert_eq!(ready(&epoll, Duration::ZERO), [(7, Events::READ)]);
    assert!(is_readable(&epoll, Duration::ZERO));
    epoll.remove(&listener);
    assert_eq!(ready(&epoll, Duration::ZERO), []);
    assert!(!is_readable(&epoll, Duration::ZERO));
}

#[test]
fn a_full_socket_becomes_writable_for_every_thread_that_waits() {
    let (epoll, (client, mut server)) = (Epoll::new().unwrap(), pair(Kind::Stream, &SMALL_BUFFERS));
    let sent = fill(&client, &server);
    epoll.add(&client, Events::WRITE, 1).unwrap();
    assert_eq!(ready(&epoll, BRIEFLY), []);
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| assert_eq!(ready(&epoll, TIMEOUT), [(1, Events::WRITE)]));
        }
        server.read_exact(&mut vec![0; sent]).unwrap();
    });
}

#[test]
fn select_says_what_each_socket_is_ready_for() {
    let (client, server) = pair(Kind::Stream, &[]);
    let both = [(&client, Events::READ), (&server, Events::READ)];
    assert_eq!(select(&both, Some(BRIEFLY)), [Events::empty(); 2]);
    client.send(b"x").unwrap();
    assert_eq!(select(&both, Some(TIMEOUT)), [Events::empty(), Events::READ]);
    assert_eq!(server.events(), Events::READ | Events::WRITE);
    server.close().unwrap();
    assert_eq!(select(&[(&client, Events::ERROR)], Some(TIMEOUT)), [Events::ERROR]);
    assert_eq!(select(&[(&server, Events::all())], None), [Events::all()]);
}
